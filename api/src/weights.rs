//! Keeps IR together with its weights, through the module attribute `dyn.weights`.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Diagnostic, Fault, Function, Opcode, Result, TensorType, Weights};
use dynopt_lowering::{WEIGHT_ORDER, element, element_type};
use dynopt_passes::PassContext;
use dynopt_runtime::Tensor;
use dynopt_tensor_files::StagedFile;

use crate::source::is_descriptor;

pub(crate) const ATTRIBUTE: &str = "dyn.weights";

pub(crate) fn is_lowered(module: Op<'_>) -> bool {
    module.has(WEIGHT_ORDER) && Function::all(module).is_empty()
}

/// The file that a module's weights came from, and what it held.
#[derive(Default)]
pub(crate) struct StoredWeights {
    pub file: Option<PathBuf>,
    /// Views of the mapped file.
    arrays: Option<Weights>,
}

/// Each weight's key, with a value that stands for it unless the module is lowered.
fn uses(module: Op<'_>) -> Vec<(String, Option<Value<'_>>)> {
    let lowered: Vec<String> = module.get(WEIGHT_ORDER).unwrap_or_default();
    let mut uses: Vec<_> = lowered.into_iter().map(|key| (key, None)).collect();
    for function in Function::all(module) {
        let inputs = function.inputs().into_iter().enumerate();
        uses.extend(
            inputs.filter_map(|(index, input)| Some((function.input_attribute(index, Function::STATE)?, Some(input)))),
        );
        let ops = function.op().descendants().into_iter().filter(|op| op.is(Opcode::Weight));
        uses.extend(ops.filter_map(|op| Some((op.get("key")?, Some(op.result())))));
    }
    uses
}

pub(crate) fn used_keys(module: Op<'_>) -> BTreeSet<String> {
    uses(module).into_iter().map(|(key, _)| key).collect()
}

/// The path is absolute, so that the IR may be saved anywhere.
pub(crate) fn refer_to(module: Op<'_>, file: &Path) {
    match std::path::absolute(file).ok().filter(|_| !uses(module).is_empty()) {
        Some(path) => module.set(ATTRIBUTE, &path),
        None => module.unset(ATTRIBUTE),
    }
}

impl StoredWeights {
    /// Finds the file without reading it. `folder` holds the IR.
    pub fn locate(module: Op<'_>, folder: &Path, shared: &mut PassContext) -> Result<Self> {
        if !module.has(ATTRIBUTE) {
            return Ok(Self::default());
        }
        let not_a_path = || Diagnostic::error(format!("{ATTRIBUTE} must be a path in quotes")).at(module.location());
        let mut file = folder.join(module.get::<PathBuf>(ATTRIBUTE).ok_or_else(not_a_path)?);
        let beside = folder.join(file.file_name().unwrap_or_default());
        if !file.exists() && beside.is_file() {
            let message = format!("{} is gone, so the weights are taken from {}", file.display(), beside.display());
            shared.diagnostics.push(Diagnostic::warning(message).at(module.location()));
            file = beside;
        }
        Ok(Self { file: Some(file), arrays: Some(shared.weights.clone()).filter(|imported| !imported.is_empty()) })
    }

    /// Reads the file, if there is one, and checks it against the IR. `are_needed` makes it an error to have none.
    /// Those that are `given` take the place of the file's.
    pub fn load(&mut self, module: Op<'_>, given: &Weights, shared: &mut PassContext, are_needed: bool) -> Result<()> {
        let used = used_keys(module);
        for key in given.keys().filter(|&key| !used.contains(key)) {
            shared
                .diagnostics
                .push(Diagnostic::warning(format!("weight {key} is given, but the program does not use it")));
        }
        self.read(module, given, &mut shared.weights, are_needed).map_err(|error| error.due_to(Fault::Weights))
    }

