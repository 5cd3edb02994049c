//! Runs each `.mlir` and `.test` file under `test/lit` with the `lit` crate. `docs/lit-tests.md` says how to write one.

use std::path::Path;
use std::process::{Command, ExitCode};
use std::{env, fs};

use dynopt_test::{search_path, workspace};
use libtest_mimic::{Arguments, Failed, Trial};

/// `lit` prints as it goes and may exit, so each script gets a process: this one again, with this variable set.
const SCRIPT: &str = "DYNOPT_LIT_SCRIPT";
/// All that the commands print, which `lit` does not show when one fails.
const LOG: &str = "lit-log";

/// Scripts that must fail, lest the suite pass whatever the compiler does.
const FAILING: [(&str, &str); 7] = [
    ("no-run-line", "// CHECK: a"),
    ("wrong-check", "// RUN: echo a\n// CHECK: b"),
    ("wrong-check-next", "// RUN: printf 'a\\nb\\nc\\n'\n// CHECK: a\n// CHECK-NEXT: c"),
    ("exit-status", "// RUN: echo a && dynopt missing.mlir\n// CHECK: a"),
    ("exit-status-in-a-pipe", "// RUN: dynopt missing.mlir 2>&1 | cat\n// CHECK: missing"),
    ("check-not-without-filecheck", "// RUN: echo a\n// CHECK-NOT: a"),
    ("wrong-filecheck", "// RUN: echo a | FileCheck @file\n// CHECK-NOT: a"),
];

fn main() -> ExitCode {
    if let Ok(script) = env::var(SCRIPT) {
        return run_lit(&script);
    }
    let root = workspace().join("test/lit");
    let mut trials = Vec::new();
    for entry in walkdir::WalkDir::new(&root).sort_by_file_name() {
        let path = entry.expect("the suite can be listed").into_path();
        let name = path.strip_prefix(&root).expect("it is in the suite").display().to_string();
        let is_data = name.split('/').any(|part| part == "Inputs");
        if !is_data && path.extension().is_some_and(|end| end == "mlir" || end == "test") {
            trials.push(Trial::test(name, move || run_file(&path)));
        }
    }
    trials.extend(FAILING.map(|(name, text)| Trial::test(format!("harness/fails-on-{name}"), || must_fail(text))));
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn run_lit(script: &str) -> ExitCode {
    let outcome = lit::run::tests(lit::event_handler::Default::default(), |config| {
        config.add_search_path(script);
        config.truncate_output_context_to_number_of_lines = Some(60);
    });
    outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Runs the file's commands in an empty folder of their own.
fn run_file(path: &Path) -> Result<(), Failed> {
    let scratch = tempfile::tempdir()?;
    let script = scratch.path().join("lit-script");
    fs::write(&script, script_for(path)?)?;
    let mut lit = Command::new(env::current_exe()?);
    lit.current_dir(&scratch).env(SCRIPT, script).env("PATH", search_path());
    // A slow machine must not add to what a command says, and reproducers go with the folder.
    lit.env("DYNOPT_PROGRESS", "0").env("TMPDIR", scratch.path());
    let output = lit.env("TEST_FILE", path).env("TEST_FOLDER", path.parent().ok_or("no folder")?).output()?;
    if output.status.success() {
        return Ok(());
    }
    let log = fs::read(scratch.path().join(LOG)).unwrap_or_default();
    Err(String::from_utf8_lossy(&[output.stdout, output.stderr, log].concat()).into())
}

/// What `lit` is to see. It refuses directives that it does not know, so FileCheck's are kept from it.
fn script_for(path: &Path) -> Result<String, Failed> {
    let text = fs::read_to_string(path)?;
    let commands: Vec<_> = text.lines().filter_map(|line| Some(line.split_once("RUN:")?.1)).collect();
    if commands.is_empty() {
        return Err("the test has no RUN line".into());
    }
    let mut script = String::new();
    for command in &commands {
        let command = command.replace("@file", "\"$TEST_FILE\"").replace("@dir", "\"$TEST_FOLDER\"");
        script += &format!("RUN: set -eo pipefail; exec > >(tee -a {LOG}) 2>> {LOG}; {command}\n");
    }
    if !commands.iter().any(|command| command.contains("FileCheck")) {
        script.extend(text.lines().filter(|line| line.contains("CHECK")).map(|line| format!("{line}\n")));
    }
    Ok(script)
}

fn must_fail(text: &str) -> Result<(), Failed> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, text)?;
    run_file(file.path()).map_or(Ok(()), |()| Err("the script passed".into()))
}
