//! Output files that appear whole or not at all.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::{NamedTempFile, TempPath};

const TEMPORARY_PREFIX: &str = ".dynopt-";

/// A file that replaces its destination on [`commit`](Self::commit), and leaves no trace if dropped before. On most
/// file systems it has no name until then, and so leaves none if the process is killed either.
///
/// Symbolic links are followed, and an existing file's permissions are kept. A destination that cannot be
/// replaced, such as `/dev/stdout` or a pipe, is sent the contents on commit.
pub struct AtomicFile {
    staged: BufWriter<File>,
    destination: Destination,
}

enum Destination {
    Replace { temporary: Option<TempPath>, path: PathBuf },
    Stream(PathBuf),
}

impl AtomicFile {
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let existing = match fs::metadata(path) {
            Ok(metadata) if metadata.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Ok(metadata) => Some(metadata),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let is_special = existing.as_ref().is_some_and(|metadata| !metadata.is_file());
        let Some(path) = follow_links(path)?.filter(|_| !is_special) else {
            let staged = BufWriter::new(tempfile::tempfile()?);
            return Ok(Self { staged, destination: Destination::Stream(path.to_owned()) });
        };
        if existing.is_some() {
            // A rename would succeed even on a write-protected file.
            OpenOptions::new().write(true).open(&path)?;
        }
        let (file, temporary) = match create_unnamed(folder_of(&path)) {
            Some(file) => (file, None),
            None => create_named(folder_of(&path)).map(|(file, temporary)| (file, Some(temporary)))?,
        };
        if let Some(metadata) = existing {
            // Some file systems have no permissions to set.
            let _ = file.set_permissions(metadata.permissions());
        }
        Ok(Self { staged: BufWriter::new(file), destination: Destination::Replace { temporary, path } })
    }

    pub fn commit(self) -> io::Result<()> {
        let mut staged = self.staged.into_inner()?;
        match self.destination {
            Destination::Replace { temporary, path } => {
                Ok(temporary.map_or_else(|| give_name(&staged, folder_of(&path)), Ok)?.persist(path)?)
            }
            Destination::Stream(path) => {
                staged.rewind()?;
                io::copy(&mut staged, &mut OpenOptions::new().append(true).open(path)?).map(drop)
            }
        }
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.staged.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.staged.flush()
    }
}

impl Seek for AtomicFile {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.staged.seek(position)
    }
}

fn create_unnamed(folder: &Path) -> Option<File> {
    let file = rustix::fs::open(folder, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::from_raw_mode(0o666));
    file.ok().map(File::from).filter(|file| descriptor_path(file).exists())
}

fn create_named(folder: &Path) -> io::Result<(File, TempPath)> {
    with_temporary_name(folder, |name| OpenOptions::new().read(true).write(true).create_new(true).open(name))
}

fn give_name(file: &File, folder: &Path) -> io::Result<TempPath> {
    let link = |name: &Path| Ok(rustix::fs::linkat(CWD, descriptor_path(file), CWD, name, AtFlags::SYMLINK_FOLLOW)?);
    with_temporary_name(folder, link).map(|((), name)| name)
}

/// An error of `make` stays as it is, and does not name the temporary file, which means nothing to the user.
fn with_temporary_name<T>(folder: &Path, make: impl FnMut(&Path) -> io::Result<T>) -> io::Result<(T, TempPath)> {
    tempfile::Builder::new().prefix(TEMPORARY_PREFIX).make_in(folder, make).map(NamedTempFile::into_parts)
}

fn descriptor_path(file: &File) -> PathBuf {
    Path::new("/proc/self/fd").join(file.as_raw_fd().to_string())
}

/// The file that `path` leads to, which need not exist, or `None` if it leads to an open descriptor.
fn follow_links(path: &Path) -> io::Result<Option<PathBuf>> {
    const MAX_LINKS: usize = 40;
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let folder = folder_of(&path).canonicalize()?;
        if folder.starts_with("/proc") {
            return Ok(None);
        }
        match fs::read_link(&path) {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(Some(path)),
        }
    }
    Err(rustix::io::Errno::LOOP.into())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
