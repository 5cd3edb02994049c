//! Turns object files into the shared object that an artifact holds.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, io, thread};

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::CancelToken;
use dynopt_runtime::fork::unguarded;

use crate::Target;
use crate::checkpoint::checkpoint;

const POLL: Duration = Duration::from_millis(1);

pub fn shared_object(objects: &[Vec<u8>], target: &Target, cancel: &CancelToken) -> Result<Vec<u8>> {
    let linker = match env::var_os("DYNOPT_CC") {
        Some(linker) => linker,
        None if target.is_foreign() => format!("{}-linux-gnu-gcc", target.description().arch).into(),
        None => "cc".into(),
    };
    let linked = link(objects, &linker, cancel);
    checkpoint(cancel)?;
    linked.map_err(|error| {
        Diagnostic::error(format!("cannot link with `{}`: {error}", linker.display()))
            .with_note("install a C compiler for the target, or name one in DYNOPT_CC")
            .due_to(Fault::Linker)
    })
}

fn link(objects: &[Vec<u8>], linker: &OsStr, cancel: &CancelToken) -> io::Result<Vec<u8>> {
    let folder = tempfile::tempdir()?;
    let (output, log) = (folder.path().join("kernels.so"), folder.path().join("log"));
    let inputs: Vec<_> = (0..objects.len()).map(|number| folder.path().join(format!("kernels{number}.o"))).collect();
    inputs.iter().zip(objects).try_for_each(|(input, object)| fs::write(input, object))?;
    let flags = ["-shared", "-nostartfiles", "-static-libgcc", "-Wl,-z,defs,-z,now,-z,noexecstack"];
    let mut command = Command::new(linker);
    command.args(flags).arg("-o").arg(&output).args(&inputs).arg("-lm");
    // A pipe would stay open in any child that the host forks meanwhile.
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?);
    // With a process group and a folder of its own, it can be killed whole, and leaves no file behind.
    let child = command.process_group(0).env("TMPDIR", folder.path()).spawn()?;
    if !unguarded(|| wait(child, cancel))?.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&fs::read(log)?).trim().to_owned()));
    }
    fs::read(output)
}

fn wait(mut child: Child, cancel: &CancelToken) -> io::Result<ExitStatus> {
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        if cancel.is_cancelled() {
            // SAFETY: the call touches no memory. The child has not been reaped, so the group's id is still its own.
            unsafe { libc::killpg(child.id().cast_signed(), libc::SIGKILL) };
            return child.wait();
        }
        thread::sleep(POLL);
    }
}
