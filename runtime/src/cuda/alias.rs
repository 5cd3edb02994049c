//! Makes cudarc use a library of our choosing.
//!
//! cudarc opens `libcuda.so` and `libnccl.so`, names that only development packages install; the former is often the
//! toolkit's stub. It cannot be told another name. But the loader first looks among the libraries that are loaded, and
//! finds a library's symbols in its dependencies too. So we load an empty library that has the name that cudarc asks
//! for, and depends on the real one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::{io, mem};

use crate::fork::{ForkGuard, ForkSafeMutex};
use crate::loader;

/// From now on, opening `name` gives the symbols of `real`, a file name or a path. The first library to have a name
/// keeps it.
///
/// # Safety
///
/// The initialisers of `real` run.
pub(super) unsafe fn install(name: &'static str, real: &OsStr) -> io::Result<()> {
    static INSTALLED: ForkSafeMutex<Vec<&str>> = ForkSafeMutex::new(Vec::new());
    if INSTALLED.lock().contains(&name) {
        return Ok(());
    }
    let _guard = ForkGuard::new();
    let object = empty_library(name.as_bytes(), real.as_bytes());
    let (file, path) = loader::private_copy(&object)?;
    // SAFETY: the object has no code, and the caller vouches for its dependency.
    mem::forget((unsafe { loader::open(&path, object.len()) }?, file));
    INSTALLED.lock().push(name);
    Ok(())
}

/// A 64-bit ELF shared object with no symbols. Its one segment is the whole file, so addresses equal offsets.
fn empty_library(name: &[u8], dependency: &[u8]) -> Vec<u8> {
    const HEADER_BYTES: u16 = 64;
    const SEGMENT_BYTES: u16 = 56;
    const SYMBOL_BYTES: u64 = 24;
    const DYNAMIC: u64 = (HEADER_BYTES + 3 * SEGMENT_BYTES) as u64;
    const DYNAMIC_BYTES: u64 = 7 * 16;
    const SYMBOLS: u64 = DYNAMIC + DYNAMIC_BYTES;
    const STRINGS: u64 = SYMBOLS + SYMBOL_BYTES;

    let strings = [b"\0", name, b"\0", dependency, b"\0"].concat();
    let length = STRINGS + strings.len() as u64;
    let machine = if cfg!(target_arch = "x86_64") { libc::EM_X86_64 } else { libc::EM_AARCH64 };
    let segment = |kind: u32, start: u64, bytes: u64, alignment: u64| {
        let flags = libc::PF_R | libc::PF_W;
        [u64::from(flags) << 32 | u64::from(kind), start, start, start, bytes, bytes, alignment]
    };
    let segments = [
        segment(libc::PT_LOAD, 0, length, 1 << 16),
        segment(libc::PT_DYNAMIC, DYNAMIC, DYNAMIC_BYTES, 8),
        // Without this, the loader would make every stack executable.
        segment(libc::PT_GNU_STACK, 0, 0, 16),
    ];
    let [needed, string_table, symbol_table, string_bytes, symbol_bytes, own_name] = [1, 5, 6, 10, 11, 14];
    let dynamic = [
        [own_name, 1],
        [needed, name.len() as u64 + 2],
        [string_table, STRINGS],
        [string_bytes, strings.len() as u64],
        [symbol_table, SYMBOLS],
        [symbol_bytes, SYMBOL_BYTES],
        [0, 0],
    ];

    let mut object = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    // The type, the machine and the version; then no entry point, the segments' offset and no sections.
    object.extend([libc::ET_DYN, machine, 1, 0].map(u16::to_le_bytes).as_flattened());
    object.extend([0, HEADER_BYTES.into(), 0].map(u64::to_le_bytes).as_flattened());
    object.extend([0, 0, HEADER_BYTES, SEGMENT_BYTES, 3, 0, 0, 0].map(u16::to_le_bytes).as_flattened());
    object.extend(segments.as_flattened().iter().chain(dynamic.as_flattened()).flat_map(|word| word.to_le_bytes()));
    object.resize(STRINGS as usize, 0);
    object.extend(strings);
    object
}
