//! Loads generated code from memory.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::mem;
use std::path::{Path, PathBuf};

use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_NOW};

use crate::fork::ForkGuard;
use crate::{abi, loader};

/// A loaded shared object.
pub(crate) struct Code {
    pub entries: Vec<abi::Entry>,
    library: Option<Library>,
    /// Kept open so that debuggers and profilers can read the symbols.
    _file: File,
}

impl Code {
    /// An error of kind [`ErrorKind::InvalidData`] means that the object does not suit this system.
    ///
    /// # Safety
    ///
    /// `object` is run, so it must be a shared object that follows [`abi`].
    pub unsafe fn load(object: &[u8], entries: usize) -> io::Result<Self> {
        let _guard = ForkGuard::new();
        // Generated code may import math functions without naming their library.
        // SAFETY: the system's math library is safe to initialise.
        mem::forget(unsafe { Library::open(Some("libm.so.6"), RTLD_NOW | RTLD_GLOBAL) }.ok());
        let (file, path) = match std::env::var_os("DYNOPT_CODE_DIR").filter(|folder| !folder.is_empty()) {
            Some(folder) => in_folder(object, Path::new(&folder))?,
            None => loader::private_copy(object)?,
        };
        // SAFETY: the caller vouches for the object, and so for the type of its entry point.
        unsafe {
            let library = loader::open(&path, object.len())?;
            let find = |position| library.get(abi::entry_symbol(position).as_bytes()).map(|entry| *entry);
            let entries = (0..entries).map(find).collect::<Result<_, _>>();
            let entries = entries.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
            Ok(Self { entries, library: Some(library), _file: file })
        }
    }
}

impl Drop for Code {
    fn drop(&mut self) {
        let _guard = ForkGuard::new();
        self.library = None;
    }
}

/// `perf` reads symbols after the process has ended, so it needs a file that stays.
fn in_folder(object: &[u8], folder: &Path) -> io::Result<(File, PathBuf)> {
    let write = || {
        let mut file = tempfile::Builder::new().prefix("dynopt-code-").suffix(".so").tempfile_in(folder)?;
        file.write_all(object)?;
        Ok(file.keep()?)
    };
    write().map_err(|error: io::Error| io::Error::new(error.kind(), format!("DYNOPT_CODE_DIR: {error}")))
}
