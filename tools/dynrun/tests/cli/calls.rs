use std::fs;
use std::process::Command;

use dynopt_runtime::{CatalogPart, Metadata, write_ranks_with};
use serde_json::json;

use crate::Workspace;
use crate::files::{npy, npz, scalar, unpack};
use crate::support::{dim, manifest, tensor, with};

fn with_steps() -> Workspace {
    let workspace = Workspace::accumulating();
    for step in [1, 13, 20] {
        workspace.write(&format!("{step}.npz"), npz(&[("step.npy", &scalar(step))]));
    }
    workspace
}

fn saved(workspace: &Workspace, file: &str) -> Vec<(String, i64)> {
    let arrays = unpack(&workspace.read(file)).into_iter();
    arrays.map(|(name, _, data)| (name, i64::from_le_bytes(data.try_into().unwrap()))).collect()
}

#[test]
fn state_carries_over_between_calls() {
    let workspace = with_steps();
    let summary = workspace.run("--input 1.npz --then --output b.npz --input 20.npz --then --input 1.npz -o c.npz");
    assert_eq!(summary, "out0 (sum): int64 [] = 101\nstep: int64 [] = -1\n");
    assert_eq!(saved(&workspace, "b.npz"), [("out0.npy".into(), 121), ("step.npy".into(), -20)]);
    assert_eq!(saved(&workspace, "c.npz"), [("out0.npy".into(), 122), ("step.npy".into(), -1)]);
}

#[test]
fn results_can_take_the_names_that_the_model_gave_them() {
    let workspace = with_steps();
    workspace.run("--input 1.npz --output out.npz --named");
    assert_eq!(saved(&workspace, "out.npz"), [("sum.npy".into(), 101), ("step.npy".into(), -1)]);
    workspace.refuses("--input 1.npz --output out.npy", "holds one array, and there are 2");
}

#[test]
fn a_late_failure_changes_no_file() {
    let workspace = with_steps();
    workspace.write("a.npz", "old");
    let files = || fs::read_dir(workspace.0.path()).unwrap().count();
    let before = files();
    let arguments = "--input 1.npz --output a.npz --then --input 13.npz --output b.npz";
    workspace.refuses(arguments, "error: in call 2: step 13 is unlucky\n  at model.py:7\n");
    assert_eq!((workspace.read("a.npz"), files()), (b"old".to_vec(), before));
    workspace.refuses("--input 1.npz --output no/out.npz", "cannot write no/out.npz");
}

#[test]
fn a_failed_write_is_one_line_in_every_format_and_changes_no_file() {
    let workspace = Workspace::copying("i8");
    // The limit is crossed by the data of the larger, and only by what follows the data of the smaller.
    for rows in [512, 128] {
        workspace.write("x.npy", npy("|i1", &format!("1, {rows}, 512"), &vec![1; rows * 512]));
        for (option, file) in [("-o", "y.npz"), ("-o", "y.npy"), ("-o", "y.safetensors"), ("--bench 900 --trace", "y")]
        {
            workspace.write(file, "old");
            let script = format!("trap '' XFSZ; ulimit -f 64; exec \"$0\" model.dynx -i x.npy {option} {file}");
            let mut bash = Command::new("bash");
            let done =
                bash.current_dir(workspace.0.path()).args(["-c", &script, env!("CARGO_BIN_EXE_dynrun")]).output();
            let (status, message) = done.map(|done| (done.status.code(), String::from_utf8(done.stderr))).unwrap();
            assert_eq!(message.unwrap(), format!("error: cannot write {file}: File too large (os error 27)\n"));
            assert_eq!((status, workspace.read(file)), (Some(1), b"old".to_vec()));
        }
    }
    workspace.refuses("-i x.npy -o /dev/full", "error: cannot write /dev/full: No space left on device");
}

