//! An output that appears whole, or not at all.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::AtomicFile;
use dynopt_tensor_files::{StagedFile, ignore_closed_pipe};

pub(crate) struct Output {
    /// With `None`, the bytes are held in memory.
    path: Option<PathBuf>,
    /// Made at the first write, so that an interrupted compile leaves nothing behind.
    file: Option<AtomicFile>,
    held: Vec<u8>,
    companions: Vec<StagedFile>,
}

impl Output {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, file: None, held: Vec::new(), companions: Vec::new() }
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        // An empty output is still a file.
        self.sink().and_then(|sink| sink.write_all(bytes)).map_err(|error| file_error(self.named(&error)))
    }

    /// Adds files that are to appear with this one.
    pub fn accompany(&mut self, files: impl IntoIterator<Item = StagedFile>) {
        self.companions.extend(files);
    }

    /// Puts the files in place, and returns the bytes that were held for want of a path.
    pub fn commit(mut self) -> Result<Vec<u8>> {
        // A full disk should show before any file is replaced.
        self.flush().map_err(file_error)?;
        for companion in self.companions.drain(..) {
            companion.commit().map_err(file_error)?;
        }
        if let Some(file) = self.file.take() {
            ignore_closed_pipe(file.commit()).map_err(|error| file_error(self.named(&error)))?;
        }
        Ok(self.held)
    }

    fn sink(&mut self) -> io::Result<&mut dyn Write> {
        let Some(path) = &self.path else { return Ok(&mut self.held) };
        let file = self.file.take().map_or_else(|| AtomicFile::create(path), Ok)?;
        Ok(self.file.insert(file))
    }

    fn named(&self, error: &io::Error) -> io::Error {
        let name = self.path.as_deref().unwrap_or(Path::new("the output")).display();
        io::Error::new(error.kind(), format!("cannot write {name}: {error}"))
    }
}

/// Its errors name the file.
impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.sink().and_then(|sink| sink.write(bytes)).map_err(|error| self.named(&error))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.as_mut().map_or(Ok(()), Write::flush).map_err(|error| self.named(&error))
    }
}

fn file_error(error: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::error(error).due_to(Fault::File)
}

/// A model or its weights cannot be made again from what would replace them.
pub(crate) fn refuse_to_overwrite(
    inputs: impl IntoIterator<Item = impl AsRef<Path>>,
    outputs: impl IntoIterator<Item = impl AsRef<Path>>,
) -> Result<()> {
    let inputs: Vec<_> = inputs.into_iter().filter_map(|path| path.as_ref().canonicalize().ok()).collect();
    match outputs.into_iter().find(|output| output.as_ref().canonicalize().is_ok_and(|it| inputs.contains(&it))) {
        Some(output) => {
            Err(Diagnostic::error(format!("will not overwrite {}, which is an input", output.as_ref().display())))
        }
        None => Ok(()),
    }
}
