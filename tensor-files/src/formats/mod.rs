//! Files of named arrays: `.npy`, `.npz` and `.safetensors`.

mod array;
mod npy;
mod npz;
mod safetensors;

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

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
}

enum Container {
    Npy(File),
    Npz(npz::Archive),
    Safetensors(safetensors::Archive),
}

impl ArrayFile {
    /// Tells the format from the contents, whatever the file is called.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let container = Container::open(path).map_err(|cause| FileError::Open { path: path.to_owned(), cause })?;
        let names = match &container {
            Container::Npy(_) => vec![path.file_stem().unwrap_or_default().to_string_lossy().into_owned()],
            Container::Npz(archive) => archive.names(),
            Container::Safetensors(archive) => archive.names(),
        };
        Ok(Self { path: path.to_owned(), names, container })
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
        stored.and_then(action).map_err(|cause| FileError::Read {
            path: self.path.clone(),
            name: self.names[array].clone(),
            cause,
        })
    }
}

impl Container {
    fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(path)?;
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
