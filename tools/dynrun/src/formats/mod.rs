//! Files of named arrays: `.npy`, `.npz` and `.safetensors`.

mod array;
mod npy;
mod npz;
mod safetensors;

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use dynopt_runtime::Tensor;

use array::StoredArray;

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
    pub fn open(path: &Path) -> Result<Self> {
        let container = Container::open(path).with_context(|| format!("cannot read {}", path.display()))?;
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

    pub fn shape(&mut self, array: usize) -> Result<Vec<usize>> {
        self.with_array(array, |stored| Ok(stored.header.shape))
    }

    pub fn read(&mut self, array: usize) -> Result<Tensor> {
        self.with_array(array, |stored| stored.decode())
    }

    fn with_array<T>(&mut self, array: usize, action: impl FnOnce(StoredArray) -> Result<T>) -> Result<T> {
        let stored = match &mut self.container {
            Container::Npy(file) => npy::open_file(file),
            Container::Npz(archive) => archive.open_array(array),
            Container::Safetensors(archive) => archive.open_array(array),
        };
        stored
            .and_then(action)
            .with_context(|| format!("cannot read '{}' from {}", self.names[array].escape_debug(), self.path.display()))
    }
}

impl Container {
    fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(path)?;
        let mut start = Vec::new();
        (&file).take(9).read_to_end(&mut start)?;
        let open: fn(File) -> Result<Self> = match start[..] {
            [] => bail!("it is empty"),
            _ if start.starts_with(npy::MAGIC) => |file| Ok(Self::Npy(file)),
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => |file| npz::Archive::open(file).map(Self::Npz),
            [_, _, _, _, 0, 0, 0, 0, b'{'] => |file| safetensors::Archive::open(file).map(Self::Safetensors),
            _ => bail!("it is not a .npz, .npy or .safetensors file"),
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
        (Some("npy"), _) => bail!("a .npy file holds one array, and there are {}; use .npz", arrays.len()),
        _ => npz::write(out, arrays),
    }
}
