//! Opens shared objects: generated code and plugins.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use memmap2::MmapMut;
use rustix::fs::{MemfdFlags, memfd_create};

/// The same on every architecture that we run on, in glibc and in musl.
const RTLD_NOLOAD: i32 = 4;

/// A copy of `object` in a file that nothing else can write to, and a path by which no object has been loaded.
pub(crate) fn private_copy(object: &[u8]) -> io::Result<(File, PathBuf)> {
    let mut file = File::from(memfd_create("dynopt-code", MemfdFlags::CLOEXEC)?);
    file.write_all(object)?;

    // The loader knows objects by path, and an earlier one may have outlived its descriptor.
    let path_of = |file: &File| PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    let mut taken = Vec::new();
    while already_loaded(&path_of(&file)).is_some() {
        let duplicate = file.try_clone()?;
        taken.push(std::mem::replace(&mut file, duplicate));
    }
    let path = path_of(&file);
    Ok((file, path))
}

pub(crate) fn already_loaded(path: &Path) -> Option<Library> {
    // SAFETY: with `RTLD_NOLOAD` nothing is loaded, so no code runs.
    unsafe { Library::open(Some(path), RTLD_NOW | RTLD_NOLOAD) }.ok()
}

/// Loads an object of about `bytes`. An error of kind [`io::ErrorKind::InvalidData`] is the object's fault, and any
/// other is the process's.
///
/// # Safety
///
/// The object's initialisers run.
pub(crate) unsafe fn open(path: &Path, bytes: usize) -> io::Result<Library> {
    // SAFETY: the caller vouches for the object.
    unsafe { Library::open(Some(path), RTLD_NOW | RTLD_LOCAL) }
        .map_err(|error| shortage(bytes).unwrap_or_else(|| io::Error::new(io::ErrorKind::InvalidData, error)))
}

/// Whether the process is out of descriptors, or of room for a library of `bytes`. The loader says why it failed only
/// in prose, so this tries for itself.
pub(crate) fn shortage(bytes: usize) -> Option<io::Error> {
    /// For the alignment of segments, and the loader's own tables.
    const SLACK: usize = 1 << 20;
    let descriptor = File::open("/").err().filter(is_out_of_descriptors);
    descriptor.or_else(|| MmapMut::map_anon(bytes + SLACK).err())
}

pub(crate) fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}
