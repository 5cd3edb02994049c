use std::fs;
use std::path::Path;

use dynopt_runtime::{
    CatalogPart, LoadError, Metadata, Program, Session, weight_offsets, write_artifact, write_ranks_with,
};
use serde_json::{Value, json};

use crate::support::{accumulator, build, dim, manifest, tensor, with};
use crate::{assert_fails, int, load, start, values};

fn load_bytes(folder: &Path, bytes: &[u8]) -> Result<Program, LoadError> {
    let path = folder.join("changed.dynx");
    fs::write(&path, bytes).unwrap();
    Program::load(path)
}

fn load_without_code(fields: Value) -> Result<Program, LoadError> {
    let mut bytes = Vec::new();
    write_artifact(&mut bytes, &manifest(fields), b"not ELF", &[]).unwrap();
    load_bytes(tempfile::tempdir().unwrap().path(), &bytes)
}

#[test]
fn weights_are_where_weight_offsets_says() {
    let large = [vec![3], vec![0; 4_999_998], vec![4]].concat();
    let weights: [&[u8]; 4] = [&[1; 3], &[], &[2; 65], &large];
    assert_eq!(weight_offsets(weights.map(<[u8]>::len)), [0, 64, 64, 192]);
    let source = "MAIN {
        OUTPUT(int64_t, out, 0);
        int offsets[] = {2, 3, 64, 128, 192, 192 + 4999999};
        for (int i = 0; i < 6; i++) out[i] = call->weights[offsets[i]];
        out[6] = (uintptr_t)call->weights % 4096;
        return 0;
    }";
    let manifest = manifest(json!({"inputs": [tensor("x", "i64", &[])], "outputs": [tensor("y", "i64", &["7"])]}));
    let folder = tempfile::tempdir().unwrap();
    let program = Program::load(build(folder.path(), &manifest, source, &weights)).unwrap();
    assert_eq!(values(&start(&program, 1).run(&[int(0)]).unwrap()[0]), [1, 0, 2, 2, 3, 4, 0]);
}

#[test]
fn a_loaded_program_outlives_changes_to_its_file() {
    let source = "MAIN {
        OUTPUT(int64_t, y, 0);
        *y = call->weights[0] + call->weights[SCALAR(0) - 1];
        return 0;
    }";
    let manifest = manifest(json!({"inputs": [tensor("n", "i64", &[])], "outputs": [tensor("y", "i64", &[])]}));
    let folder = tempfile::tempdir().unwrap();
    // The larger is read by several threads.
    for bytes in [2, 21 << 20] {
        let write = |weight| build(folder.path(), &manifest, source, &[&vec![weight; bytes]]);
        let sum = |program: &Program| start(program, 1).run(&[int(bytes as i64)]).unwrap();
        let path = write(1);
        let (program, original) = (Program::load(&path).unwrap(), fs::read(&path).unwrap());
        assert_eq!(sum(&Program::load(write(50)).unwrap()), [int(100)]);
        assert_eq!(sum(&program), [int(2)]);
        fs::write(&path, "").unwrap();
        assert_eq!(sum(&program), [int(2)]);
        assert!(program.bytes() == Some(&original));
    }
}

#[test]
fn metadata_is_stored_beside_the_manifest() {
    let folder = tempfile::tempdir().unwrap();
    let (manifest, code) = (manifest(json!({})), crate::support::compile(folder.path(), "MAIN { return 0; }"));
    let (mut metadata, mut bytes) = (Metadata::default(), Vec::new());
    metadata.nesting = Some(r#"{"keys": ["\u0000"]}"#.to_owned());
    let catalog = manifest.clone().into();
    write_ranks_with(&mut bytes, &[CatalogPart { catalog: &catalog, code: &code, weights: &[] }], &metadata).unwrap();
    let program = Program::from_bytes(&bytes).unwrap();
    assert_eq!((program.manifest(), program.metadata()), (&manifest, &metadata));
    assert_eq!(Program::load(accumulator(folder.path())).unwrap().metadata().nesting, None);
}

#[test]
fn damage_anywhere_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let intact = fs::read(accumulator(folder.path())).unwrap();
    let load = |bytes: &[u8]| load_bytes(folder.path(), bytes);
    let flipped = |position: usize| {
        let mut bytes = intact.clone();
        bytes[position] ^= 0x80;
        load(&bytes)
    };
    assert!(load(&intact).is_ok());
    for position in (1..48).chain((48..intact.len()).rev().step_by(61)) {
        assert!(flipped(position).is_err(), "byte {position}");
        assert_fails(load(&intact[..position]), "truncated");
    }
    assert_fails(flipped(0), "not a dynopt artifact");
    assert_fails(flipped(8), "format version 129, but this runtime reads version 1");
    assert_fails(flipped(12), "ABI version");
    assert_fails(flipped(intact.len() - 80), "checksum");
    assert_fails(load(&[&intact[..], b"\n"].concat()), "do not add up");
    assert_fails(load(b""), "not a dynopt artifact");
    assert_fails(Program::load(folder.path()), "not a regular file");
    assert_fails(Program::load(folder.path().join("absent.dynx")), "absent.dynx: No such file");
}

