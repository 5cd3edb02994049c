//! Custom ops from a shared library.

use std::path::{Path, PathBuf};
use std::slice;

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};

use super::{CustomOp, foreign};
use crate::ErrorCode;

/// The number stands for the layout of the structs in `foreign`.
const ENTRY_SYMBOL: &str = "dynopt_plugin_v1";

type Entry = unsafe extern "C" fn(count: *mut usize) -> *const foreign::Op;

/// Why a plugin could not be loaded.
#[derive(Debug, thiserror::Error)]
#[error("cannot load plugin {}: {cause}", path.display())]
pub struct PluginError {
    path: PathBuf,
    cause: String,
}

impl PluginError {
    pub fn code(&self) -> ErrorCode {
        ErrorCode::Plugin
    }
}

impl CustomOp {
    /// The ops of a shared library that defines `dynopt_plugin_v1`. It is native code, which runs at once and stays
    /// loaded.
    pub fn from_plugin(path: impl AsRef<Path>) -> Result<Vec<Self>, PluginError> {
        let path = path.as_ref();
        load(path).map_err(|cause| PluginError { path: path.to_owned(), cause })
    }
}

fn load(path: &Path) -> Result<Vec<CustomOp>, String> {
    // The loader would look for a bare name among the system's libraries.
    let path = path.canonicalize().map_err(|error| error.to_string())?;
    if !path.is_file() {
        return Err("it is not a regular file".to_owned());
    }
    // SAFETY: the user has named the library, and so vouches that it keeps to the header. It is never unloaded.
    unsafe {
        let library = Library::open(Some(&path), RTLD_NOW | RTLD_LOCAL).map_err(|error| error.to_string())?;
        let entry = library.get::<Entry>(ENTRY_SYMBOL.as_bytes());
        let entry = *entry.map_err(|_| format!("it does not define {ENTRY_SYMBOL}"))?;
        std::mem::forget(library);
        let mut count = 0;
        let ops = entry(&mut count);
        if ops.is_null() {
            return Err(format!("its {ENTRY_SYMBOL} returned null"));
        }
        slice::from_raw_parts(ops, count).iter().map(|op| op.to_custom_op().map_err(str::to_owned)).collect()
    }
}
