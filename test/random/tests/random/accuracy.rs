//! The error of each compiled float function over its whole range, in units in the last place.

use std::f64::consts::FRAC_PI_2;

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{Array, Builder, DimValues, Element, Function, Kind, MapFn, TensorType, Weights, evaluate};
use dynopt_random_test::{Compiled, host_cpus};
use dynopt_shapes::Expr;
use dynopt_simulator::{Driver, in_child};
use melior::ir::{Location, Module};
use strum::IntoEnumIterator;

/// Of each of three kinds: any bits, numbers where functions bend, and hard cases.
const SAMPLES: usize = 1 << 13;

/// The reference has an error of its own, so these are above the bounds in `docs/math.md` in places.
fn allowed_error(function: MapFn) -> u64 {
    use MapFn::*;
    match function {
        Neg | Abs | Sqrt | Floor | Ceil | Trunc | Round => 0,
        Add | Sub | Mul | Div | Rem | Max | Min | Copysign | Nextafter => 0,
        Pow | Log | Log1p | Hypot => 1,
        Exp | Expm1 | Rsqrt | Log2 | Log10 | Sin | Cos | Cosh | Atan | Atan2 => 2,
        Sinh | Tan | Asin | Acos | Asinh | Acosh | Atanh => 3,
        Erf => 5,
        _ => 6,
    }
}

/// A pair on which a careless algorithm loses digits.
fn hard_case(rng: &mut fastrand::Rng, element: Element) -> [f64; 2] {
    let (digits, log_of_max) = if element == Element::F64 { (52.0, 709.0) } else { (23.0, 88.0) };
    let [first, second] = [(); 2].map(|()| 2.0 * rng.f64() - 1.0);
    let with_finite_power = |base: f64| [base, second * log_of_max / base.ln()];
    match rng.u8(..5) {
        0 => with_finite_power(1.0 + first * (-digits * rng.f64()).exp2()),
        1 => with_finite_power((first * log_of_max).exp()),
        2 => [(24.0 * rng.f64()).exp2().round() * FRAC_PI_2.copysign(first), second],
        3 => [(20.0 * first).round(), (8.0 * second).round()],
        _ => [1.06 * first * log_of_max, second],
    }
}

/// Every pair of special values, then random pairs.
fn operands(element: Element) -> [Array; 2] {
    let magnitudes =
        [0.0, 1e-320, 1e-45, 1e-38, 0.5, 1.0, 2.0, 2.5, 87.4, 88.7, 88.8, 103.9, 104.0, 710.0, 3.4e38, 1e308];
    let specials = magnitudes.into_iter().chain([f64::INFINITY, f64::NAN]).flat_map(|size| [size, -size]);
    let specials: Vec<_> = specials.collect();
    let mut rng = fastrand::Rng::with_seed(0);
    let hard_cases: Vec<_> = (0..SAMPLES).map(|_| hard_case(&mut rng, element)).collect();
    [(0, 1), (1, specials.len())].map(|(side, period)| {
        let mut numbers: Vec<_> = (0..specials.len().pow(2)).map(|at| specials[at / period % specials.len()]).collect();
        numbers.extend((0..SAMPLES).map(|at| (2.0 * rng.f64() - 1.0) * [1.0, 4.0, 10.0, 110.0][at % 4]));
        numbers.extend(hard_cases.iter().map(|pair| pair[side]));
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

fn compile(functions: &[MapFn], element: Element, processor: &str) -> Compiled {
    let context = new_context();
    let module = Module::new(Location::unknown(&context));
    let module = Op::of_module(&context, &module);
    let main = Function::create(module, "main", module.location());
    let ty = TensorType::new(element, vec![Expr::dim("n")]);
    let inputs = ["a", "b"].map(|name| main.add_input(name, &ty, module.location()));
    let mut builder = Builder::new(main).unwrap();
    let result = |function: &MapFn| builder.map(*function, &inputs[..function.arity()]).unwrap();
    main.finish(&functions.iter().map(result).collect::<Vec<_>>());
    Compiled::new(module, &Weights::new(), processor).unwrap()
}

fn check_functions(element: Element, processors: &[&str]) {
    let gives_float = |function: &MapFn| function.accepts(element) && !function.is_comparison() && function.arity() < 3;
    let functions: Vec<_> = MapFn::iter().filter(gives_float).collect();
    let inputs = operands(element);
    let reference = |function: &MapFn| evaluate(&Kind::Map(*function), &inputs[..function.arity()], &DimValues::new());
    let expected: Vec<_> = functions.iter().map(|function| reference(function).unwrap()).collect();
    let mut faults = Vec::new();
    for processor in processors {
        let results = compile(&functions, element, processor).run(&inputs).unwrap();
        for ((&function, expected), actual) in functions.iter().zip(&expected).zip(&results) {
            // Either zero is the larger of the two.
            let is_defined = |&at: &usize| {
                !matches!(function, MapFn::Max | MapFn::Min) || inputs.iter().any(|x| x.f64_at(at) != 0.0)
            };
            let errors = (0..expected.count())
                .filter(is_defined)
                .map(|at| (error(function, inputs[0].f64_at(at), expected, actual, at), at));
            let (error, at) = errors.max().unwrap();
            let [a, b, wanted, found] = [&inputs[0], &inputs[1], expected, actual].map(|array| array.f64_at(at));
            let line =
                format!("{processor} {element} {function}: {error} ulp at ({a:e}, {b:e}): {found:e} for {wanted:e}");
            println!("{line}");
            let limit = allowed_error(function).min(if element.is_half() { 1 } else { u64::MAX });
            faults.extend((error > limit).then_some(line));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn single_precision() {
    check_functions(Element::F32, &host_cpus());
}

#[test]
fn double_precision() {
    check_functions(Element::F64, &host_cpus());
}

#[test]
fn half_precision() {
    check_functions(Element::F16, &host_cpus());
    check_functions(Element::BF16, &host_cpus());
}

#[test]
fn on_a_gpu() {
    in_child(Driver::any().environment(), || {
        for element in [Element::F32, Element::F64] {
            check_functions(element, &["sm_75"]);
        }
    });
}
