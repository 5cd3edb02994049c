//! Runs `dynshape` as a user does.

use std::fs;
use std::process::{Command, Output};

use dynopt_shapes::{Expr, Facts};
use serde_json::Value;

fn command() -> Command {
    Command::new(env!("CARGO_BIN_EXE_dynshape"))
}

fn run(arguments: &[&str]) -> Output {
    command().args(arguments).output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap()
}

fn records(lines: &str) -> impl Iterator<Item = Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap())
}

#[test]
fn shape_facts_are_all_decided() {
    for fact in records(include_str!("data/shape-facts.jsonl")) {
        let mut prove = command();
        prove.args(["prove", fact["claim"].as_str().unwrap()]);
        for (name, constraint) in fact["dims"].as_object().unwrap() {
            prove.args(["--dim", &format!("{name}={}", constraint.as_str().unwrap())]);
        }
        for claim in fact["assume"].as_array().unwrap() {
            prove.args(["--assume", claim.as_str().unwrap()]);
        }
        let expected = fact["truth"].as_str().unwrap().replace("depends", "unknown");
        assert_eq!(text(&prove.output().unwrap().stdout).trim(), expected, "{fact}");
    }
}

fn canonical(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(canonical).collect(),
        Value::String(size) if size != "?" => {
            Facts::default().simplify(&size.parse::<Expr>().unwrap()).to_string().into()
        }
        _ => value.clone(),
    }
}

#[test]
fn dynamic_annotations_give_their_results() {
    for case in records(include_str!("data/annotations-dynamic.jsonl")) {
        let (shapes, kwargs) = (case["shapes"].to_string(), case["kwargs"].to_string());
        let output = run(&["infer", case["annotation"].as_str().unwrap(), "--shapes", &shapes, "--kwargs", &kwargs]);
        if case["result"] == "error" {
            assert_eq!(output.status.code(), Some(1), "{case}");
            assert!(text(&output.stderr).lines().any(|line| line.ends_with('^')), "{case}");
        } else {
            assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap(), canonical(&case["result"]), "{case}");
        }
    }
}

/// Each `$ dynshape ...` line of a page is followed by its standard output and then its standard error.
fn check_examples(page: &str) {
    let folder = tempfile::tempdir().unwrap();
    let blocks = page.split("```console\n").skip(1).map(|block| block.split("```").next().unwrap());
    let examples: Vec<&str> = blocks.flat_map(|block| block.split("$ dynshape ").skip(1)).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let (line, expected) = example.split_once('\n').unwrap();
        let output = command().args(shlex::split(line).unwrap()).current_dir(&folder).output().unwrap();
        assert_eq!([text(&output.stdout), text(&output.stderr)].concat().trim(), expected.trim(), "{line}");
        assert_eq!(output.status.success(), !expected.starts_with("error"), "{line}");
    }
}

#[test]
fn the_constraints_page_is_right() {
    check_examples(include_str!("../../../docs/constraints.md"));
}

#[test]
fn the_annotations_page_is_right() {
    check_examples(include_str!("../../../docs/annotations.md"));
}

#[test]
fn bad_input_gets_a_short_message_with_a_caret() {
    let deep = "(".repeat(50_000);
    let deep_json = "[".repeat(50_000);
    let cases: [&[&str]; 15] = [
        &["simplify", ""],
        &["simplify", &deep],
        &["simplify", "é + 1"],
        &["simplify", "a +\n"],
        &["simplify", "a//(b - b)"],
        &["prove", "a", "--dim", "a=min(1)"],
        &["prove", "a > 0", "--dim", "a"],
        &["prove", "a > 0", "--dim", "a[0]=min(1)"],
        &["prove", "a > 0", "--dim", "a=min(3)", "--dim", "a=max(2)"],
        &["prove", "a > 0", "--assume", "a < b", "--assume", "b < a"],
        &["infer", "a -> a", "--shapes", "[[1.5]]"],
        &["infer", "a -> a", "--shapes", "[[-1]]"],
        &["infer", "a -> a", "--shapes", "[[\"s +\"]]"],
        &["infer", "a -> a", "--shapes", &deep_json],
        &["infer", "a -> a", "--shapes", "[[1]]", "--kwargs", "[]"],
    ];
    for (index, arguments) in cases.into_iter().enumerate() {
        let output = run(arguments);
        let message = text(&output.stderr);
        assert_eq!((output.status.code(), text(&output.stdout)), (Some(1), ""), "case {index}");
        assert!(message.trim_end().ends_with('^') && message.len() < 1000, "case {index}: {message}");
    }
}

#[test]
fn bad_usage_exits_with_2() {
    for arguments in [&[][..], &["prove"], &["infer", "a -> a"], &["simplify", "a", "--nonsense"]] {
        assert_eq!(run(arguments).status.code(), Some(2), "{arguments:?}");
    }
}

#[test]
fn arguments_may_start_with_a_hyphen() {
    assert_eq!(text(&run(&["simplify", "-a + 2*a", "--assume", "-a == -3"]).stdout), "3\n");
    assert_eq!(text(&run(&["infer", "-> 2 3", "--shapes", "[]"]).stdout), "[[2, 3]]\n");
}

#[test]
fn keyword_arguments_are_read_only_as_far_as_they_are_used() {
    let kwargs = r#"{"mode": "a (b", "pad": [1, "s"], "scale": 0.5}"#;
    let output = run(&["infer", "a -> 4!pad 5!scale a", "--shapes", r#"[["?"]]"#, "--kwargs", kwargs]);
    assert_eq!(text(&output.stdout), "[[\"?\", 5, \"?\"]]\n");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(command().args(["simplify", "a"]).stdout(writer).status().unwrap().success());
}

#[test]
fn replay_names_the_earliest_wrong_step() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shapes.log");
    let steps = ["s//2 <= s", "s//2*2 == s", "s == 1"].iter().zip(1..);
    let steps: String = steps.map(|(claim, number)| format!("step {number} under 0 by prove: {claim}\r\n")).collect();
    fs::write(&path, format!("dynopt shape log 1\r\n{steps}")).unwrap();
    let output = command().arg("replay").arg(&path).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(text(&output.stderr).starts_with("error: step 2 (prove): `s//2*2 == s` is wrong at s = "));
}

#[test]
fn only_validation_needs_a_solver() {
    let folder = tempfile::tempdir().unwrap();
    let without_z3 =
        |extra: &[&str]| command().args(["prove", "a >= 0"]).args(extra).env("PATH", folder.path()).output().unwrap();
    assert!(without_z3(&[]).status.success());
    assert!(text(&without_z3(&["--validate-shapes"]).stderr).starts_with("error: cannot run `z3`"));
}
