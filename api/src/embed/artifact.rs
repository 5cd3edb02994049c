//! A compiled program in memory.

use std::fmt;
use std::io::Write;
use std::path::Path;

use dynopt_runtime::{AtomicFile, CustomOp, ErrorCode, Program};

use crate::cache::Entry;
use crate::error::Error;

/// The contents of a `.dynx` file. It may be for another machine.
pub struct Artifact {
    pub(super) entry: Entry,
    pub(super) was_cached: bool,
    pub(super) custom_ops: Vec<CustomOp>,
}

impl Artifact {
    /// Readies it to run on this machine, with the custom ops that the compiler was given. The program
    /// has its own copy of the weights, so the artifact may then go.
    pub fn load(&self) -> Result<Program, Error> {
        Ok(Program::from_bytes(self.bytes())?.with_custom_ops(&self.custom_ops))
    }

    /// After an error, an existing file is as it was.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        let saved = AtomicFile::create(path).and_then(|mut file| {
            file.write_all(self.bytes())?;
            file.commit()
        });
        saved.map_err(|error| Error::new(ErrorCode::Io, format!("cannot write {}: {error}", path.display())))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.entry.artifact
    }

    /// What the command line would print; empty if there is nothing to say.
    pub fn warnings(&self) -> &str {
        &self.entry.warnings
    }

    /// Whether it came from the cache, so that nothing was compiled.
    pub fn was_cached(&self) -> bool {
        self.was_cached
    }
}

impl AsRef<[u8]> for Artifact {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}

impl fmt::Debug for Artifact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Artifact").field("bytes", &self.bytes().len()).field("was_cached", &self.was_cached).finish()
    }
}
