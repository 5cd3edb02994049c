//! The exit statuses of `dynopt`, and what it leaves on disk.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use dynopt_test::{built_tools, workspace};
use tempfile::TempDir;

const GOOD: &str = "func.func @main(%x: tensor<?xf32>) -> tensor<?xf32> {
  %y = dyn.exp %x : tensor<?xf32>
  return %y : tensor<?xf32>
}";

/// A folder with `good.mlir` and `bad.mlir`.
fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("good.mlir"), GOOD).unwrap();
    fs::write(folder.path().join("bad.mlir"), GOOD.replace("f32", "i32")).unwrap();
    folder
}

fn dynopt(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(built_tools().join("dynopt"));
    command.current_dir(folder).args(arguments.split_whitespace()).stdin(Stdio::null());
    command.env("DYNOPT_PROGRESS", "0").env("TMPDIR", folder);
    command
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

fn file_names(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn exit_status_says_who_is_at_fault() {
    let cases = [
        ("good.mlir", 0, ""),
        ("good.mlir --target=cpu -o -", 0, ""),
        ("--help", 0, ""),
        ("--list-passes", 0, ""),
        ("bad.mlir", 1, "does not work on i32"),
        ("missing.mlir", 1, "cannot read missing.mlir"),
        ("good.mlir --dim x[0]=and(min(5),max(4))", 1, "no size"),
        ("good.mlir -o missing/out.mlir", 1, "cannot write missing/out.mlir"),
        ("good.mlir -o .", 1, "cannot write ."),
        ("good.mlir -o /dev/full", 1, "cannot write /dev/full"),
        ("", 2, "<IN>"),
        ("good.mlir bad.mlir", 2, "unexpected argument"),
        ("good.mlir --no-such-pass", 2, "--no-such-pass"),
        ("good.mlir --pass-pipeline=no-such-pass", 2, "there is no pass called"),
        ("good.mlir --dim x[0]", 2, "expected NAME=CONSTRAINT"),
        ("good.mlir --emit=java", 2, "invalid value"),
        ("good.mlir --json", 2, "--json needs --explain"),
        ("good.mlir --unfolded", 2, "--unfolded needs --emit=dot"),
        ("good.mlir --ranks 0", 2, "invalid value"),
        ("good.mlir --policy=data", 2, "--ranks"),
        ("good.mlir --input x.npz", 2, "--interpret"),
        ("good.mlir --split-input-file -o out.dynx", 2, "can only write text"),
    ];
    let folder = folder();
    for (arguments, status, message) in cases {
        let output = dynopt(folder.path(), arguments).output().unwrap();
        let said = stderr(&output);
        assert_eq!(output.status.code(), Some(status), "dynopt {arguments}: {said}");
        assert!(said.contains(message) && said.is_empty() == message.is_empty(), "dynopt {arguments}: {said}");
        assert!(!said.contains('\u{1b}'), "dynopt {arguments} sent colour to a pipe");
    }
}

#[test]
fn a_failed_run_changes_no_file() {
    let folder = folder();
    fs::write(folder.path().join("half.mlir"), format!("{GOOD}\n// -----\nbroken")).unwrap();
    for (arguments, out) in [
        ("bad.mlir", "out.mlir"),
        ("bad.mlir", "out.dynx"),
        ("good.mlir --cpu=abacus", "out.dynx"),
        ("good.mlir --interpret", "out.npz"),
        ("half.mlir --split-input-file", "out.mlir"),
    ] {
        fs::write(folder.path().join(out), "precious").unwrap();
        let before = file_names(folder.path());
        let output = dynopt(folder.path(), &format!("{arguments} -o {out}")).output().unwrap();
        assert!(!output.status.success(), "dynopt {arguments}");
        assert_eq!(fs::read_to_string(folder.path().join(out)).unwrap(), "precious", "dynopt {arguments}");
        assert_eq!(file_names(folder.path()), before, "dynopt {arguments}");
    }
}

#[test]
fn text_can_be_rewritten_in_place() {
    let folder = folder();
    assert!(dynopt(folder.path(), "good.mlir --infer-shapes -o good.mlir").status().unwrap().success());
    assert!(fs::read_to_string(folder.path().join("good.mlir")).unwrap().contains("#dyn.shape<[x_0]>"));
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let folder = folder();
    for arguments in ["good.mlir", "good.mlir --explain", "--list-passes"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = dynopt(folder.path(), arguments).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), stderr(&output)), (Some(0), String::new()), "dynopt {arguments}");
    }
}

