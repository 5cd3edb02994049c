//! A program with a fault, and trials of excerpts from it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Instant;

use dynopt_dialects::ir::{Op, Printing, Value, new_context, print_module, verify_structure};
use dynopt_dialects::{Array, Diagnostic, DimValues, Function, Kind, Result, TensorType, Weights, trace, verify};
use dynopt_passes::{PassContext, infer_shapes};
use dynopt_runtime::contain_panic;
use dynopt_shapes::solve_dims;
use dynopt_tensor_files::StagedFile;
use melior::ir::{Location, Module};

use super::compare::NO_REFERENCE;
use super::excerpt::{Input, Original};
use super::oracle::{Oracle, Symptom, Trial};
use super::sample;
use crate::driver::interpret::calling;
use crate::driver::request::{Request, Search};
use crate::output::{Output, refuse_to_overwrite};
use crate::read::read_afresh;
use crate::reproducer::Replay;
use crate::source::Source;
use crate::weights::{ATTRIBUTE, StoredWeights, to_tensor};

const WITH_LOCATIONS: Printing = Printing { locations: true, generic: false };
const INPUTS: &str = "inputs.safetensors";

/// A program in which a fault has been seen.
pub(super) struct Case<'a, 'c> {
    pub oracle: Oracle<'a>,
    pub original: Original<'c>,
    weights: &'a Weights,
    /// Where trials find the weights.
    weights_file: Option<PathBuf>,
    /// The files of a trial.
    pub program: PathBuf,
    pub inputs: PathBuf,
    pub trial: Trial,
    pub symptom: Option<Symptom>,
    /// What the interpreter computed, so that an excerpt sees the numbers that its ops saw in the whole program.
    values: HashMap<Value<'c>, Array>,
    dims: DimValues,
}

/// Finds the fault in a source's program, and gives `work` the case.
pub(super) fn with_case(
    request: &Request,
    search: &Search,
    source: &Source,
    work: impl FnOnce(&mut Case<'_, '_>) -> Result<()>,
) -> Result<()> {
    request.status.set_stage(Some("looking for the fault"));
    let scratch = tempfile::tempdir().map_err(|error| Diagnostic::error(format!("cannot make a folder: {error}")))?;
    let program = scratch.path().join("trial.mlir");
    let context = new_context();
    let mut said = String::new();
    // Ops can be parted only where their sizes are known, but inference may be what fails, or hide the fault.
    for infers in [true, false] {
        let (opened, mut shared) = read_afresh(&context, source, &request.options)?;
        let (module, stored) = (opened.module(), &opened.stored);
        let function = Function::main(module)?;
        if function.rank().is_some() {
            return Err(Diagnostic::error(
                "this program is partitioned already: give the one that it was made from, and --ranks",
            ));
        }
        let protected = [source.file.as_ref(), stored.file.as_ref()].into_iter().flatten();
        let outputs = request
            .output
            .iter()
            .flat_map(|path| ["", "safetensors", INPUTS].map(|end| path.with_added_extension(end)));
        refuse_to_overwrite(protected.chain(&search.comparison.inputs), outputs)?;
        if infers && !matches!(contain_panic(|| infer_shapes(function, &mut shared)), Ok(Ok(()))) {
            continue;
        }
        if let Some(file) = stored.save(module, source.folder(), Some(&program), &mut shared)? {
            file.commit().map_err(Diagnostic::error)?;
        }
        let mut case = Case {
            oracle: Oracle::new(request, search, scratch.path()),
            original: Original::new(function)?,
            weights: &shared.weights,
            weights_file: module.get(ATTRIBUTE),
            program: program.clone(),
            inputs: scratch.path().join("inputs.safetensors"),
            trial: Trial::Compile,
            symptom: None,
            values: HashMap::new(),
            dims: sample::dims(function)?,
        };
        if case.find_fault(search, infers)? {
            return work(&mut case);
        }
        said = case.oracle.said();
    }
    let what = match search.test {
        Some(_) => "the test does not succeed on the whole program; it must exit with 0 where the fault shows",
        None => "there is no fault to look for: the program compiles, and agrees with the interpreter",
    };
    Err(search.test.iter().flat_map(|_| said.lines().take(10)).fold(Diagnostic::error(what), Diagnostic::with_note))
}

