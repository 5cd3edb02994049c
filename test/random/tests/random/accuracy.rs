//! The error of each compiled float function over its whole range, in units in the last place.

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{
    Array, Builder, DimValues, Element, Function, Kind, MapFn, TensorType, Weights, evaluate,
};
use dynopt_random_test::{Compiled, host_cpus};
use dynopt_shapes::Expr;
use melior::ir::{Location, Module};
use strum::IntoEnumIterator;

/// Of each of two kinds: any bits, and numbers where functions bend.
const SAMPLES: usize = 1 << 13;

fn allowed_error(function: MapFn) -> u64 {
    use MapFn::*;
    match function {
        Neg | Abs | Sqrt | Floor | Ceil | Trunc | Round => 0,
        Add | Sub | Mul | Div | Rem | Max | Min | Copysign | Nextafter => 0,
        Exp | Rsqrt | Log | Sin | Cos => 2,
        _ => 6,
    }
}

/// Every pair of special values, then random pairs.
fn operands(element: Element) -> [Array; 2] {
    let magnitudes =
        [0.0, 1e-320, 1e-45, 1e-38, 0.5, 1.0, 2.0, 2.5, 87.4, 88.7, 88.8, 103.9, 104.0, 710.0, 3.4e38, 1e308];
    let specials = magnitudes.into_iter().chain([f64::INFINITY, f64::NAN]).flat_map(|size| [size, -size]);
    let specials: Vec<_> = specials.collect();
    let mut rng = fastrand::Rng::with_seed(0);
    [1, specials.len()].map(|period| {
        let mut numbers: Vec<_> =
            (0..specials.len().pow(2)).map(|at| specials[at / period % specials.len()]).collect();
        numbers.extend((0..SAMPLES).map(|at| (2.0 * rng.f64() - 1.0) * [1.0, 4.0, 10.0, 110.0][at % 4]));
        let mut bytes: Vec<_> =
            numbers.iter().flat_map(|&number| Array::from_f64(element, number).bytes().to_vec()).collect();
        bytes.extend((0..SAMPLES * element.bytes()).map(|_| rng.u8(..)));
        Array::new(element, vec![numbers.len() + SAMPLES], bytes)
    })
}

/// The number of floats between two elements. Any NaN equals any other, but -0 is not 0.
fn distance(expected: &Array, actual: &Array, position: usize) -> u64 {
    let sign = 1 << (8 * expected.element().bytes() - 1);
    let (wanted, found) = (expected.bits_at(position), actual.bits_at(position));
    match (expected.f64_at(position).is_nan(), actual.f64_at(position).is_nan()) {
        (true, true) => 0,
        (false, false) if wanted & sign == found & sign => wanted.abs_diff(found),
        _ => u64::MAX,
    }
}

/// The error at one element. Around the negative zeros of `lgamma`, the f64 reference has only a small absolute error,
/// so there the unit is the last place of 1.
fn error(function: MapFn, input: f64, expected: &Array, actual: &Array, position: usize) -> u64 {
    let (wanted, found) = (expected.f64_at(position), actual.f64_at(position));
    let is_near_zero = function == MapFn::Lgamma && input < -2.0 && wanted.abs() < 1.0 && found.is_finite();
    if is_near_zero && expected.element() == Element::F64 {
        return ((wanted - found).abs() / f64::EPSILON).ceil() as u64;
    }
    distance(expected, actual, position)
}

fn compile(functions: &[MapFn], element: Element, cpu: &str) -> Compiled {
    let context = new_context();
    let module = Module::new(Location::unknown(&context));
    let module = Op::of_module(&context, &module);
    let main = Function::create(module, "main", module.location());
    let ty = TensorType::new(element, vec![Expr::dim("n")]);
    let inputs = ["a", "b"].map(|name| main.add_input(name, &ty, module.location()));
    let mut builder = Builder::new(main).unwrap();
    let result = |function: &MapFn| builder.map(*function, &inputs[..function.arity()]).unwrap();
    main.finish(&functions.iter().map(result).collect::<Vec<_>>());
    Compiled::new(module, &Weights::new(), cpu).unwrap()
}

fn check_functions(element: Element) {
    let gives_float =
        |function: &MapFn| function.accepts(element) && !function.is_comparison() && function.arity() < 3;
    let functions: Vec<_> = MapFn::iter().filter(gives_float).collect();
    let inputs = operands(element);
    let reference =
        |function: &MapFn| evaluate(&Kind::Map(*function), &inputs[..function.arity()], &DimValues::new());
    let expected: Vec<_> = functions.iter().map(|function| reference(function).unwrap()).collect();
    let mut faults = Vec::new();
    for cpu in host_cpus() {
        let results = compile(&functions, element, cpu).run(&inputs).unwrap();
        for ((&function, expected), actual) in functions.iter().zip(&expected).zip(&results) {
            // Either zero is the larger of the two.
            let is_defined = |&at: &usize| {
                !matches!(function, MapFn::Max | MapFn::Min) || inputs.iter().any(|x| x.f64_at(at) != 0.0)
            };
            let errors = (0..expected.count())
                .filter(is_defined)
                .map(|at| (error(function, inputs[0].f64_at(at), expected, actual, at), at));
            let (error, at) = errors.max().unwrap();
            let [a, b, wanted, found] =
                [&inputs[0], &inputs[1], expected, actual].map(|array| array.f64_at(at));
            let line = format!(
                "{cpu} {element} {function}: {error} ulp at ({a:e}, {b:e}): {found:e} for {wanted:e}"
            );
            println!("{line}");
            let limit = allowed_error(function).min(if element.is_half() { 1 } else { u64::MAX });
            faults.extend((error > limit).then_some(line));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn single_precision() {
    check_functions(Element::F32);
}

#[test]
fn double_precision() {
    check_functions(Element::F64);
}

#[test]
fn half_precision() {
    check_functions(Element::F16);
    check_functions(Element::BF16);
}
