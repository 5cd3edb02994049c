//! `--compare`: the compiled program against the interpreter, which runs the program as it was before any pass.

use std::num::NonZeroUsize;

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{Array, Diagnostic, Function, Kind, Result, Weights, evaluate, interpret_calling};
use dynopt_passes::infer_shapes;
use dynopt_runtime::{Program, Session, Tensor};

use super::sample;
use crate::driver::interpret::calling;
use crate::driver::request::Comparison;
use crate::options::Options;
use crate::read::read_afresh;
use crate::source::Source;
use crate::weights::to_tensor;

/// The reducer takes all such errors for one fault, so their details are notes.
const DIFFERS: &str = "the compiled program differs from the interpreter";
pub(super) const NO_REFERENCE: &str = "the interpreter fails, so there is nothing to compare with";
const TOLERANCE: f64 = 1e-3;
/// For a program that rounds to f16 or bf16 anywhere.
const HALF_TOLERANCE: f64 = 5e-2;

pub(in crate::driver) enum Subject<'a> {
    Artifact(Vec<u8>),
    /// The first of several ranks. Their code would need a process each, so their optimised IR is interpreted.
    Ranks(Function<'a>, &'a Weights),
}

/// Gives a line that says what agreed.
pub(in crate::driver) fn compare(
    subject: Subject<'_>,
    source: &Source,
    options: &Options,
    how: &Comparison,
) -> Result<String> {
    let context = new_context();
    let (program, mut shared) = read_afresh(&context, source, options)?;
    let function = Function::main(program.module())?;
    infer_shapes(function, &mut shared)?;
    let inputs = sample::inputs(function, &shared.weights, &how.inputs)?;
    let expected = interpret_calling(function, &shared.weights, &inputs, &calling(&options.custom_ops))
        .map_err(|error| Diagnostic { message: format!("{NO_REFERENCE}: {}", error.message), ..error })?;

    let inputs = for_users(function, inputs, Some)?;
    let expected = for_users(function, expected, |result| function.updated_input(result))?;

    let actual = match subject {
        Subject::Artifact(bytes) => run(&bytes, options, &inputs)?,
        Subject::Ranks(first, weights) => {
            let stored = |(input, array)| with_axis_moved(array, first.outer_axis(input), <[usize]>::rotate_right);
            let inputs = inputs.into_iter().enumerate().map(stored).collect::<Result<Vec<_>>>()?;
            let results =
                interpret_calling(first, weights, &inputs, &calling(&options.custom_ops)).map_err(only_it_fails)?;
            let results = for_users(first, results, |result| first.updated_input(result))?;
            results.iter().enumerate().map(|(index, result)| Ok((index, to_tensor(result)?))).collect::<Result<_>>()?
        }
    };
    if actual.len() != expected.len() {
        return Err(Diagnostic::error(DIFFERS).with_note(format!(
            "it has {} results, not {}",
            actual.len(),
            expected.len()
        )));
    }
    let has_halves =
        function.op().descendants().into_iter().flat_map(Op::results).any(|value| value.element().is_half());
    let tolerance = how.tolerance.unwrap_or(if has_halves { HALF_TOLERANCE } else { TOLERANCE });
    for (index, tensor) in &actual {
        if let Some(difference) = difference(&expected[*index], tensor, tolerance) {
            let error = Diagnostic::error(DIFFERS).with_note(format!("result {index}: {difference}"));
            return Err(error.at(function.results()[*index].location()));
        }
    }
    Ok(format!("the compiled program agrees with the interpreter on {} result(s)\n", actual.len()))
}

/// Gives each value of a state the axes that users see. `input_of` says which input a value belongs to.
fn for_users(
    function: Function<'_>,
    values: Vec<Array>,
    input_of: impl Fn(usize) -> Option<usize>,
) -> Result<Vec<Array>> {
    let outer_axis = |number| input_of(number).map_or(0, |input| function.outer_axis(input));
    let turn = |(number, value)| with_axis_moved(value, outer_axis(number), <[usize]>::rotate_left);
    values.into_iter().enumerate().map(turn).collect()
}

fn with_axis_moved(array: Array, outer_axis: usize, rotate: fn(&mut [usize], usize)) -> Result<Array> {
    if outer_axis == 0 {
        return Ok(array);
    }
    let mut order: Vec<_> = (0..array.shape().len()).collect();
    rotate(&mut order[..=outer_axis], 1);
    evaluate(&Kind::Transpose(order), &[array], &Default::default())
}

/// Each result and new state, with its position among the function's results.
fn run(artifact: &[u8], options: &Options, inputs: &[Array]) -> Result<Vec<(usize, Tensor)>> {
    let program = Program::from_bytes(artifact).map_err(Diagnostic::error)?.with_custom_ops(&options.custom_ops);
    let manifest = program.manifest();
    let given = inputs.iter().zip(&manifest.inputs).filter(|(_, input)| input.state.is_none());
    let given: Vec<_> = given.map(|(array, _)| to_tensor(array)).collect::<Result<_>>()?;
    let threads = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    let mut session = Session::new(&program, threads).map_err(Diagnostic::error)?;
    for (value, input) in inputs.iter().zip(&manifest.inputs).filter(|(_, input)| input.state.is_some()) {
        session.set_state(&input.name, &to_tensor(value)?).map_err(Diagnostic::error)?;
    }
    let results = session.run(&given).map_err(only_it_fails)?;

    let mut actual: Vec<_> = manifest.results().map(|(index, _)| index).zip(results).collect();
    for (index, output) in manifest.outputs.iter().enumerate() {
        if let Some(input) = output.updates.map(|input| &manifest.inputs[input]).filter(|input| input.state.is_some()) {
            actual.extend(session.state(&input.name).map_err(Diagnostic::error)?.map(|state| (index, state)));
        }
    }
    Ok(actual)
}

fn only_it_fails(error: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::error(format!("only the compiled program fails: {error}"))
}

fn difference(expected: &Array, actual: &Tensor, tolerance: f64) -> Option<String> {
    if expected.shape() != actual.shape() || dynopt_lowering::element_type(expected.element()) != actual.element_type()
    {
        let (shape, element) = (expected.shape(), expected.element());
        return Some(format!("it is {}{:?}, not {element}{shape:?}", actual.element_type(), actual.shape()));
    }
    let actual = Array::new(expected.element(), expected.shape().to_vec(), actual.bytes().to_vec());
    let typical = typical_size(expected);
    let agrees = |&position: &usize| {
        let (wanted, found) = (expected.f64_at(position), actual.f64_at(position));
        let is_close = wanted.is_finite() && (wanted - found).abs() <= tolerance * (wanted.abs() + typical);
        expected.bits_at(position) == actual.bits_at(position)
            || (expected.element().is_float() && (is_close || (wanted.is_nan() && found.is_nan())))
    };
    let mut wrong = (0..expected.count()).filter(|position| !agrees(position));
    let first = wrong.next()?;
    Some(format!(
        "{} of {} elements are wrong; element {first} is {}, not {}",
        wrong.count() + 1,
        expected.count(),
        actual.f64_at(first),
        expected.f64_at(first)
    ))
}

/// The scale of the rounding error in an element that has cancelled. A median is not swayed by a mask's huge values.
fn typical_size(array: &Array) -> f64 {
    let mut sizes: Vec<_> =
        (0..array.count()).map(|at| array.f64_at(at).abs()).filter(|size| size.is_normal()).collect();
    let middle = sizes.len() / 2;
    if sizes.is_empty() { 0.0 } else { *sizes.select_nth_unstable_by(middle, f64::total_cmp).1 }
}
