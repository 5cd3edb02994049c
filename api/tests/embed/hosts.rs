//! What a host is promised: its stack, its streams and its error codes.

use std::process::Command;

use dynopt::builder::Builder;
use dynopt::{CustomOp, ErrorCode, Options, Source, Tensor};

use crate::{floats, runner, uncached};

#[test]
fn a_deep_program_needs_little_of_the_callers_stack() {
    let long_sum = vec!["n"; 1000].join(" + ");
    let nested = (0..190).fold("n".to_owned(), |inner, _| format!("max({inner}, 1)"));
    let branches = (0..30).fold("%y = dyn.neg %x : !t".to_owned(), |inner, depth| {
        let inner = inner.replacen("%y", &format!("%v{depth}"), 1);
        format!(
            "%y = dyn.if %c : tensor<i1> -> (!t) {{ {inner} dyn.yield %v{depth} : !t }} else {{ dyn.yield %x : !t }}"
        )
    });
    let text = format!(
        r#"!t = tensor<?xf32, #dyn.shape<[n]>>
        func.func @main(%x: !t, %c: tensor<i1>) -> !t attributes {{dyn.assume = ["{long_sum} != 3000", "{nested} != 4"]}} {{
          {branches}
          return %y : !t
        }}"#
    );
    let small = std::thread::Builder::new().stack_size(32 << 10);
    let called = small.spawn(move || {
        let runner = runner(&Source::text(text));
        let run = |n| runner.run(&[floats(&[n], &vec![1.0; n]), Tensor::from_slice(&[], &[true]).unwrap()]);
        assert_eq!(run(2).unwrap(), [floats(&[2], &[-1.0; 2])]);
        assert_eq!([3, 4].map(|n| run(n).unwrap_err().code()), [ErrorCode::InputShape; 2]);
        let endless = Source::text("[".repeat(1 << 20));
        assert_eq!(uncached(Options::default()).compile(&endless).unwrap_err().code(), ErrorCode::InvalidProgram);
    });
    called.unwrap().join().unwrap();
}

/// It starts itself again, to see all that the child prints.
#[test]
fn errors_and_panics_print_nothing_but_the_hosts_own_do() {
    if std::env::var_os("DYNOPT_TEST_CHILD").is_some() {
        let text = r#"func.func @main() attributes {dyn.dims = {}} { dyn.custom "f"() "->" : () -> () return }"#;
        let panics = CustomOp::new("f").function(|_| panic!("in an op"));
        let program = uncached(Options::default().custom_op(&panics)).compile(&Source::text(text)).unwrap().load();
        let runner = dynopt::Runner::new(&program.unwrap(), std::num::NonZeroUsize::MIN).unwrap();
        runner.run(&[] as &[Tensor]).unwrap_err();
        Builder::build(|_| panic!("in a builder")).unwrap_err();
        uncached(Options::default()).compile(&Source::text("func.func @main(")).unwrap_err();
        uncached(Options::default()).compile(&Source::bytes(*b"ML\xefR")).unwrap_err();
        eprint!("so far, so quiet;");
        std::panic::catch_unwind(|| panic!("in the host")).unwrap_err();
        return;
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--nocapture", "--exact", "hosts::errors_and_panics_print_nothing_but_the_hosts_own_do"]);
    let output = child.env("DYNOPT_TEST_CHILD", "1").env_remove("DYNOPT_BACKTRACE").output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && printed.starts_with("so far, so quiet;"), "{printed}");
    assert!(printed.contains("in the host"), "{printed}");
}

#[test]
fn the_header_and_the_manual_give_every_code() {
    let (header, manual) = (include_str!("../../c/include/dynopt.h"), include_str!("../../../docs/embedding.md"));
    for code in ErrorCode::ALL {
        let (name, number) = (code.name(), code.number());
        let constant = format!("DYNOPT_ERROR_{} = {number}", name.to_uppercase());
        assert!(header.lines().any(|line| line.trim().trim_end_matches(',') == constant), "{constant}");
        assert!(manual.contains(&format!("| {number} | `{name}` |")), "{name}");
    }
}