#[test]
fn the_target_is_checked_before_the_code_is_loaded() {
    let target = |arch: &str, features: &[&str]| json!({"target": {"arch": arch, "cpu": "c", "features": features}});
    let host = std::env::consts::ARCH;
    let baseline = dynopt_runtime::checkable_features(host)[0];
    assert_fails(load_without_code(target("riscv64", &[])), "compiled for riscv64");
    assert_fails(load_without_code(target(host, &[baseline, "warp"])), "does not know: warp");
    assert_fails(load_without_code(target(host, &[baseline])), "its code does not load");
}

#[test]
fn an_inconsistent_manifest_is_not_written() {
    let found = with(dim("k", "dynamic"), "data_dependent", true);
    let x = tensor("x", "f32", &["2"]);
    let cases = [
        (json!({"dims": [dim("n", "dynamic"), dim("n", "dynamic")]}), "two dims are called 'n'"),
        (json!({"dims": [dim("n", "dynamic")]}), "do not determine dim 'n'"),
        (json!({"inputs": [x, x]}), "two inputs are called 'x'"),
        (json!({"outputs": [tensor("y", "f32", &["n"])]}), "output 'y' uses 'n'"),
        (json!({"dims": [found], "inputs": [tensor("x", "f32", &["k"])]}), "input 'x' uses 'k'"),
        (json!({"dims": [found], "assumptions": ["k > 0"]}), "uses 'k'"),
        (json!({"inputs": [with(x.clone(), "state", 1)]}), "state 'x'"),
        (json!({"outputs": [with(x.clone(), "updates", 0)]}), "output 'x' cannot update input 0"),
        (
            json!({"inputs": [with(x, "state", 0)], "outputs": [with(tensor("y", "f32", &["1"]), "updates", 0)]}),
            "output 'y' cannot update input 0",
        ),
    ];
    for (fields, expected) in cases {
        assert_fails(write_artifact(&mut Vec::new(), &manifest(fields), b"", &[&[0; 8]]), expected);
    }
}

#[test]
fn programs_never_share_code() {
    let constant = |value: i64| {
        let fields = json!({"inputs": [tensor("x", "i64", &[])], "outputs": [tensor("y", "i64", &[])]});
        load(fields, &format!("MAIN {{ OUTPUT(int64_t, y, 0); *y = {value}; return 0; }}"))
    };
    let result = |program: &Program| start(program, 1).run(&[int(0)]).unwrap();
    let kept = constant(1);
    for value in 2..6 {
        assert_eq!(result(&constant(value)), [int(value)]);
    }
    assert_eq!(result(&kept), [int(1)]);
}

#[test]
fn code_may_call_libm_without_linking_it() {
    let fields = json!({"inputs": [tensor("x", "i64", &[])], "outputs": [tensor("y", "i64", &[])]});
    let source = "double tgamma(double); MAIN { OUTPUT(int64_t, y, 0); *y = tgamma(SCALAR(0)) + .5; return 0; }";
    assert_eq!(start(&load(fields, source), 1).run(&[int(6)]).unwrap(), [int(120)]);
}

#[test]
fn sessions_of_one_program_run_at_once_with_their_own_state() {
    let folder = tempfile::tempdir().unwrap();
    let program = Program::load(accumulator(folder.path())).unwrap();
    let work = |step| {
        let mut session = start(&program, 2);
        (0..1000).for_each(|_| drop(session.run(&[int(step)]).unwrap()));
        session
    };
    let sessions: [Session; 3] = std::thread::scope(|scope| {
        [1, 2, 3].map(|step| scope.spawn(move || work(step))).map(|thread| thread.join().unwrap())
    });
    assert_eq!(sessions.map(|session| values(&session.state("total").unwrap().unwrap())[0]), [1100, 2100, 3100]);
}
