//! A file that replays an internal error: the program as text, under a comment that holds the flags.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use dynopt_dialects::ir::{Op, Printing, new_context, print_module};
use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::{AtomicFile, contain_panic};
use serde::{Deserialize, Serialize};

use super::{Opened, Reproducer, flags};
use crate::driver::embedded::on_large_stack;
use crate::driver::watch::READ;
use crate::driver::{Console, Request};
use crate::source::{Contents, Source};

const MARK: &str = "// dynopt reproducer: ";
const LONGEST_HEADER: u64 = 1 << 20;

/// The first line of a reproducer.
#[derive(Serialize, Deserialize)]
pub struct Replay {
    pub flags: Vec<String>,
    /// The file to run them on, if the fault was in reading it, and it is not text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<PathBuf>,
}

impl Replay {
    /// The file may be a stranger's, so it is refused if a flag could do more than compile.
    pub fn read(path: &Path) -> Result<Self> {
        let unreadable = |why: String| Diagnostic::error(format!("cannot replay {}: {why}", path.display()));
        let mut line = Vec::new();
        File::open(path)
            .and_then(|file| BufReader::new(file.take(LONGEST_HEADER)).read_until(b'\n', &mut line))
            .map_err(|error| unreadable(error.to_string()))?;
        let line = String::from_utf8_lossy(&line);
        let header = line.trim_start_matches('\u{feff}').strip_prefix(MARK);
        let header = header.ok_or_else(|| unreadable("it is not a reproducer".to_owned()))?;
        let replay: Self = serde_json::from_str(header).map_err(|error| unreadable(error.to_string()))?;
        match replay.flags.iter().find(|flag| !flags::is_harmless(flag)) {
            Some(flag) => Err(unreadable(format!("a reproducer may not hold `{flag}`"))),
            None => Ok(replay),
        }
    }

    pub(super) fn header(&self) -> Result<String> {
        Ok(format!("{MARK}{}\n", serde_json::to_string(self).map_err(Diagnostic::error)?))
    }
}

/// Tells of a fatal signal, from a thread other than the one that got it.
pub fn report_crash(request: &Request, what: &str, console: &mut Console<'_>) {
    let crash = Diagnostic::error(format!("internal error: the compiler crashed with {what}"))
        .with_note("this is a bug, unless memory ran out, or an input file is damaged or changed while it was read");
    let stage = request.status.stage();
    // Writing the reproducer may crash too, so this is said first.
    console.report(&stage.iter().fold(crash, |crash, stage| crash.with_note(format!("in the stage {stage}"))));
    if let Some(source) = request.status.source() {
        let notes = on_large_stack(|| notes(request, &source)).unwrap_or_default();
        notes.iter().for_each(|note| console.tell(&format!("note: {note}\n")));
    }
}

/// If the error is the compiler's fault, writes a reproducer and adds where it is.
pub(in crate::driver) fn with_reproducer(error: Diagnostic, request: &Request, source: &Source) -> Diagnostic {
    if error.fault != Some(Fault::Compiler) || request.verify_diagnostics {
        return error;
    }
    notes(request, source).into_iter().fold(error, Diagnostic::with_note)
}

fn notes(request: &Request, source: &Source) -> Vec<String> {
    let path = match &request.reproducer {
        Reproducer::Nowhere => return Vec::new(),
        Reproducer::At(path) if path.is_file() && !is_reproducer(path) => {
            Err(Diagnostic::error(format!("{} is some other file", path.display())))
        }
        Reproducer::At(path) => Ok(path.clone()),
        Reproducer::Temporary => temporary_path().map_err(Diagnostic::error),
    };
    match path.and_then(|path| write(request, source, &path).map(|()| path)) {
        Ok(path) => {
            let driver = if request.options.extensions.is_empty() { "" } else { ", in a driver that has your passes" };
            vec![
                format!("a reproducer is in {}", path.display()),
                format!("replay it{driver}: {}", replay_command(request, &path)),
            ]
        }
        Err(error) => vec![format!("no reproducer could be written: {}", error.message)],
    }
}

/// An empty file was made to be one.
fn is_reproducer(path: &Path) -> bool {
    Replay::read(path).is_ok() || fs::metadata(path).is_ok_and(|file| file.len() == 0)
}

pub(super) fn replay_command(request: &Request, path: &Path) -> String {
    let start = [request.command.as_deref().unwrap_or("dynopt"), "--run-reproducer", &path.to_string_lossy()]
        .map(str::to_owned);
    let words = [&start[..], &flags::of_plugins(request)].concat();
    shlex::try_join(words.iter().map(String::as_str)).unwrap_or_else(|_| words.join(" "))
}

/// In a folder of its own, which only its owner can read, as weights may go beside it.
fn temporary_path() -> io::Result<PathBuf> {
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    Ok(tempfile::Builder::new().prefix("dynopt-").permissions(private).tempdir()?.keep().join("reproducer.mlir"))
}

fn write(request: &Request, source: &Source, path: &Path) -> Result<()> {
    let failed = |error: io::Error| Diagnostic::error(format!("cannot write {}: {error}", path.display()));
    let mut file = AtomicFile::create(path).map_err(failed)?;
    let [reading, compiling] = flags::of_options(request);
    let mut replay = Replay { flags: [compiling, flags::of_action(request)].concat(), input: None };
    let was_read = request.status.stage().is_none_or(|stage| stage != READ);
    let imported = was_read.then(|| contain_panic(|| as_read(request, source, path)).ok()?.ok()).flatten();
    let text = match imported {
        Some(text) => text,
        None => {
            replay.flags.extend(reading);
            replay.flags.extend(request.split_input.then(|| "--split-input-file".to_owned()));
            replay.input = binary_input(source, path).map_err(failed)?;
            source.text().unwrap_or_default().to_owned()
        }
    };
    file.write_all((replay.header()? + &text).as_bytes()).and_then(|()| file.commit()).map_err(failed)
}

/// The program before any pass, for saving at `path`. Weights that are in no file are saved beside that.
fn as_read(request: &Request, source: &Source, path: &Path) -> Result<String> {
    let context = new_context();
    let Opened { owner, mut shared, stored } = Opened::new(&context, source, &request.options)?;
    let module = Op::of_module(&context, &owner);
    if let Some(weights) = stored.save(module, source.folder(), Some(path), &mut shared)? {
        weights.commit().map_err(Diagnostic::error)?;
    }
    print_module(module, Printing { locations: true, generic: false })
}

fn binary_input(source: &Source, reproducer: &Path) -> io::Result<Option<PathBuf>> {
    let copy = std::path::absolute(reproducer.with_added_extension("input"))?;
    match &source.contents {
        Contents::Text(_) => return Ok(None),
        Contents::Traced(_) => return Err(io::Error::other("a traced graph cannot be saved before it is imported")),
        Contents::Export(path) => return std::path::absolute(path).map(Some),
        Contents::Bytecode(bytes) => fs::write(&copy, bytes)?,
        Contents::SpooledExport(path) => drop(fs::copy(path, &copy)?),
    }
    Ok(Some(copy))
}