#[test]
fn an_extra_input_is_noted_and_a_repeated_one_refused() {
    let workspace = with_steps();
    let [_, stderr] = workspace.exits(0, "--input 1.npz --input total=20.npz");
    assert_eq!(stderr, "note: ignoring 'total', which is not an input\n");
    workspace.refuses("--input 1.npz --input 20.npz", "'step' is given twice, by 1.npz and by 20.npz");
    workspace.refuses("", "missing input 'step'");
}

#[test]
fn the_summary_describes_a_long_result() {
    let workspace = Workspace::copying("f32");
    let values = [0.123456f32, -2.0, f32::NAN, 4.0, 1e-9, 0.0, 7.5, 0.0];
    workspace.write("x.npy", npy("<f4", "1, 2, 4", values.map(f32::to_le_bytes).as_flattened()));
    assert_eq!(
        workspace.run("--input x.npy"),
        "out0 (copy): float32 [1, 2, 4] = [0.12346, -2, NaN, 4, 1e-9, 0, ...]  \
         min -2, max 7.5, mean 1.3748, 1 NaN\n"
    );
}

#[test]
fn a_benchmark_prints_one_json_line_and_saves_the_first_results() {
    let workspace = with_steps();
    let [stdout, stderr] = workspace.exits(0, "--input 1.npz --output out.npz --bench 5 --threads 3 --profile");
    assert_eq!(stdout.lines().count(), 1);
    let line: serde_json::Value = serde_json::from_str(&stdout).unwrap();
    assert_eq!([&line["runs"], &line["threads"]], [5, 3]);
    let times = ["min_ms", "median_ms", "max_ms"].map(|key| line[key].as_f64().unwrap());
    assert!(times[0] > 0.0 && times.is_sorted());
    assert_eq!(saved(&workspace, "out.npz")[0].1, 101);
    assert!(stderr.contains("100.0%        1       1  add  model.py:5") && !stderr.contains("unused"), "{stderr}");
}

#[test]
fn a_benchmark_times_several_calls_unless_they_share_state() {
    let (stateless, arguments) = (Workspace::copying("i64"), "--input in --then --input in --bench 2");
    stateless.write("in", npz(&[("x.npy", &npy("<i8", "1, 1, 1", &[0; 8]))]));
    assert_eq!(stateless.run(arguments).lines().filter(|line| line.contains("median_ms")).count(), 2);
    with_steps().refuses("--input 1.npz --then --input 1.npz --bench 2", "has state");
}

#[test]
fn a_trace_has_each_kernel_within_its_call() {
    let workspace = with_steps();
    workspace.run("--input 1.npz --bench 3 --trace trace.json");
    let trace: serde_json::Value = serde_json::from_slice(&workspace.read("trace.json")).unwrap();
    let events: Vec<_> = trace["traceEvents"].as_array().unwrap().iter().filter(|event| event["ph"] == "X").collect();
    assert_eq!(events.iter().map(|event| &event["name"]).collect::<Vec<_>>(), ["call", "add"].repeat(3));
    let mut earlier_end = 0.0;
    for pair in events.chunks(2) {
        let [call, kernel] = [pair[0], pair[1]].map(|event| ["ts", "dur"].map(|key| event[key].as_f64().unwrap()));
        assert!([earlier_end, call[0], kernel[0], kernel[0] + kernel[1], call[0] + call[1]].is_sorted(), "{pair:?}");
        assert_eq!(pair[1]["args"]["source"], "model.py:5");
        earlier_end = call[0] + call[1];
    }

    let saved = workspace.read("trace.json");
    workspace.refuses("--input 13.npz --trace trace.json", "unlucky");
    assert_eq!(workspace.read("trace.json"), saved);
    workspace.exits(2, "--input 1.npz --trace ./1.npz");
}

