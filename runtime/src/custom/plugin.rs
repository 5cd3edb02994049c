//! Custom ops from a shared library.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::{fs, mem, slice};

use libloading::os::unix::Library;
use xxhash_rust::xxh3::xxh3_128;

use super::{CustomOp, foreign};
use crate::fork::{ForkGuard, ForkSafeMutex};
use crate::{ErrorCode, loader};

/// The number stands for the layout of the structs in `foreign`.
const ENTRY_SYMBOL: &str = "dynopt_plugin_v1";

type Entry = unsafe extern "C" fn(count: *mut usize) -> *const foreign::Op;

/// The copies that have been loaded, by the path and the checksum of the original.
static COPIES: ForkSafeMutex<BTreeMap<(PathBuf, u128), Entry>> = ForkSafeMutex::new(BTreeMap::new());

/// Why a plugin could not be loaded.
#[derive(Debug, thiserror::Error)]
#[error("cannot load plugin {}: {cause}", path.display())]
pub struct PluginError {
    path: PathBuf,
    cause: String,
    code: ErrorCode,
}

impl PluginError {
    pub fn code(&self) -> ErrorCode {
        self.code
    }
}

impl CustomOp {
    /// The ops of a shared library that defines `dynopt_plugin_v1`. It is native code, which runs at once and stays
    /// loaded.
    ///
    /// Unless the host has loaded the library itself, a copy is loaded, so the file may change afterwards.
    pub fn from_plugin(path: impl AsRef<Path>) -> Result<Vec<Self>, PluginError> {
        let path = path.as_ref();
        load(path).map_err(|error| {
            let code = match error.kind() {
                ErrorKind::OutOfMemory => ErrorCode::OutOfMemory,
                _ if loader::is_out_of_descriptors(&error) => ErrorCode::Io,
                _ => ErrorCode::Plugin,
            };
            PluginError { path: path.to_owned(), cause: error.to_string(), code }
        })
    }
}

fn load(path: &Path) -> io::Result<Vec<CustomOp>> {
    // The loader would look for a bare name among the system's libraries.
    let path = path.canonicalize()?;
    if !path.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    // SAFETY: the user has named the library, and so vouches that it keeps to the header. It is never unloaded.
    unsafe {
        let mut count = 0;
        let ops = open(path)?(&mut count);
        if ops.is_null() {
            return Err(io::Error::other(format!("its {ENTRY_SYMBOL} returned null")));
        }
        slice::from_raw_parts(ops, count).iter().map(|op| op.to_custom_op().map_err(io::Error::other)).collect()
    }
}

/// # Safety
///
/// The library's initialisers run, and its entry point is taken to be an [`Entry`].
unsafe fn open(path: PathBuf) -> io::Result<Entry> {
    let _guard = ForkGuard::new();
    let keep = |library: Library| {
        // SAFETY: the caller vouches for the symbol's type, and the library is never unloaded.
        let entry = unsafe { library.get::<Entry>(ENTRY_SYMBOL.as_bytes()) };
        let entry = *entry.map_err(|_| io::Error::other(format!("it does not define {ENTRY_SYMBOL}")))?;
        mem::forget(library);
        io::Result::Ok(entry)
    };
    // A copy would not share the host's variables.
    if let Some(library) = loader::already_loaded(&path) {
        return keep(library);
    }
    let object = fs::read(&path)?;
    let key = (path, xxh3_128(&object));
    if let Some(&entry) = COPIES.lock().get(&key) {
        return Ok(entry);
    }
    // SAFETY: the caller vouches for the library.
    let entry = keep(unsafe { open_copy(&key.0, &object) }?)?;
    Ok(*COPIES.lock().entry(key).or_insert(entry))
}

/// # Safety
///
/// The library's initialisers run.
unsafe fn open_copy(original: &Path, object: &[u8]) -> io::Result<Library> {
    // The loader would map what is missing, and crash on reading it.
    if elf_length(object).is_some_and(|length| length > object.len() as u64) {
        return Err(io::Error::other("it is truncated"));
    }
    // SAFETY: the caller vouches for the library.
    let open = |path: &Path| unsafe { loader::open(path, object.len()) }.map_err(|error| without_path(error, path));
    let mentions = |text: &[u8]| object.windows(text.len()).any(|window| window == text);
    if !mentions(b"$ORIGIN") && !mentions(b"${ORIGIN}") {
        let (file, path) = loader::private_copy(object)?;
        // The descriptor stays open, for debuggers.
        return open(&path).inspect(|_| mem::forget(file));
    }
    // It finds other libraries relative to its own folder, so the copy has a name there while it loads.
    let folder = original.parent().expect("a file's canonical path has a folder");
    let Ok(mut copy) = tempfile::Builder::new().prefix(".dynopt-").suffix(".so").tempfile_in(folder) else {
        return open(original);
    };
    copy.as_file_mut().write_all(object)?;
    open(copy.path())
}

/// Where the section headers of a 64-bit ELF file end. Linkers put them last.
fn elf_length(object: &[u8]) -> Option<u64> {
    let header = object.first_chunk::<64>().filter(|header| header.starts_with(b"\x7fELF\x02\x01"))?;
    let start = u64::from_le_bytes(*header[40..].first_chunk()?);
    let [size, count] = [58, 60].map(|at| u64::from(u16::from_le_bytes([header[at], header[at + 1]])));
    Some(start.saturating_add(size * count))
}

/// The loader's message starts with the copy's path, which means nothing to the user.
fn without_path(error: io::Error, path: &Path) -> io::Error {
    let message = error.to_string();
    message.strip_prefix(&format!("{}: ", path.display())).map_or(error, io::Error::other)
}
