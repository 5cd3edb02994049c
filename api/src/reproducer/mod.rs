//! A file that replays an internal error: the program as text, under a comment that holds the flags.

mod flags;
mod replay;

use std::ffi::OsStr;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use dynopt_dialects::ir::{Printing, new_context, print_module};
use dynopt_dialects::{Diagnostic, Result};
use dynopt_options::Stage;
use dynopt_runtime::AtomicFile;

use dynopt_import::OnnxFile;
pub(crate) use flags::Flags;
pub use replay::Replay;

use crate::options::Options;
use crate::read::read_afresh;
use crate::read::with_checksum;
use crate::source::{Contents, Source};
use crate::worker::quietly;

/// Where an internal error's reproducer goes.
#[derive(Clone, Default)]
pub enum Reproducer {
    #[default]
    Temporary,
    At(PathBuf),
    Nowhere,
}

/// A run that ended in an internal error.
pub(crate) struct Failure<'a> {
    pub source: &'a Source,
    pub options: &'a Options,
    /// What it did with the program, besides what the options say.
    pub flags: Flags,
    /// The program had been read. If not, the reproducer holds the input as it was given.
    pub was_read: bool,
    pub is_split: bool,
    pub launcher: Launcher,
}

/// How to start the command that replays a reproducer.
#[derive(Default)]
pub(crate) struct Launcher {
    /// `None` is `dynopt`.
    pub command: Option<String>,
    /// A plugin is code, so these are never stored in the file.
    pub plugins: Flags,
}

impl<'a> Failure<'a> {
    pub fn of(source: &'a Source, options: &'a Options) -> Self {
        let (flags, launcher) = Default::default();
        Self { source, options, flags, was_read: false, is_split: false, launcher }
    }
}

impl Reproducer {
    /// Returns notes that say where the reproducer is, or why there is none.
    pub(crate) fn write(&self, failure: &Failure<'_>) -> Vec<String> {
        let path = match self {
            Self::Nowhere => return Vec::new(),
            Self::At(path) if path.is_file() && !is_reproducer(path) => {
                Err(Diagnostic::error(format!("{} is some other file", path.display())))
            }
            Self::At(path) => Ok(path.clone()),
            Self::Temporary => temporary_path().map_err(Diagnostic::error),
        };
        match path.and_then(|path| write(failure, &path).map(|()| path)) {
            Ok(path) => {
                let driver = if failure.options.has_user_code() { ", in a driver that has your passes" } else { "" };
                vec![
                    format!("a reproducer is in {}", path.display()),
                    format!("replay it{driver}: {}", failure.launcher.command_for(&path)),
                ]
            }
            Err(error) => vec![format!("no reproducer could be written: {}", error.message)],
        }
    }
}

impl Launcher {
    /// The shell command that replays this file.
    pub fn command_for(&self, path: &Path) -> String {
        let start =
            [self.command.as_deref().unwrap_or("dynopt").as_ref(), "--run-reproducer".as_ref(), path.as_os_str()];
        let words = start.into_iter().chain(self.plugins.0.iter().map(AsRef::as_ref));
        words.map(shell_word).collect::<Vec<_>>().join(" ")
    }
}

fn shell_word(word: &OsStr) -> String {
    match word.to_str().and_then(|text| shlex::try_quote(text).ok()) {
        Some(quoted) => quoted.into_owned(),
        None => format!("$'{}'", word.as_encoded_bytes().escape_ascii()),
    }
}

/// An empty file was made to be one.
fn is_reproducer(path: &Path) -> bool {
    Replay::read(path).is_ok() || fs::metadata(path).is_ok_and(|file| file.len() == 0)
}

/// In a folder of its own, which only its owner can read, as weights may go beside it.
fn temporary_path() -> io::Result<PathBuf> {
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    Ok(tempfile::Builder::new().prefix("dynopt-").permissions(private).tempdir()?.keep().join("reproducer.mlir"))
}

fn write(failure: &Failure<'_>, path: &Path) -> Result<()> {
    let Failure { source, options, .. } = *failure;
    let failed = |error: io::Error| Diagnostic::error(format!("cannot write {}: {error}", path.display()));
    let mut file = AtomicFile::create(path).map_err(failed)?;
    let flags = Flags::of_options(options, Stage::Compile).and(failure.flags.clone());
    let (replay, text) = match failure.was_read.then(|| quietly(|| as_read(source, options, path))) {
        Some(Ok(text)) => (Replay { flags: flags.0, input: None }, text),
        _ => {
            let flags = flags.and(Flags::of_options(options, Stage::Read)).when("split-input-file", failure.is_split);
            let input = binary_input(source, path).map_err(failed)?;
            (Replay { flags: flags.0, input }, source.text().unwrap_or_default().to_owned())
        }
    };
    file.write_all((replay.header()? + &text).as_bytes()).and_then(|()| file.commit()).map_err(failed)
}

/// The program before any pass, for saving at `path`. Weights that are in no file are saved beside that.
fn as_read(source: &Source, options: &Options, path: &Path) -> Result<String> {
    let context = new_context();
    let (program, mut shared) = read_afresh(&context, source, options)?;
    if let Some(weights) = program.stored.save(program.module(), source.folder(), Some(path), &mut shared)? {
        weights.commit().map_err(Diagnostic::error)?;
    }
    print_module(program.module(), Printing { locations: true, generic: false })
}

fn binary_input(source: &Source, reproducer: &Path) -> io::Result<Option<PathBuf>> {
    let copy = std::path::absolute(reproducer.with_added_extension("input"))?;
    match &source.contents {
        Contents::Text(_) => return Ok(None),
        Contents::Traced(_) => return Err(io::Error::other("a traced graph cannot be saved before it is imported")),
        Contents::Entries(_) => return Err(io::Error::other("entries cannot be saved before they are joined")),
        Contents::Export(path) | Contents::Onnx(OnnxFile::Path(path)) => return std::path::absolute(path).map(Some),
        Contents::Bytecode(bytes) => fs::write(&copy, bytes)?,
        Contents::OwnBytecode(bytes) => fs::write(&copy, with_checksum(bytes))?,
        Contents::Onnx(OnnxFile::Memory(bytes)) => fs::write(&copy, bytes)?,
        Contents::SpooledExport(path) => drop(fs::copy(path, &copy)?),
    }
    Ok(Some(copy))
}