#[test]
fn an_artifact_for_another_machine_is_described_unless_it_is_damaged() {
    let workspace = Workspace::accumulating();
    let manifest = manifest(json!({
        "target": {"arch": "riscv64", "cpu": "big", "features": ["v"], "gpu": {"sm": 80, "ptx": ""}},
        "dims": [dim("n", "max(9)"), with(dim("k", "dynamic"), "data_dependent", true)],
        "assumptions": ["n != 3"],
        "inputs": [
            tensor("x\u{1b}", "f32", &["n", "2"]),
            with(tensor("steps", "i64", &[]), "default", 5),
            with(tensor("total", "i64", &[]), "state", 0),
        ],
        "outputs": [tensor("kept", "f32", &["k"]), with(tensor("", "f32", &["n", "2"]), "updates", 0)],
    }));
    let (mut metadata, mut bytes) = (Metadata::default(), Vec::new());
    metadata.version = Some("1.2.3".into());
    metadata.options = [("ranks", "2"), ("later", "yes")].map(|(name, value)| (name.into(), value.into())).into();
    metadata.weight_bytes.insert("i64".into(), 2048);
    let catalog = manifest.clone().into();
    let part = CatalogPart { catalog: &catalog, code: b"not ELF", weights: &[&[1; 2048]] };
    write_ranks_with(&mut bytes, &[part], &metadata).unwrap();
    workspace.write("model.dynx", &bytes);
    let expected = "\
file        6.1 KiB, format 1, ABI 3
made by     dynopt 1.2.3
options     --ranks=2
            later: yes
target      an NVIDIA GPU, sm_80 or later
            riscv64, compiled for big
            v
inputs      x?: float32 [n, 2]
            steps: int64 [] = 5 by default
results     kept: float32 [k]
            x?: float32 [n, 2], the input's new value
state       total: int64 []
dims        n: max(9)
            k: dynamic, found from the data
assumes     n != 3
contents    2.0 KiB of weights, 7 bytes of code, 0 kernels
weights     i64: 2.0 KiB
";
    assert_eq!(workspace.run("--inspect"), expected);

    let worker = crate::support::manifest(json!({})).into();
    let mut for_ranks = Vec::new();
    write_ranks_with(
        &mut for_ranks,
        &[part, CatalogPart { catalog: &worker, weights: &[&[2; 80]], ..part }],
        &metadata,
    )
    .unwrap();
    workspace.write("model.dynx", &for_ranks);
    let described: serde_json::Value = serde_json::from_str(&workspace.run("--inspect=json")).unwrap();
    assert_eq!([0, 1].map(|rank| &described["ranks"][rank]["weight_bytes"]), [2048, 80]);
    assert_eq!(described["ranks"][0]["manifest"], serde_json::to_value(&manifest).unwrap());

    for mut damaged in [bytes, for_ranks] {
        let in_the_weights = damaged.len() - 100;
        damaged[in_the_weights] ^= 1;
        workspace.write("model.dynx", damaged);
        workspace.refuses("--inspect", "checksum");
    }
    workspace.exits(2, "--inspect --bench 1");
}

#[test]
fn bad_usage_has_status_2() {
    let workspace = with_steps();
    for arguments in ["--threads 0", "--threads 1025", "--bench 0", "--bench 1 --then --profile", "-o a -o b", "--what"]
    {
        workspace.exits(2, arguments);
    }
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let workspace = with_steps();
    for arguments in ["--input 1.npz", "--input 1.npz --profile --bench 1"] {
        let (_, writer) = std::io::pipe().unwrap();
        let status = workspace.command(arguments).stdout(writer.try_clone().unwrap()).stderr(writer).status();
        assert_eq!(status.unwrap().code(), Some(0));
    }
}

#[test]
fn no_part_of_llvm_is_linked() {
    let binary = env!("CARGO_BIN_EXE_dynrun");
    let libraries = String::from_utf8(Command::new("ldd").arg(binary).output().unwrap().stdout).unwrap();
    assert!(libraries.contains("libc.so") && !libraries.contains("LLVM") && !libraries.contains("MLIR"));
    let bytes = fs::read(binary).unwrap();
    for symbol in [&b"LLVMContextCreate"[..], b"mlirContextCreate"] {
        assert!(!bytes.windows(symbol.len()).any(|window| window == symbol));
    }
}
