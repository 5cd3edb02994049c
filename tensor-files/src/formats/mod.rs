//! Files of named arrays: `.npy`, `.npz` and `.safetensors`.

mod array;
mod npy;
mod npz;
mod safetensors;

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use dynopt_runtime::Tensor;

use crate::FileError;
use crate::FormatError::{self, Damaged, Unsupported};
use array::StoredArray;

type Result<T, E = FormatError> = std::result::Result<T, E>;

/// An open file whose arrays are read only on request.
pub struct ArrayFile {
    path: PathBuf,
    names: Vec<String>,
    container: Container,
    /// `None` for a pipe, of which we hold a copy.
    opened: Option<(File, Version)>,
}

/// A file's length and its time of modification.
type Version = (u64, Option<SystemTime>);

enum Container {
    Npy(File),
    Npz(npz::Archive),
    Safetensors(safetensors::Archive),
}

impl ArrayFile {
    /// Tells the format from the contents, whatever the file is called.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let open = || {
            let file = File::open(path)?;
            let opened = if file.metadata()?.is_file() { Some((file.try_clone()?, version_of(&file)?)) } else { None };
            Ok((Container::open(file)?, opened))
        };
        let (container, opened) = open().map_err(|cause| FileError::Open { path: path.to_owned(), cause })?;
        let names = match &container {
            Container::Npy(_) => vec![path.file_stem().unwrap_or_default().to_string_lossy().into_owned()],
            Container::Npz(archive) => archive.names(),
            Container::Safetensors(archive) => archive.names(),
        };
        Ok(Self { path: path.to_owned(), names, container, opened })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Whether this is one array that has no name but the file's.
    pub fn is_bare_array(&self) -> bool {
        matches!(self.container, Container::Npy(_))
    }

    pub fn shape(&mut self, array: usize) -> Result<Vec<usize>, FileError> {
        self.with_array(array, |stored| Ok(stored.header.shape))
    }

    pub fn read(&mut self, array: usize) -> Result<Tensor, FileError> {
        self.with_array(array, |stored| stored.decode())
    }

    fn with_array<T>(&mut self, array: usize, action: impl FnOnce(StoredArray) -> Result<T>) -> Result<T, FileError> {
        let stored = match &mut self.container {
            Container::Npy(file) => npy::open_file(file),
            Container::Npz(archive) => archive.open_array(array),
            Container::Safetensors(archive) => archive.open_array(array),
        };
        let mut outcome = stored.and_then(action);
        // Only a zip has checksums, so a mixture of two versions would otherwise pass.
        if self.opened.as_ref().is_some_and(|(file, opened)| version_of(file).is_ok_and(|now| now != *opened)) {
            outcome = Err(Damaged("the file changed while it was being read".into()));
        }
        outcome.map_err(|cause| FileError::Read { path: self.path.clone(), name: self.names[array].clone(), cause })
    }
}

fn version_of(file: &File) -> io::Result<Version> {
    file.metadata().map(|metadata| (metadata.len(), metadata.modified().ok()))
}

impl Container {
    fn open(mut file: File) -> Result<Self> {
        let mut start = Vec::new();
        (&file).take(9).read_to_end(&mut start)?;
        let open: fn(File) -> Result<Self> = match start[..] {
            [] => return Err(Damaged("it is empty".into())),
            _ if start.starts_with(npy::MAGIC) => |file| Ok(Self::Npy(file)),
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => |file| npz::Archive::open(file).map(Self::Npz),
            [_, _, _, _, 0, 0, 0, 0, b'{'] => |file| safetensors::Archive::open(file).map(Self::Safetensors),
            _ => return Err(Unsupported("it is not a .npz, .npy or .safetensors file".into())),
        };
        if !file.metadata()?.is_file() {
            // A pipe cannot seek.
            let mut copy = tempfile::tempfile()?;
            io::copy(&mut start.as_slice().chain(&file), &mut copy)?;
            file = copy;
        }
        file.rewind()?;
        open(file)
    }
}

/// Writes `arrays` in the format that the extension of `path` asks for, by default `.npz`.
pub fn write(out: &mut (impl Write + Seek), path: &Path, arrays: &[(&str, &Tensor)]) -> Result<()> {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    match (extension.to_str(), arrays) {
        (Some("safetensors"), _) => safetensors::write(out, arrays),
        (Some("npy"), [(_, tensor)]) => npy::write(out, tensor),
        (Some("npy"), _) => {
            Err(Unsupported(format!("a .npy file holds one array, and there are {}; use .npz", arrays.len())))
        }
        _ => npz::write(out, arrays),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    #[test]
    fn a_file_that_is_rewritten_after_it_was_opened_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        for name in ["x.npy", "x.npz", "x.safetensors"] {
            let path = folder.path().join(name);
            let save = |value: i64| {
                let (tensor, mut bytes) = (Tensor::from_slice(&[1], &[value]).unwrap(), Cursor::default());
                write(&mut bytes, &path, &[("x", &tensor)]).unwrap();
                std::fs::write::<_, Vec<u8>>(&path, bytes.into_inner()).unwrap();
            };
            save(1);
            // Two writes in quick succession may get the same time.
            File::open(&path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
            let mut file = ArrayFile::open(&path).unwrap();
            assert_eq!(file.read(0).unwrap().to_vec(), Some(vec![1i64]));
            save(2);
            assert!(file.read(0).unwrap_err().to_string().ends_with("the file changed while it was being read"));
        }
    }
}
