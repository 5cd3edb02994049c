//! The interpreter against results worked out from the ops' descriptions.

use dynopt_dialects::ir::{Op, new_context, parse_module};
use dynopt_dialects::{
    Array, Attention, Combiner, Conv, DimValues, Element, Function, Guard, Kind, MapFn, Result, Weights, evaluate,
    interpret,
};
use dynopt_shapes::Expr;

const INF: f64 = f64::INFINITY;
const NAN: f64 = f64::NAN;

fn array(element: Element, shape: &[usize], numbers: &[f64]) -> Array {
    let bytes = numbers.iter().flat_map(|&number| Array::from_f64(element, number).bytes().to_vec());
    Array::new(element, shape.to_vec(), bytes.collect())
}

fn floats(shape: &[usize], numbers: &[f64]) -> Array {
    array(Element::F32, shape, numbers)
}

fn vector(element: Element, numbers: &[f64]) -> Array {
    array(element, &[numbers.len()], numbers)
}

fn run(kind: Kind, operands: &[Array]) -> Array {
    evaluate(&kind, operands, &DimValues::new()).unwrap()
}

fn failure(kind: Kind, operands: &[Array]) -> String {
    evaluate(&kind, operands, &DimValues::new()).unwrap_err().message
}

#[test]
fn integer_ops_are_total() {
    let (a, b) = ([-128.0, -7.0, 7.0, -1.0, 3.0], [-1.0, 2.0, 0.0, -3.0, 8.0]);
    for (function, expected) in [
        (MapFn::Div, [-128.0, -3.0, 0.0, 0.0, 0.0]),
        (MapFn::Rem, [0.0, -1.0, 0.0, -1.0, 3.0]),
        (MapFn::Pow, [0.0, 49.0, 1.0, -1.0, -95.0]),
        (MapFn::Shl, [0.0, -28.0, 7.0, 0.0, 0.0]),
        (MapFn::Shr, [-1.0, -2.0, 7.0, -1.0, 0.0]),
    ] {
        let result = run(Kind::Map(function), &[a, b].map(|numbers| vector(Element::I8, &numbers)));
        assert_eq!(result, vector(Element::I8, &expected), "{function}");
    }
}

#[test]
fn casts_cut_wrap_and_round_once() {
    let input = [vector(Element::F32, &[-1.9, 300.0, 3e9, NAN])];
    let least = i32::MIN.into();
    assert_eq!(run(Kind::Cast(Element::I32), &input), vector(Element::I32, &[-1.0, 300.0, least, least]));
    assert_eq!(run(Kind::Cast(Element::U8), &input), vector(Element::U8, &[255.0, 44.0, 0.0, 0.0]));
    assert_eq!(run(Kind::Cast(Element::Bool), &input), vector(Element::Bool, &[1.0; 4]));
    let above_a_tie = Array::from_i64(Element::I64, (1 << 60) + (1 << 36) + 1);
    assert_eq!(run(Kind::Cast(Element::F32), &[above_a_tie]).i64_at(0), (1 << 60) + (1 << 37));
}

#[test]
fn views_move_elements() {
    let input = [floats(&[2, 3], &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0])];
    assert_eq!(run(Kind::Transpose(vec![1, 0]), &input), floats(&[3, 2], &[1.0, 4.0, 2.0, 5.0, 3.0, 6.0]));
    let backwards = Kind::Slice { axis: 1, start: 2.into(), size: 2.into(), step: -2 };
    assert_eq!(run(backwards, &input), floats(&[2, 2], &[3.0, 1.0, 6.0, 4.0]));
    let pairs = Kind::Window { axis: 1, size: 2.into(), stride: 1, dilation: 1 };
    assert_eq!(run(pairs, &input), floats(&[2, 2, 2], &[1.0, 2.0, 2.0, 3.0, 4.0, 5.0, 5.0, 6.0]));
    let padded =
        run(Kind::Pad { axis: 1, before: 1.into(), after: 0.into() }, &[floats(&[2, 0], &[]), floats(&[], &[9.0])]);
    assert_eq!(padded, floats(&[2, 1], &[9.0, 9.0]));
}

