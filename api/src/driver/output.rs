//! An output that appears whole, or not at all.

use std::io::{self, Cursor, Seek, Write};
use std::path::PathBuf;

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::AtomicFile;
use dynrun::outputs::{StagedFile, ignore_closed_pipe};

use super::Console;

pub(crate) trait Sink: Write + Seek {}

impl<T: Write + Seek> Sink for T {}

pub(crate) struct Output {
    /// `None` is standard output.
    path: Option<PathBuf>,
    /// Made at the first write, so that an interrupted compile leaves nothing behind.
    file: Option<AtomicFile>,
    held: Cursor<Vec<u8>>,
    companions: Vec<StagedFile>,
}

impl Output {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, file: None, held: Cursor::default(), companions: Vec::new() }
    }

    pub fn sink(&mut self) -> Result<&mut dyn Sink> {
        let Some(path) = &self.path else { return Ok(&mut self.held) };
        let file =
            self.file.take().map_or_else(|| AtomicFile::create(path), Ok).map_err(|error| self.failure(&error))?;
        Ok(self.file.insert(file))
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.sink()?.write_all(bytes).map_err(|error| self.failure(&error))
    }

    /// Adds files that are to appear with this one.
    pub fn accompany(&mut self, files: impl IntoIterator<Item = StagedFile>) {
        self.companions.extend(files);
    }

    /// What would go to standard output.
    pub fn take_held(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.held).into_inner()
    }

    pub fn commit(mut self, console: &mut Console<'_>) -> Result<()> {
        // A full disk should show before any file is replaced.
        self.file.as_mut().map_or(Ok(()), Write::flush).map_err(|error| self.failure(&error))?;
        for companion in self.companions.drain(..) {
            companion.commit().map_err(|error| Diagnostic::error(format!("{error:#}")))?;
        }
        match self.file.take() {
            Some(file) => ignore_closed_pipe(file.commit()).map_err(|error| self.failure(&error)),
            None => console.print(self.held.get_ref()),
        }
    }

    fn failure(&self, error: &io::Error) -> Diagnostic {
        let name = self.path.as_ref().map_or("standard output".into(), |path| path.display().to_string());
        Diagnostic::error(format!("cannot write {name}: {error}")).due_to(Fault::File)
    }
}
