//! `--interpret`: runs a function on the reference interpreter, with the files that `dynrun` reads and writes.

use std::path::{Path, PathBuf};

use dynopt_dialects::{Array, CallCustom, Diagnostic, Function, Result, Scope, Weights, interpret_calling};
use dynopt_lowering::dtype;
use dynopt_runtime::manifest::{Dim, Input, Output};
use dynopt_runtime::{CustomOp, Manifest};
use dynopt_tensor_files::{StagedFile, read_inputs, result_names, summary};

use crate::custom;
use crate::weights::to_tensor;

pub(super) enum Results {
    Saved(StagedFile),
    Summary(String),
}

pub(super) fn interpret(
    function: Function<'_>,
    weights: &Weights,
    custom_ops: &[CustomOp],
    inputs: &[PathBuf],
    output: Option<&Path>,
) -> Result<Results> {
    let manifest = interface(function)?;
    let arguments = arguments(function, weights, inputs)?;
    let values = interpret_calling(function, weights, &arguments, &calling(custom_ops))?;
    let results: Vec<_> = manifest.results().map(|(index, _)| to_tensor(&values[index])).collect::<Result<_>>()?;
    match output {
        Some(path) => StagedFile::write(path, &result_names(&manifest, false), &results)
            .map(Results::Saved)
            .map_err(Diagnostic::error),
        None => Ok(Results::Summary(summary(&manifest, &results))),
    }
}

/// A value for each input of the function: from the files, or else its initial state.
pub(super) fn arguments(function: Function<'_>, weights: &Weights, inputs: &[PathBuf]) -> Result<Vec<Array>> {
    let mut given = read_inputs(inputs, &interface(function)?).map_err(Diagnostic::error)?.tensors.into_iter();
    let mut arguments = Vec::new();
    for (index, input) in function.inputs().into_iter().enumerate() {
        let argument = match function.input_attribute::<String>(index, Function::STATE) {
            Some(key) => weights.get(&key).cloned(),
            None => {
                given.next().map(|tensor| Array::new(input.element(), tensor.shape().to_vec(), tensor.bytes().to_vec()))
            }
        };
        arguments.push(argument.expect("every input and every initial state has been found"));
    }
    Ok(arguments)
}

/// Has the interpreter call the functions of these ops.
pub(super) fn calling(ops: &[CustomOp]) -> Box<CallCustom<'_>> {
    Box::new(|op, custom, inputs, dims| custom::call(ops, op, custom, inputs, dims))
}

/// As much of a manifest as it takes to read inputs and name results.
fn interface(function: Function<'_>) -> Result<Manifest> {
    let entry = Scope::at_entry(function)?;
    let dim = |name: String| Dim { constraint: entry.declared(&name), data_dependent: !entry.is_bound(&name), name };
    let mut manifest = Manifest {
        dims: function.dims()?.into_keys().map(dim).collect(),
        assumptions: function.assumptions()?,
        ..Manifest::default()
    };
    for (index, input) in function.inputs().into_iter().enumerate() {
        let state = function.input_attribute::<String>(index, Function::STATE).map(|_| 0);
        manifest.inputs.push(Input {
            name: function.input_name(index),
            dtype: dtype(input.element()),
            shape: input.shape(),
            state,
            default: function.input_default(index),
        });
    }
    for (index, result) in function.results().into_iter().enumerate() {
        manifest.outputs.push(Output {
            name: function.result_attribute(index, Function::NAME).unwrap_or_default(),
            dtype: dtype(result.element()),
            shape: result.shape(),
            updates: function.result_attribute::<i64>(index, Function::UPDATES).map(|input| input as usize),
        });
    }
    Ok(manifest)
}