impl<'c> Case<'_, 'c> {
    fn find_fault(&mut self, search: &Search, is_inferred: bool) -> Result<bool> {
        let files = &search.comparison.inputs;
        for trial in self.oracle.trials() {
            self.trial = trial;
            if self.trial == Trial::Compare && !is_inferred {
                break;
            }
            if is_inferred && (self.trial == Trial::Compare || (search.test.is_some() && !files.is_empty())) {
                self.record(files)?;
            }
            let start = Instant::now();
            self.symptom = self.try_ops(&self.original.ops.clone())?;
            if self.symptom.is_some() {
                self.oracle.expect_runs_like(start.elapsed());
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn record(&mut self, files: &[PathBuf]) -> Result<()> {
        let function = self.original.function;
        let inputs = sample::inputs(function, self.weights, files)?;
        let outcome;
        (self.values, outcome) =
            trace(function, self.weights, &inputs, &calling(&self.oracle.request.options.custom_ops))?;
        if self.trial == Trial::Compare {
            outcome.map_err(|error| Diagnostic { message: format!("{NO_REFERENCE}: {}", error.message), ..error })?;
        }
        let sizes = |value: &Value<'c>, array: &Array| value.shape().into_iter().zip(array.shape().to_vec());
        let given = function.inputs().into_iter().zip(&inputs).flat_map(|(value, array)| sizes(&value, array));
        self.dims
            .extend(solve_dims(&given.map(|(size, it)| (size, it as i64)).collect::<Vec<_>>()).unwrap_or_default());
        for (value, array) in &self.values {
            self.dims.extend(sizes(value, array).filter_map(|(size, it)| Some((size.as_dim()?.to_owned(), it as i64))));
            for user in value.users() {
                if let Some(Kind::Item { dim, .. }) = user.kind() {
                    self.dims.insert(dim, array.i64_at(0));
                }
            }
        }
        Ok(())
    }

    /// An excerpt that is not valid shows nothing.
    pub fn try_ops(&mut self, ops: &[Op<'c>]) -> Result<Option<Symptom>> {
        let built = self.with_excerpt(ops, |module, inputs| {
            self.weights_file.iter().for_each(|file| module.set(ATTRIBUTE, file));
            Ok((print_module(module, WITH_LOCATIONS)?, inputs))
        });
        let Ok((text, inputs)) = built else { return Ok(None) };
        let failed = |error: String| Diagnostic::error(format!("cannot write a trial's files: {error}"));
        std::fs::write(&self.program, text).map_err(|error| failed(error.to_string()))?;
        let _ = std::fs::remove_file(&self.inputs);
        if let Some(file) = stage(&self.inputs, inputs)? {
            file.commit().map_err(|error| failed(error.to_string()))?;
        }
        self.oracle.run(&self.trial, &self.program, &self.inputs, &[])
    }

    /// Gives `work` a valid excerpt, and its inputs by name if the trial runs it.
    fn with_excerpt<T>(&self, ops: &[Op<'c>], work: impl FnOnce(Op<'_>, Option<Named>) -> Result<T>) -> Result<T> {
        let context = self.original.function.op().context();
        let owner = Module::new(Location::unknown(context));
        let module = Op::of_module(context, &owner);
        let inputs = self.original.excerpt(ops, module)?;
        verify_structure(module).and_then(|()| verify(module))?;
        let value = |(seed, Input { name, value, original }): (u64, Input<'_>)| {
            let recorded = original.and_then(|original| self.values.get(&original).cloned());
            let made_up = || sample::array(&TensorType::from_mlir(value.mlir_type())?, &self.dims, seed);
            Ok((name, recorded.map_or_else(made_up, Ok)?))
        };
        let named = || (0..).zip(inputs).map(value).collect::<Result<_>>();
        match self.trial {
            Trial::Passes | Trial::Compile => work(module, None),
            Trial::Compare => work(module, Some(named()?)),
            Trial::Command(_) => work(module, named().ok()),
        }
    }

    /// Writes the excerpt as a reproducer, with its weights and inputs beside it.
    pub fn save(&self, ops: &[Op<'c>], path: &Path) -> Result<()> {
        self.with_excerpt(ops, |module, inputs| {
            let mut output = Output::new(Some(path.to_owned()));
            let mut shared = PassContext { weights: self.weights.clone(), ..PassContext::default() };
            output.accompany(StoredWeights::default().save(module, Path::new(""), Some(path), &mut shared)?);
            let inputs_file = path.with_added_extension(INPUTS);
            output.accompany(stage(&inputs_file, inputs)?);
            let replay = Replay { flags: self.oracle.flags(&self.trial, &inputs_file).0, input: None };
            output.put((replay.header()? + &print_module(module, WITH_LOCATIONS)?).as_bytes())?;
            output.commit().map(drop)
        })
    }
}

type Named = Vec<(String, Array)>;

fn stage(path: &Path, arrays: Option<Named>) -> Result<Option<StagedFile>> {
    let Some(arrays) = arrays else { return Ok(None) };
    let tensors: Vec<_> = arrays.iter().map(|(_, array)| to_tensor(array)).collect::<Result<_>>()?;
    let names: Vec<_> = arrays.into_iter().map(|(name, _)| name).collect();
    StagedFile::write(path, &names, &tensors).map(Some).map_err(Diagnostic::error)
}
