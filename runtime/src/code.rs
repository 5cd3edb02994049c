//! Loads generated code from memory.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_LOCAL, RTLD_NOW};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::abi;

/// The same on every architecture that we run on, in glibc and in musl.
const RTLD_NOLOAD: i32 = 4;

/// Generated code may import math functions without naming their library.
static LIBM: LazyLock<Option<Library>> = LazyLock::new(|| {
    // SAFETY: the system's math library is safe to initialise.
    unsafe { Library::open(Some("libm.so.6"), RTLD_NOW | RTLD_GLOBAL) }.ok()
});

/// A loaded shared object.
pub(crate) struct Code {
    pub entry: abi::Entry,
    _library: Library,
    /// Kept open so that debuggers and profilers can read the symbols.
    _file: File,
}

impl Code {
    /// # Safety
    ///
    /// `object` is run, so it must be a shared object that follows [`abi`].
    pub unsafe fn load(object: &[u8]) -> io::Result<Self> {
        LazyLock::force(&LIBM);
        let (file, path) = match std::env::var_os("DYNOPT_CODE_DIR").filter(|folder| !folder.is_empty()) {
            Some(folder) => in_folder(object, Path::new(&folder))?,
            None => in_memory(object)?,
        };
        // SAFETY: the caller vouches for the object, and so for the type of its entry point.
        unsafe {
            let library = Library::open(Some(path), RTLD_NOW | RTLD_LOCAL).map_err(io::Error::other)?;
            let entry = *library.get::<abi::Entry>(abi::ENTRY_SYMBOL.as_bytes()).map_err(io::Error::other)?;
            Ok(Self { entry, _library: library, _file: file })
        }
    }
}

fn in_memory(object: &[u8]) -> io::Result<(File, PathBuf)> {
    let mut file = File::from(memfd_create("dynopt-code", MemfdFlags::CLOEXEC)?);
    file.write_all(object)?;

    // The loader knows objects by path, and an earlier one may have outlived its descriptor.
    let mut taken = Vec::new();
    while is_loaded(&path_of(&file)) {
        let duplicate = file.try_clone()?;
        taken.push(std::mem::replace(&mut file, duplicate));
    }
    let path = path_of(&file).into();
    Ok((file, path))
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

fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

fn is_loaded(path: &str) -> bool {
    // SAFETY: with `RTLD_NOLOAD` nothing is loaded, so no code runs.
    unsafe { Library::open(Some(path), RTLD_NOW | RTLD_NOLOAD) }.is_ok()
}
