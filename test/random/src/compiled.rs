//! Compiles a module and runs it, as a user would.

use std::error::Error;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Array, Element, Weights};
use dynopt_runtime::{DType, Program, Session, Tensor};
use safetensors::Dtype;
use safetensors::tensor::TensorView;

use crate::generate::state::{ON_PURPOSE, SUCCEEDS};
use crate::guarded::Guarded;

pub type Fallible<T> = Result<T, Box<dyn Error>>;

const THREADS: NonZeroUsize = NonZeroUsize::new(2).expect("it is not zero");

/// Each element type as the weights file names it.
const TYPES: [(Element, Dtype); 13] = [
    (Element::Bool, Dtype::BOOL),
    (Element::U8, Dtype::U8),
    (Element::U16, Dtype::U16),
    (Element::U32, Dtype::U32),
    (Element::U64, Dtype::U64),
    (Element::I8, Dtype::I8),
    (Element::I16, Dtype::I16),
    (Element::I32, Dtype::I32),
    (Element::I64, Dtype::I64),
    (Element::F16, Dtype::F16),
    (Element::BF16, Dtype::BF16),
    (Element::F32, Dtype::F32),
    (Element::F64, Dtype::F64),
];

fn name_of(element: Element) -> Dtype {
    TYPES.into_iter().find(|names| names.0 == element).expect("every element type is listed").1
}

pub fn element_stored_as(dtype: Dtype) -> Element {
    TYPES.into_iter().find(|names| names.1 == dtype).expect("every stored type is listed").0
}

pub fn write_arrays<'a>(file: &Path, arrays: impl IntoIterator<Item = (&'a String, &'a Array)>) -> Fallible<()> {
    let mut views = Vec::new();
    for (key, array) in arrays {
        views.push((key, TensorView::new(name_of(array.element()), array.shape().to_vec(), array.bytes())?));
    }
    Ok(std::fs::write(file, safetensors::serialize(views, None)?)?)
}

/// One CPU name for each vector width that this machine can run.
pub fn host_cpus() -> Vec<&'static str> {
    #[cfg(target_arch = "x86_64")]
    let older = [("x86-64-v3", is_x86_feature_detected!("avx2")), ("x86-64-v2", is_x86_feature_detected!("sse4.2"))];
    #[cfg(not(target_arch = "x86_64"))]
    let older: [(&str, bool); 0] = [];
    ["native"].into_iter().chain(older.into_iter().filter_map(|(cpu, runs)| runs.then_some(cpu))).collect()
}

/// Writes `program.mlir` and its weights into a folder. Returns the path of the program.
pub fn save(module: Op<'_>, weights: &Weights, folder: &Path) -> Fallible<PathBuf> {
    const WEIGHTS_FILE: &str = "weights.safetensors";
    write_arrays(&folder.join(WEIGHTS_FILE), weights)?;
    module.set("dyn.weights", &WEIGHTS_FILE.to_owned());
    let path = folder.join("program.mlir");
    std::fs::write(&path, module.to_melior().to_string())?;
    Ok(path)
}

/// Returns the path of the artifact. `processor` names a CPU, or a GPU such as `sm_80`.
pub fn compile_into(folder: &Path, module: Op<'_>, weights: &Weights, processor: &str) -> Fallible<PathBuf> {
    let options = dynopt::Options::default();
    let options = if processor.starts_with("sm_") { options.target(processor) } else { options.cpu(processor) };
    let artifact = folder.join("program.dynx");
    dynopt::compile(save(module, weights, folder)?, &artifact, &options)?;
    Ok(artifact)
}

pub struct Compiled(Session);

impl Compiled {
    pub fn new(module: Op<'_>, weights: &Weights, processor: &str) -> Fallible<Self> {
        let folder = tempfile::tempdir()?;
        let artifact = compile_into(folder.path(), module, weights, processor)?;
        Ok(Self(Session::new(&Program::load(artifact)?, THREADS)?))
    }

    /// As for the interpreter, state is among the inputs, and its next values are the last results.
    pub fn run(&mut self, inputs: &[Array]) -> Fallible<Vec<Array>> {
        let tensor = |array: &Array| {
            Tensor::from_bytes(dynopt_lowering::element_type(array.element()), array.shape().to_vec(), array.bytes())
        };
        let array = |tensor: Tensor| {
            let element = dynopt_lowering::element(tensor.element_type());
            Array::new(element, tensor.shape().to_vec(), tensor.bytes().to_vec())
        };
        let (program, session) = (self.0.program().clone(), &mut self.0);
        let (manifest, mut given, mut states) = (program.manifest(), Vec::new(), Vec::new());
        for (input, value) in manifest.inputs.iter().zip(inputs) {
            match input.state {
                Some(_) => states.push((&input.name, tensor(value)?)),
                None => given.push(tensor(value)?),
            }
        }
        states.iter().try_for_each(|(name, value)| session.set_state(name, value))?;
        if manifest.inputs.last().is_some_and(|last| last.name == SUCCEEDS) {
            let flag = Tensor::zeros(DType::Bool, Vec::new())?;
            match session.run(&given[..given.len() - 1].iter().chain([&flag]).collect::<Vec<_>>()) {
                Err(error) if error.to_string().contains(ON_PURPOSE) => {}
                other => return Err(format!("a call that was to fail gave {other:?}").into()),
            }
            for (name, value) in &states {
                if session.state(name)?.as_ref() != Some(value) {
                    return Err(format!("a failed call has changed {name}").into());
                }
            }
        }
        let guarded = given.into_iter().map(Guarded::new).collect::<Result<Vec<_>, _>>()?;
        let mut results =
            session.run(&guarded.iter().map(|it| it.input_of(&program)).collect::<Result<Vec<_>, _>>()?)?;
        for input in manifest.outputs.iter().filter_map(|output| output.updates) {
            results.extend(session.state(&manifest.inputs[input].name)?);
        }
        Ok(results.into_iter().map(array).collect())
    }
}
