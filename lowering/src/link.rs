//! Turns object files into the shared object that an artifact holds.

use std::process::Command;
use std::{env, fs, io};

use dynopt_dialects::{Diagnostic, Fault, Result};

use crate::Target;

pub fn shared_object(objects: &[Vec<u8>], target: &Target) -> Result<Vec<u8>> {
    let linker = match env::var("DYNOPT_CC") {
        Ok(linker) => linker,
        Err(_) if target.is_foreign() => format!("{}-linux-gnu-gcc", target.description().arch),
        Err(_) => "cc".to_owned(),
    };
    link(objects, &linker).map_err(|error| {
        Diagnostic::error(format!("cannot link with `{linker}`: {error}"))
            .with_note("install a C compiler for the target, or name one in DYNOPT_CC")
            .due_to(Fault::Linker)
    })
}

fn link(objects: &[Vec<u8>], linker: &str) -> io::Result<Vec<u8>> {
    let folder = tempfile::tempdir()?;
    let output = folder.path().join("kernels.so");
    let inputs: Vec<_> = (0..objects.len()).map(|number| folder.path().join(format!("kernels{number}.o"))).collect();
    inputs.iter().zip(objects).try_for_each(|(input, object)| fs::write(input, object))?;
    let flags = ["-shared", "-nostartfiles", "-static-libgcc", "-Wl,-z,defs,-z,now,-z,noexecstack"];
    let run = Command::new(linker).args(flags).arg("-o").arg(&output).args(&inputs).arg("-lm").output()?;
    if !run.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&run.stderr).trim().to_owned()));
    }
    fs::read(output)
}