#[test]
fn folds_round_once_and_start_from_the_identity() {
    let sum = Kind::Reduce { combiner: Combiner::Add, axes: vec![0] };
    assert_eq!(run(sum, &[vector(Element::F16, &[2048.0, 1.0, 1.0])]).f64_at(0), 2050.0);
    let largest = Kind::Reduce { combiner: Combiner::Max, axes: vec![0] };
    assert_eq!(run(largest, &[floats(&[0, 2], &[])]), floats(&[2], &[-INF, -INF]));
    let order = run(Kind::Argsort { descending: true }, &[vector(Element::F32, &[1.0, NAN, INF, 1.0])]);
    assert_eq!(order, vector(Element::I64, &[1.0, 2.0, 0.0, 3.0]));
}

#[test]
fn a_grouped_convolution_reads_its_own_channels() {
    let input = floats(&[1, 2, 3], &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
    let filter = floats(&[2, 1, 2], &[1.0, 10.0, 1.0, -1.0]);
    let conv = Kind::Conv(Conv { strides: vec![1], dilations: vec![2], groups: 2 });
    assert_eq!(run(conv, &[input, filter]), floats(&[1, 2, 1], &[31.0, -2.0]));
}

#[test]
fn a_query_that_sees_no_key_gives_zero_unless_unguarded() {
    let zeros = floats(&[2, 1], &[0.0, 0.0]);
    let operands =
        [zeros.clone(), zeros, floats(&[2, 1], &[2.0, 4.0]), array(Element::Bool, &[2, 2], &[0.0, 1.0, 1.0, 1.0])];
    let attend = |guard| run(Kind::Attention(Attention { scale: 1.0, causal: true.into(), guard }), &operands);
    assert_eq!(attend(Guard::Hidden), floats(&[2, 1], &[0.0, 3.0]));
    assert!(attend(Guard::None).f64_at(0).is_nan());
}

#[test]
fn indices_are_checked() {
    let (base, indices) = (vector(Element::F32, &[1.0, 2.0]), vector(Element::I64, &[-1.0, 1.0]));
    let operands = [vector(Element::F32, &[10.0, 20.0]), base, indices];
    assert_eq!(run(Kind::Scatter { combiner: None, wrap: true }, &operands), floats(&[2], &[1.0, 20.0]));
    assert_eq!(run(Kind::Scatter { combiner: Some(Combiner::Add), wrap: true }, &operands), floats(&[2], &[1.0, 32.0]));
    assert_eq!(failure(Kind::Gather { wrap: false }, &operands[1..]), "index -1 is out of range for an axis of size 2");
}

#[test]
fn absurd_sizes_are_errors() {
    for shape in [vec![1 << 40], vec![1 << 40, 1 << 40], vec![0, 1 << 40, 1 << 40]] {
        let broadcast = Kind::Broadcast(shape.into_iter().map(Expr::int).collect());
        assert!(failure(broadcast, &[floats(&[], &[1.0])]).contains("too large"));
    }
}

fn first_elements(count: f64, numbers: &[f64]) -> Result<Vec<Array>> {
    let text = r#"
        func.func @main(%count: tensor<i64>, %x: tensor<?xf32, #dyn.shape<[n]>>) -> tensor<?xf32, #dyn.shape<[u]>>
            attributes {dyn.dims = {n = #dyn.dim<max = 3>}} {
          dyn.item %count as "u" : tensor<i64>
          dyn.assert "u <= n", "there are too few"
          %0 = dyn.slice %x axis 0 from "0" step 1 : tensor<?xf32, #dyn.shape<[n]>> -> tensor<?xf32, #dyn.shape<[u]>>
          return %0 : tensor<?xf32, #dyn.shape<[u]>>
        }"#;
    let context = new_context();
    let module = parse_module(&context, text.as_bytes(), "test.mlir", &mut Vec::new())?;
    let inputs = [Array::from_f64(Element::I64, count), vector(Element::F32, numbers)];
    interpret(Function::main(Op::of_module(&context, &module))?, &Weights::new(), &inputs)
}

#[test]
fn dims_are_bound_and_checked() {
    assert_eq!(first_elements(1.0, &[5.0, 6.0]).unwrap(), [floats(&[1], &[5.0])]);
    assert_eq!(first_elements(1.0, &[0.0; 4]).unwrap_err().message, "n is 4, but its max is 3");
    assert_eq!(first_elements(-1.0, &[0.0]).unwrap_err().message, "u is -1, but a size cannot be negative");
    assert_eq!(first_elements(2.0, &[0.0]).unwrap_err().message, "there are too few: u <= n is false");
}
