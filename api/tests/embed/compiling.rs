use std::thread;

use dynopt::{Error, ErrorCode, Options, Program, Source, Tensor};

use crate::{SCALE, floats, runner, scale_by, uncached};

const COUNTER: &str = r#"
func.func @main(%count: tensor<f32> {dyn.state = "start"}, %step: tensor<f32>)
    -> (tensor<f32>, tensor<f32> {dyn.updates = 0}) {
  %next = dyn.add %count, %step : tensor<f32>
  return %next, %next : tensor<f32>, tensor<f32>
}"#;

fn refusal(source: &Source, options: Options) -> Error {
    uncached(options).compile(source).unwrap_err()
}

#[test]
fn threads_compile_and_call_at_once() {
    let shared = runner(&scale_by([2.0, 3.0]));
    thread::scope(|scope| {
        for number in 1..=6 {
            let shared = &shared;
            scope.spawn(move || {
                let factor = number as f32;
                let own = runner(&scale_by([factor, -factor]));
                for rows in 0..=64 {
                    let input = [floats(&[rows, 2], &[factor, 1.0].repeat(rows))];
                    assert_eq!(shared.run(&input).unwrap(), [floats(&[rows, 2], &[2.0 * factor, 3.0].repeat(rows))]);
                    assert_eq!(
                        own.run(&input).unwrap(),
                        [floats(&[rows, 2], &[factor * factor, -factor].repeat(rows))]
                    );
                }
            });
        }
    });
}

#[test]
fn calls_from_many_threads_share_one_state() {
    let counter = runner(&Source::text(COUNTER).weight("start", &floats(&[], &[5.0])));
    let step = [floats(&[], &[1.0])];
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..200).for_each(|_| drop(counter.run(&step).unwrap())));
        }
    });
    assert_eq!(counter.with_session(|session| session.state("count")).unwrap(), Some(floats(&[], &[805.0])));
    let from_inside = counter.with_session(|_| counter.run(&step));
    assert_eq!(from_inside.unwrap_err().code(), ErrorCode::Misuse);
    assert_eq!(counter.run(&step).unwrap(), [floats(&[], &[806.0])]);
}

#[test]
fn a_saved_artifact_is_the_one_in_memory() {
    let folder = tempfile::tempdir().unwrap();
    let (text, saved) = (folder.path().join("scale.mlir"), folder.path().join("scale.dynx"));
    std::fs::write(&text, SCALE).unwrap();
    let source = Source::file(&text).weight("w", &floats(&[2], &[1.0, 2.0])).weight("typo", &floats(&[], &[0.0]));
    let artifact = uncached(Options::default()).compile(&source).unwrap();
    assert!(artifact.warnings().contains("weight typo is given"), "{}", artifact.warnings());
    artifact.save(&saved).unwrap();
    assert_eq!(std::fs::read(&saved).unwrap(), artifact.bytes());
    assert_eq!(Program::load(&saved).unwrap().manifest(), artifact.load().unwrap().manifest());
    assert_eq!(artifact.save(folder.path().join("no/folder")).unwrap_err().code(), ErrorCode::Io);
}

#[test]
fn explain_gives_the_report() {
    let report = uncached(Options::default().dim("x[0]", "mul(8)")).explain(&scale_by([1.0, 2.0])).unwrap();
    assert!(report.contains("mul(8)") && report.contains("kernels"), "{report}");
}

#[test]
fn compile_errors_have_codes() {
    let (plain, good) = (Options::default, scale_by([1.0, 2.0]));
    let cases = [
        (refusal(&Source::file("/no/such.mlir"), plain()), ErrorCode::Io, "/no/such.mlir"),
        (refusal(&Source::text("func.fun").named("a.mlir"), plain()), ErrorCode::InvalidProgram, "a.mlir:1"),
        (refusal(&Source::text(""), plain()), ErrorCode::InvalidProgram, "no function"),
        (refusal(&Source::bytes([0, 1, 2]), plain()), ErrorCode::InvalidProgram, "not a .pt2"),
        (refusal(&Source::bytes(*b"PK.."), plain()), ErrorCode::InvalidProgram, "<memory>"),
        (refusal(&Source::text(SCALE), plain()), ErrorCode::Weights, "weight w"),
        (refusal(&good.clone().weight("w", &floats(&[1], &[1.0])), plain()), ErrorCode::Weights, "f32[1]"),
        (refusal(&good, plain().target("tpu")), ErrorCode::InvalidOption, "tpu"),
        (refusal(&good, plain().dim("n", "min(65)")), ErrorCode::InvalidOption, "min(65)"),
        (dynopt::compile("/no/such.pt2", "/no/such.dynx", &plain()).unwrap_err(), ErrorCode::Io, "/no/such.pt2"),
    ];
    for (error, code, words) in cases {
        assert_eq!(error.code(), code, "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn load_and_run_errors_have_codes() {
    let source = scale_by([1.0, 2.0]);
    let artifact = uncached(Options::default()).compile(&source).unwrap();
    let of_load = |bytes: &[u8]| Error::from(Program::from_bytes(bytes).err().unwrap()).code();
    assert_eq!(of_load(&[]), ErrorCode::InvalidArtifact);
    assert_eq!(of_load(&artifact.bytes()[..100]), ErrorCode::InvalidArtifact);
    assert_eq!(of_load(&[&artifact.bytes()[..8], &[0xff; 40]].concat()), ErrorCode::ArtifactVersion);

    let runner = runner(&source);
    let of_run = |inputs: &[Tensor]| Error::from(runner.run(inputs).unwrap_err()).code();
    assert_eq!(of_run(&[]), ErrorCode::InputCount);
    assert_eq!(of_run(&[floats(&[65, 2], &[0.0; 130])]), ErrorCode::InputShape);
    assert_eq!(of_run(&[Tensor::zeros(dynopt::DType::I64, vec![1, 2]).unwrap()]), ErrorCode::InputType);
}