#[test]
fn damaged_bytecode_is_an_ordinary_error() {
    let folder = folder();
    let bytecode = fs::read(workspace().join("test/lit/stored/Inputs/format-1.mlirbc")).unwrap();
    let mut refused = 0;
    for position in (4..bytecode.len()).step_by(11) {
        let mut damaged = bytecode.clone();
        damaged[position] ^= 0x54;
        fs::write(folder.path().join("damaged.mlirbc"), damaged).unwrap();
        let output = dynopt(folder.path(), "damaged.mlirbc").output().unwrap();
        let said = stderr(&output);
        assert!(matches!(output.status.code(), Some(0 | 1)) && !said.contains("internal"), "byte {position}: {said}");
        refused += usize::from(said.contains("error"));
    }
    assert!(refused > 0);
}

#[test]
fn a_path_need_not_be_utf8() {
    let scratch = folder();
    let folder = scratch.path().join(OsStr::from_bytes(b"caf\xe9"));
    let odd = |end: &str| folder.join(OsStr::from_bytes(&[b"\xff", end.as_bytes()].concat()));
    let run = |input: &Path, flags: &str, output: &Path| {
        let mut command = dynopt(scratch.path(), flags);
        let done = command.arg(input).arg("-o").arg(output).env("TMPDIR", &folder).output().unwrap();
        assert_eq!((done.status.code(), stderr(&done)), (Some(0), String::new()), "{flags}");
    };
    fs::create_dir(&folder).unwrap();
    let source = workspace().join("test/lit/stored/Inputs/format-1.mlir");
    run(&source, "", &odd(".dynx"));
    run(&source, "--lower-to-loops", &odd(".mlir"));
    assert!(odd(".mlir.safetensors").exists());
    // From another folder, the IR needs the whole path of its weights.
    for saved in ["saved.mlir", "saved.mlirbc"].map(|name| scratch.path().join(name)) {
        run(&odd(".mlir"), "", &saved);
        run(&saved, "", &odd(".dynx"));
    }

    fs::write(odd(".patterns"), "func.func @p(%x: tensor<?xf32>) -> tensor<?xf32> { %y = dyn.exp %x : tensor<?xf32> return %y : tensor<?xf32> }").unwrap();
    let mut faulty = Command::new(built_tools().join("faulty-dynopt"));
    faulty.current_dir(&scratch).args(["good.mlir", "--fail=op=dyn.exp", "--match"]).arg(odd(".patterns"));
    let said = stderr(&faulty.env("TMPDIR", &folder).output().unwrap());
    let replay = said.lines().find_map(|line| line.split_once("your passes: ")).expect(&said).1;
    let replayed = Command::new("bash").args(["-c", replay]).output().unwrap();
    assert!(stderr(&replayed).contains("internal error: dyn.exp among"), "{}", stderr(&replayed));
}

#[test]
fn a_reproducer_replays_with_every_option() {
    let folder = folder();
    let options: serde_json::Value =
        serde_json::from_slice(&dynopt(folder.path(), "--list-options").output().unwrap().stdout).unwrap();
    let flags: Vec<_> = options.as_array().unwrap().iter().map(|it| it["examples"][0].as_str().unwrap()).collect();
    // It has every input and result that an example names.
    let program = r#"!row = tensor<?xf32, #dyn.shape<[n]>>
        func.func @main(%x: !row, %y: tensor<?xf32>, %past: tensor<4xf32>, %attention_mask: tensor<?xi1, #dyn.shape<[n]>>)
            -> (!row, tensor<4xf32> {dyn.name = "present"}) {
          %z = dyn.exp %x : !row
          %next = dyn.neg %past : tensor<4xf32>
          return %z, %next : !row, tensor<4xf32>
        }"#;
    fs::write(folder.path().join("two.mlir"), program).unwrap();
    let run = |arguments: String| {
        let command = format!("'{}' {arguments}", built_tools().join("faulty-dynopt").display());
        stderr(&Command::new("sh").args(["-c", &command]).current_dir(&folder).output().unwrap())
    };
    for arguments in [
        format!("two.mlir --fail=op=dyn.exp --reproducer=r.mlir {}", flags.join(" ")),
        "--run-reproducer r.mlir".into(),
    ] {
        let said = run(arguments);
        assert!(said.contains("internal error: dyn.exp among"), "{said}");
    }
    assert!(fs::read_to_string(folder.path().join("r.mlir")).unwrap().contains("--products=bf16"));
}

#[test]
fn a_crash_is_an_internal_error() {
    let folder = folder();
    // More output than a pipe holds keeps the compiler waiting, once it has started.
    let padded = format!("module attributes {{a.b = \"{}\"}} {{\n{GOOD}\n}}", "x".repeat(1 << 20));
    fs::write(folder.path().join("large.mlir"), padded).unwrap();
    let mut command = dynopt(folder.path(), "large.mlir");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut printed = BufReader::new(child.stdout.take().unwrap());
    printed.fill_buf().unwrap();
    let signal = Command::new("sh").args(["-c", &format!("kill -ABRT {}", child.id())]).status();
    assert!(signal.unwrap().success());
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(stderr(&output).contains("internal error"));
}
