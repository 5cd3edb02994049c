//! Artifacts on disk, by key.
//!
//! Processes share it without locks: an entry appears by a rename, is read whole and checked, and may vanish at any
//! time. A file's time of modification is that of its last use.

mod entry;
mod key;

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use dynopt_runtime::{CancelToken, ErrorCode};

pub(crate) use entry::Entry;
pub(crate) use key::Key;

use crate::error::Error;

const DEFAULT_MAX_BYTES: u64 = 4 << 30;
const ENTRY_SUFFIX: &str = ".dynopt-entry";
const PARTIAL_SUFFIX: &str = ".dynopt-partial";

/// A partial file that has not grown for this long was left by a process that died.
const ABANDONED_AFTER: Duration = Duration::from_hours(1);

/// A folder of compiled programs. A cache that cannot be read or written only makes a compile slower.
#[derive(Clone, Debug)]
pub struct Cache {
    folder: PathBuf,
    max_bytes: u64,
}

impl Cache {
    /// The folder is made when it is first needed. Files of others in it are left alone.
    pub fn at(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), max_bytes: DEFAULT_MAX_BYTES }
    }

    /// The cache in `DYNOPT_CACHE_DIR`, or else in `dynopt/compiled` of the user's cache folder, with
    /// `DYNOPT_CACHE_MAX_BYTES` as its cap. `None` if the cap is 0, or there is no such folder.
    pub fn from_env() -> Result<Option<Self>, Error> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let max_bytes = match variable("DYNOPT_CACHE_MAX_BYTES") {
            None => DEFAULT_MAX_BYTES,
            Some(text) => text.to_str().and_then(|text| text.trim().parse().ok()).ok_or_else(|| {
                let message = format!("DYNOPT_CACHE_MAX_BYTES must be a whole number of bytes, not {text:?}");
                Error::new(ErrorCode::InvalidOption, message)
            })?,
        };
        let of_user = || {
            let given = variable("XDG_CACHE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
            Some(given.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("dynopt/compiled"))
        };
        let folder = variable("DYNOPT_CACHE_DIR").map(PathBuf::from).or_else(of_user);
        Ok(folder.filter(|_| max_bytes > 0).map(|folder| Self { folder, max_bytes }))
    }

    /// Caps the size of all entries together; the default is 4 GiB. Those that were used longest ago go first.
    #[must_use]
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.max_bytes = bytes;
        self
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Removes every entry. Programs that are loaded go on working.
    pub fn clear(&self) -> Result<(), Error> {
        let unless_gone = |outcome: io::Result<()>| match outcome {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        };
        let remove_all =
            |files: Vec<(PathBuf, _)>| files.iter().try_for_each(|file| unless_gone(fs::remove_file(&file.0)));
        unless_gone(self.files(ENTRY_SUFFIX).and_then(remove_all))
            .map_err(|error| Error::new(ErrorCode::Io, format!("cannot clear {}: {error}", self.folder.display())))
    }

    pub(crate) fn find(&self, key: Key) -> Option<Entry> {
        let path = self.path_of(key);
        fs::symlink_metadata(&path).ok().filter(|file| file.is_file() && is_trusted(file))?;
        let entry = Entry::read(key, fs::read(&path).ok()?)?;
        // A cache that is read-only is still of use.
        let _ = File::open(&path).and_then(|file| file.set_modified(SystemTime::now()));
        Some(entry)
    }

    pub(crate) fn store(&self, key: Key, entry: &Entry, cancel: &CancelToken) {
        if entry.file_bytes() <= self.max_bytes {
            let _ = self.write(key, entry, cancel);
        }
        let _ = self.evict();
    }

    /// Nothing waits for the disk, because an entry that a crash has torn fails its sum.
    fn write(&self, key: Key, entry: &Entry, cancel: &CancelToken) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
        let mut file = tempfile::Builder::new().suffix(PARTIAL_SUFFIX).tempfile_in(&self.folder)?;
        entry.write(key, &mut file, cancel)?;
        // The kernel's own stamp is too coarse to order uses.
        file.as_file().set_modified(SystemTime::now())?;
        file.persist(self.path_of(key))?;
        Ok(())
    }

    /// Another process may be removing the same files.
    fn evict(&self) -> io::Result<()> {
        for (path, file) in self.files(PARTIAL_SUFFIX)? {
            if file.modified()?.elapsed().is_ok_and(|age| age > ABANDONED_AFTER) {
                let _ = fs::remove_file(path);
            }
        }
        let mut entries = self.files(ENTRY_SUFFIX)?;
        entries.sort_by_key(|(_, file)| Reverse(file.modified().ok()));
        let mut total = 0u64;
        for (path, file) in entries {
            total = total.saturating_add(file.len());
            if total > self.max_bytes {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    fn files(&self, suffix: &str) -> io::Result<Vec<(PathBuf, Metadata)>> {
        let all = fs::read_dir(&self.folder)?.flatten();
        let ours = all.filter(|file| file.file_name().as_encoded_bytes().ends_with(suffix.as_bytes()));
        Ok(ours.filter_map(|file| Some((file.path(), file.metadata().ok().filter(Metadata::is_file)?))).collect())
    }

    fn path_of(&self, key: Key) -> PathBuf {
        self.folder.join(format!("{key}{ENTRY_SUFFIX}"))
    }
}

/// An entry is native code, so one that another user has put in a shared folder is not run.
fn is_trusted(file: &Metadata) -> bool {
    file.uid() == 0 || fs::metadata("/proc/self").is_ok_and(|process| process.uid() == file.uid())
}
