use dynopt::graph::{Graph, Patterns};
use dynopt::{ErrorCode, Options, Runner, Source};

use crate::{floats, runner, scale_by, uncached};

const PRODUCT_TO_SUM: &str = r#"
!m = tensor<?x?xf32, #dyn.shape<[rows, columns]>>
func.func @product(%a: !m, %b: !m) -> !m {
  %product = dyn.mul %a, %b : !m
  return %product : !m
}
func.func @sum(%a: !m, %b: !m) -> !m attributes {dyn.replaces = "product"} {
  %sum = dyn.add %a, %b : !m
  return %sum : !m
}"#;

/// Three source ops in a row, and one beside them.
const CHAIN: &str = r#"
!v = tensor<4xf32>
func.func @main(%x: !v) -> (!v, !v) {
  %w = dyn.weight "w" : !v
  %a = dyn.mul %x, %w : !v loc("aten.scale.default"("first"("m.py":1:0)))
  %b = dyn.exp %a : !v loc("aten.exp.default"("m.py":2:0))
  %c = dyn.mul %b, %w : !v loc("aten.scale.default"("second"("m.py":3:0)))
  %d = dyn.mul %x, %x : !v loc("aten.scale.default"("beside"("m.py":4:0)))
  return %c, %d : !v, !v
}"#;

fn patterns() -> Patterns {
    Patterns::new(&Source::text(PRODUCT_TO_SUM)).unwrap()
}

fn adds_the_weight(runner: &Runner) {
    assert_eq!(runner.run(&[floats(&[1, 2], &[10.0, 20.0])]).unwrap(), [floats(&[1, 2], &[12.0, 23.0])]);
}

#[test]
fn a_graph_is_searched_changed_and_compiled_with_its_weights() {
    let mut graph = Graph::new(&scale_by([2.0, 3.0]), &Options::default()).unwrap();
    let [found] = &graph.find(&patterns()).unwrap()[..] else { panic!("there is one product") };
    assert_eq!((found.dims["rows"].as_str(), found.dims["columns"].as_str()), ("n", "2"));
    assert_eq!(found.nodes["a"].name.as_deref(), Some("x"));
    assert!(graph.text().unwrap().contains(&format!("{} = dyn.mul", found.nodes["product"].value)));

    assert_eq!(graph.replace(&patterns()).unwrap(), 1);
    graph.simplify().unwrap();
    assert_eq!(graph.find(&patterns()).unwrap(), []);
    adds_the_weight(&runner(&graph.to_source()));
}

#[test]
fn patterns_can_be_a_pass() {
    let options = Options::default().pass(patterns().into_pass("product-to-sum"));
    let program = uncached(options).compile(&scale_by([2.0, 3.0])).unwrap().load().unwrap();
    adds_the_weight(&Runner::new(&program, std::num::NonZeroUsize::MIN).unwrap());
}

#[test]
fn groups_know_their_connections() {
    let graph = Graph::new(&Source::text(CHAIN), &Options::default()).unwrap();
    let [first, second, beside] = &graph.op_groups("scale").unwrap()[..] else { panic!("there are three calls") };
    let exp = &graph.op_groups("aten::exp").unwrap()[0];
    assert_eq!(first.parameters[0].name.as_deref(), Some("w"));
    assert!(first.feeds(exp) && exp.feeds(second) && !first.feeds(second));
    assert!(first.reaches(second) && !second.reaches(first) && !first.reaches(beside));
}

#[test]
fn a_bad_pattern_is_shown_with_its_line() {
    let text = PRODUCT_TO_SUM.replace("\"product\"", "\"missing\"");
    let error = Patterns::new(&Source::text(text).named("mine.mlir")).unwrap_err();
    assert_eq!(error.code(), ErrorCode::InvalidProgram);
    assert!(error.to_string().contains("mine.mlir:7") && error.to_string().contains("func.func @sum"), "{error}");
}
