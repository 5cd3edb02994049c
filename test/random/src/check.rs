//! Compares a subject with the interpreter on one program, and shrinks a program on which they differ.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{Array, Function, Interpreted, interpret, interpret_as, verify};
use dynopt_passes::manager::FunctionPass;
use dynopt_passes::{self as passes, PassContext};
use melior::ir::{Location, Module};

use crate::bounds::{Bounded, OnTensorCores};
use crate::compiled::{Compiled, Fallible};
use crate::elsewhere::Elsewhere;
use crate::generate::{Generated, Recipe, generate};
use crate::plans;

/// The passes from `dyn` to simpler `dyn`, in the order of a compile.
pub const GRAPH_PASSES: [(&str, FunctionPass); 8] = [
    ("widen-halves", passes::widen_halves),
    ("simplify", passes::simplify),
    ("fold-constants", passes::fold_constants),
    ("match-attention", passes::match_attention),
    ("narrow-rows", passes::narrow_rows),
    ("remove-padding", passes::remove_padding),
    ("expand-conv", passes::expand_conv),
    ("sink-transposes", passes::sink_transposes),
];

/// What is compared with the interpreter.
#[derive(Clone, Copy, Debug)]
pub enum Subject<'a> {
    /// The interpreter, after these passes.
    Passes(&'a [(&'a str, FunctionPass)]),
    /// The interpreter, on the ranks of the plan with this seed.
    Partitioned(u64),
    /// Code for this CPU or GPU.
    Compiled(&'a str),
    /// Code for this CPU, which a command runs in place of `dynrun`.
    Elsewhere(&'a str, &'a Path),
}

impl fmt::Display for Subject<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passes(passes) => f.write_str(&passes.iter().map(|pass| pass.0).collect::<Vec<_>>().join(", ")),
            Self::Partitioned(seed) => write!(f, "plan {seed}"),
            Self::Compiled(cpu) | Self::Elsewhere(cpu, _) => write!(f, "code for {cpu}"),
        }
    }
}

/// How many elements the results had, and how many of them could be checked.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    pub elements: usize,
    pub checked: usize,
}

/// Calls `action` with a new module that holds the recipe's program.
pub fn with_program<T>(recipe: Recipe, action: impl for<'c> FnOnce(Op<'c>, Generated<'c>) -> T) -> T {
    let context = new_context();
    let module = Module::new(Location::unknown(&context));
    let module = Op::of_module(&context, &module);
    action(module, generate(recipe, module))
}

/// An error is a report with the smallest failing part of the program.
pub fn check(recipe: Recipe, subjects: &[Subject<'_>], coverage: &mut Coverage) -> Result<(), String> {
    let expected =
        expected_results(recipe, subjects).map_err(|error| report(recipe, "the interpreter", &error.to_string()))?;
    for result in expected.iter().flatten() {
        coverage.elements += result.array().count();
        coverage.checked += result.known_count();
    }
    subjects.iter().try_for_each(|&subject| match fault(recipe, subject, &expected) {
        Some(message) => Err(shrunk_report(recipe, subject, message)),
        None => Ok(()),
    })
}

/// The results of each trial.
fn expected_results(recipe: Recipe, subjects: &[Subject<'_>]) -> Fallible<Vec<Vec<Bounded>>> {
    let is_recent_gpu = |name: &str| name.starts_with("sm_") && name != "sm_75";
    let has_tensor_cores =
        subjects.iter().all(|subject| matches!(subject, Subject::Compiled(name) if is_recent_gpu(name)));
    with_program(recipe, |module, program| {
        verify(module)?;
        let results = |inputs: &[Array]| {
            if !has_tensor_cores {
                let inputs: Vec<_> = inputs.iter().cloned().map(Bounded::from).collect();
                return Ok(interpret_as(program.function, &program.weights, &inputs)?);
            }
            let inputs: Vec<_> = inputs.iter().cloned().map(OnTensorCores::from).collect();
            Ok(interpret_as(program.function, &program.weights, &inputs)?.into_iter().map(|result| result.0).collect())
        };
        program.trials.iter().map(|trial| results(&trial.inputs)).collect()
    })
}

fn fault(recipe: Recipe, subject: Subject<'_>, expected: &[Vec<Bounded>]) -> Option<String> {
    let run = || with_program(recipe, |module, program| compare(module, program, subject, expected));
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|_| Err("it panics".into())).err().map(|error| error.to_string())
}

type Runner<'r> = Box<dyn FnMut(&[Array]) -> Fallible<Vec<Array>> + 'r>;

fn compare<'c>(
    module: Op<'c>,
    program: Generated<'c>,
    subject: Subject<'_>,
    expected: &[Vec<Bounded>],
) -> Fallible<()> {
    let Generated { function, weights, trials } = program;
    let mut run: Runner<'c> = match subject {
        Subject::Passes(passes) => {
            let mut context = PassContext { weights, ..PassContext::default() };
            passes.iter().try_for_each(|(_, pass)| pass(function, &mut context))?;
            verify(module)?;
            Box::new(move |inputs| Ok(interpret(function, &context.weights, inputs)?))
        }
        Subject::Partitioned(seed) => {
            let mut context = PassContext { weights, ..PassContext::default() };
            plans::partition(module, &mut context, seed)?;
            Box::new(move |inputs| Ok(interpret(Function::main(module)?, &context.weights, inputs)?))
        }
        Subject::Compiled(cpu) => {
            let mut compiled = Compiled::new(module, &weights, cpu)?;
            Box::new(move |inputs| compiled.run(inputs))
        }
        Subject::Elsewhere(cpu, dynrun) => {
            let compiled = Elsewhere::new(module, &weights, cpu, dynrun)?;
            Box::new(move |inputs| compiled.run(inputs))
        }
    };
    for (trial, expected) in trials.iter().zip(expected) {
        let at_sizes = |message: String| format!("at {:?}: {message}", trial.dims);
        let results = run(&trial.inputs).map_err(|error| at_sizes(error.to_string()))?;
        if results.len() != expected.len() {
            return Err(at_sizes(format!("there are {} results, not {}", results.len(), expected.len())).into());
        }
        for (number, (result, expected)) in results.iter().zip(expected).enumerate() {
            if let Some(difference) = expected.difference(result) {
                return Err(at_sizes(format!("result {number}: {difference}")).into());
            }
        }
    }
    Ok(())
}

fn shrunk_report(recipe: Recipe, subject: Subject<'_>, message: String) -> String {
    let failing = |recipe| Some((recipe, fault(recipe, subject, &expected_results(recipe, &[subject]).ok()?)?));
    let shortest = (1..recipe.steps).find_map(|steps| failing(Recipe { steps, ..recipe })).unwrap_or((recipe, message));
    let results = with_program(shortest.0, |_, program| program.function.results().len());
    let narrowest = (0..results).rev().find_map(|number| failing(Recipe { only_result: Some(number), ..shortest.0 }));
    let (recipe, message) = narrowest.unwrap_or(shortest);
    report(recipe, subject, &message)
}

fn report(recipe: Recipe, subject: impl fmt::Display, message: &str) -> String {
    let text = with_program(recipe, |module, _| module.to_melior().to_string());
    format!("// {recipe:?}\n// {subject}: {}\n{text}", message.replace('\n', "\n// "))
}
