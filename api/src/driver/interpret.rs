//! `--interpret`: runs a function on the reference interpreter, with the files that `dynrun` reads and writes.

use std::path::{Path, PathBuf};

use dynopt_dialects::{Array, CallCustom, Diagnostic, Function, Result, Weights, interpret_calling};
use dynopt_lowering::interface;
use dynopt_runtime::{CustomOp, Tensor};
use dynopt_tensor_files::{StagedFile, read_inputs, result_names, summary};

use crate::custom;
use crate::weights::{to_array, to_tensor};

pub(super) enum Results {
    Saved(StagedFile),
    Summary(String),
}

pub(super) fn interpret(
    entries: &[Function<'_>],
    weights: &Weights,
    custom_ops: &[CustomOp],
    inputs: &[PathBuf],
    output: Option<&Path>,
) -> Result<Results> {
    let (function, manifest) = (entries[0], interface(entries)?);
    let arguments = arguments(entries, weights, inputs)?;
    let values = interpret_calling(function, weights, &arguments, &calling(custom_ops))?;
    let results: Vec<_> = manifest.results().map(|(index, _)| to_tensor(&values[index])).collect::<Result<_>>()?;
    match output {
        Some(path) => StagedFile::write(path, &result_names(&manifest, false), &results)
            .map(Results::Saved)
            .map_err(Diagnostic::error),
        None => Ok(Results::Summary(summary(&manifest, &results))),
    }
}

/// A value for each input of the first entry: from the files, or else its initial state.
pub(super) fn arguments(entries: &[Function<'_>], weights: &Weights, inputs: &[PathBuf]) -> Result<Vec<Array>> {
    let (function, manifest) = (entries[0], interface(entries)?);
    let given = read_inputs(inputs, &manifest).map_err(Diagnostic::error)?.tensors;
    let shapes =
        manifest.first_shapes(&given.iter().map(Tensor::shape).collect::<Vec<_>>()).map_err(Diagnostic::error)?;
    let (mut given, mut arguments) = (given.iter(), Vec::new());
    for (index, (input, mut shape)) in manifest.inputs.iter().zip(shapes).enumerate() {
        let argument = match function.input_attribute::<String>(index, Function::STATE) {
            Some(key) => weights.get(&key).cloned(),
            None if function.is_blank(index) => {
                if let Some(moved) = shape.get_mut(..=input.form.outer_axis) {
                    moved.rotate_right(1);
                }
                Some(to_array(&Tensor::zeros(input.element_type(), shape).map_err(Diagnostic::error)?))
            }
            None => given.next().map(to_array),
        };
        arguments.push(argument.expect("every input and every initial state has been found"));
    }
    Ok(arguments)
}

/// Has the interpreter call the functions of these ops.
pub(super) fn calling(ops: &[CustomOp]) -> Box<CallCustom<'_>> {
    Box::new(|op, custom, inputs, dims| custom::call(ops, op, custom, inputs, dims))
}
