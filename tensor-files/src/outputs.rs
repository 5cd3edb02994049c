//! Names and saves results.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use dynopt_runtime::{AtomicFile, Tensor};

use crate::{FileError, FormatError, formats};

/// A complete output file that has not yet replaced its destination.
pub struct StagedFile {
    file: AtomicFile,
    path: PathBuf,
}

impl StagedFile {
    /// The format is the one that the extension asks for, by default `.npz`.
    pub fn write(path: &Path, names: &[String], results: &[Tensor]) -> Result<Self, FileError> {
        let arrays: Vec<_> = names.iter().map(String::as_str).zip(results).collect();
        Self::filled(path, |file| formats::write(file, path, &arrays))
    }

    pub fn filled(
        path: &Path,
        fill: impl FnOnce(&mut AtomicFile) -> Result<(), FormatError>,
    ) -> Result<Self, FileError> {
        let stage = || {
            let mut file = AtomicFile::create(path)?;
            fill(&mut file)?;
            // A full disk should show before any file is replaced.
            file.flush()?;
            Ok(Self { file, path: path.to_owned() })
        };
        stage().map_err(|cause| FileError::Write { path: path.to_owned(), cause })
    }

    pub fn commit(self) -> Result<(), FileError> {
        ignore_closed_pipe(self.file.commit())
            .map_err(|cause| FileError::Write { path: self.path, cause: cause.into() })
    }
}

/// A reader that stops listening, as `head` does, is no failure.
pub fn ignore_closed_pipe(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}