    fn read(&mut self, module: Op<'_>, given: &Weights, weights: &mut Weights, are_needed: bool) -> Result<()> {
        let uses = uses(module);
        let is_any_missing = uses.iter().any(|(key, _)| !given.contains_key(key));
        if let Some(file) = self.file.as_deref().filter(|_| self.arrays.is_none() && is_any_missing) {
            if !file.is_file() {
                let message = format!("the weights are in {}, but there is no such file", file.display());
                return Err(Diagnostic::error(message).at(module.location()));
            }
            *weights = dynopt_import::load_weights(file).map_err(|error| error.at(module.location()))?;
            self.arrays = Some(weights.clone());
        }
        weights.extend(given.clone());
        for (key, value) in uses {
            let Some(value) = value else { continue };
            let written = TensorType::from_mlir(value.mlir_type())?;
            let error = match (weights.get(&key).map(TensorType::of_array), &self.file) {
                (Some(stored), _) if stored == written => continue,
                (Some(stored), _) => {
                    Diagnostic::error(format!("weight {key} is stored as {stored}, but used as {written}"))
                }
                (None, Some(file)) => Diagnostic::error(format!("{} has no weight called {key}", file.display())),
                (None, None) if !are_needed => continue,
                (None, None) => Diagnostic::error(format!("nothing says where weight {key} is"))
                    .with_note(format!("write module attributes {{{ATTRIBUTE} = \"FILE.safetensors\"}}")),
            };
            return Err(error.at(value.location()));
        }
        Ok(())
    }

    /// Prepares the module to be written to `output`, or to standard output. Returns the new file that it refers to,
    /// if passes have made weights that the old one lacks.
    pub fn save(
        &self,
        module: Op<'_>,
        folder: &Path,
        output: Option<&Path>,
        shared: &mut PassContext,
    ) -> Result<Option<StagedFile>> {
        let uses = uses(module);
        let used: BTreeMap<&str, &Array> =
            uses.iter().filter_map(|(key, _)| Some((key.as_str(), shared.weights.get(key)?))).collect();
        let output = output.filter(|path| !is_descriptor(path) && (path.is_file() || !path.exists()));
        if used.iter().all(|(key, array)| self.holds(key, array)) {
            let new_folder = output.and_then(Path::parent).unwrap_or(Path::new(""));
            let real = |folder: &Path| Path::new(".").join(folder).canonicalize().ok();
            if let Some(file) = self.file.as_deref().filter(|_| real(folder) != real(new_folder)) {
                refer_to(module, file);
            }
            return Ok(None);
        }
        let Some(name) = output.and_then(Path::file_name) else {
            module.unset(ATTRIBUTE);
            let warning = Diagnostic::warning("this IR has weights that are in no file");
            shared.diagnostics.push(warning.with_note("write it to a file with -o, and they are saved beside it"));
            return Ok(None);
        };
        let name = Path::new(name).with_added_extension("safetensors");
        module.set(ATTRIBUTE, &name);
        let keys: Vec<_> = used.keys().map(|&key| key.to_owned()).collect();
        let tensors: Vec<_> = used.into_values().map(to_tensor).collect::<Result<_>>()?;
        let path = output.unwrap_or(Path::new("")).with_file_name(name);
        StagedFile::write(&path, &keys, &tensors).map(Some).map_err(Diagnostic::error)
    }

    fn holds(&self, key: &str, array: &Array) -> bool {
        let stored = self.arrays.as_ref().and_then(|arrays| arrays.get(key));
        let is_same = |stored: &Array| std::ptr::eq(stored.bytes(), array.bytes());
        stored.is_some_and(|stored| TensorType::of_array(stored) == TensorType::of_array(array) && is_same(stored))
    }
}

/// Replaces each `dyn.weight` by an input that is named after its key.
pub(crate) fn make_inputs(function: Function<'_>) {
    let mut inputs = HashMap::new();
    let is_outside_group = |op: &Op<'_>| op.block().is_some_and(|block| !block.parent().is(Opcode::Group));
    for op in function.op().descendants().into_iter().filter(|op| op.is(Opcode::Weight)).filter(is_outside_group) {
        let (key, ty) = (op.get::<String>("key").unwrap_or_default(), op.result().ty());
        let input = inputs.entry((key, ty)).or_insert_with_key(|(key, ty)| function.add_input(key, ty, op.location()));
        op.result().replace_uses_with(*input);
        op.erase();
    }
    function.update_signature();
}

pub(crate) fn to_array(tensor: &Tensor) -> Array {
    Array::new(element(tensor.element_type()), tensor.shape().to_vec(), tensor.bytes().to_vec())
}

pub(crate) fn to_tensor(array: &Array) -> Result<Tensor> {
    Tensor::from_bytes(element_type(array.element()), array.shape().to_vec(), array.bytes()).map_err(Diagnostic::error)
}
