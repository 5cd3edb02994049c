//! Runs compiled code through a command that stands for `dynrun`, such as one under an emulator.

use std::path::{Path, PathBuf};
use std::process::Command;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Array, Weights};
use dynopt_runtime::manifest::result_names;
use dynopt_runtime::{Description, Manifest};
use safetensors::SafeTensors;
use tempfile::TempDir;

use crate::compiled::{Fallible, compile_into, element_stored_as, write_arrays};

pub struct Elsewhere {
    dynrun: PathBuf,
    artifact: PathBuf,
    manifest: Manifest,
    folder: TempDir,
}

impl Elsewhere {
    pub fn new(module: Op<'_>, weights: &Weights, cpu: &str, dynrun: &Path) -> Fallible<Self> {
        let folder = tempfile::tempdir()?;
        let artifact = compile_into(folder.path(), module, weights, cpu)?;
        let manifest = Description::read(&artifact)?.ranks.remove(0).catalog.first.manifest;
        Ok(Self { dynrun: dynrun.to_owned(), artifact, manifest, folder })
    }

    pub fn run(&self, inputs: &[Array]) -> Fallible<Vec<Array>> {
        let [input, output] = ["in.safetensors", "out.safetensors"].map(|name| self.folder.path().join(name));
        write_arrays(&input, self.manifest.user_inputs().map(|input| &input.name).zip(inputs))?;
        let mut command = Command::new(&self.dynrun);
        let done = command.arg(&self.artifact).arg("--input").arg(input).arg("--output").arg(&output).output()?;
        if !done.status.success() {
            return Err(format!("{}: {}", done.status, String::from_utf8_lossy(&done.stderr)).into());
        }
        let bytes = std::fs::read(output)?;
        let results = SafeTensors::deserialize(&bytes)?;
        let array = |name: String| {
            let result = results.tensor(&name)?;
            Ok(Array::new(element_stored_as(result.dtype()), result.shape().to_vec(), result.data().to_vec()))
        };
        result_names(&self.manifest, false).into_iter().map(array).collect()
    }
}
