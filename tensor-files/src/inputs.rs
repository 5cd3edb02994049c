//! Finds a program's inputs among the files on the command line.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use dynopt_runtime::manifest::Input;
use dynopt_runtime::{Manifest, Tensor};

use crate::{ArrayFile, FileError};

type Result<T> = std::result::Result<T, FileError>;

/// What the files of one call hold.
#[non_exhaustive]
pub struct Inputs {
    /// One for each user input of the manifest, of the type that it asks for.
    pub tensors: Vec<Tensor>,
    /// The names of the other arrays, which were not read.
    pub ignored: Vec<String>,
}

/// An array that was given, by its position among the files and within its file.
struct Given {
    name: String,
    file: usize,
    array: usize,
}

/// Each argument is `FILE` or `NAME=FILE`.
pub fn read_inputs(arguments: &[PathBuf], manifest: &Manifest) -> Result<Inputs> {
    let mut files = Vec::new();
    let mut given = Vec::new();
    for argument in arguments {
        let (name, path) = split_name(argument);
        let file = ArrayFile::open(path)?;
        for (array, name) in named_arrays(&file, name, manifest)? {
            given.push(Given { name, file: files.len(), array });
        }
        files.push(file);
    }
    refuse_duplicates(&given, &files)?;

    let names: Vec<&str> = given.iter().map(|given| given.name.as_str()).collect();
    let wanted: Vec<_> =
        manifest.find_inputs(&names)?.into_iter().map(|index| index.map(|index| &given[index])).collect();
    let is_ignored = |name: &&str| wanted.iter().flatten().all(|given| given.name != *name);
    let ignored = names.into_iter().filter(is_ignored).map(String::from).collect();

    // Shapes are checked first, so that a huge array that would be refused is never unpacked.
    let shapes =
        wanted.iter().map(|given| given.map_or(Ok(Default::default()), |given| files[given.file].shape(given.array)));
    manifest.solve_dims(&shapes.collect::<Result<Vec<_>>>()?)?;

    let read_one = |(given, input): (&Option<&Given>, &Input)| {
        let Some(given) = given else {
            let bits = input.default.unwrap_or_default().to_le_bytes();
            return Ok(Tensor::from_bytes(input.element_type(), Vec::new(), &bits[..input.dtype.size()])?);
        };
        let tensor = files[given.file].read(given.array)?;
        Ok(if tensor.element_type() == input.element_type() { tensor } else { input.admit(&tensor)? })
    };
    let tensors = wanted.iter().zip(manifest.user_inputs()).map(read_one).collect::<Result<_>>()?;
    Ok(Inputs { tensors, ignored })
}

/// Splits `NAME=FILE`, unless the whole argument names a file.
fn split_name(argument: &Path) -> (Option<String>, &Path) {
    let bytes = argument.as_os_str().as_bytes();
    match bytes.iter().position(|&byte| byte == b'=') {
        Some(at) if !argument.exists() => {
            let name = String::from_utf8_lossy(&bytes[..at]).into_owned();
            (Some(name), Path::new(OsStr::from_bytes(&bytes[at + 1..])))
        }
        _ => (None, argument),
    }
}

/// The arrays that one argument offers, each with the name of the input that it is meant for.
fn named_arrays(file: &ArrayFile, name: Option<String>, manifest: &Manifest) -> Result<Vec<(usize, String)>> {
    let names = file.names();
    if let Some(name) = name {
        return match names.iter().position(|candidate| *candidate == name) {
            Some(array) => Ok(vec![(array, name)]),
            None if names.len() == 1 => Ok(vec![(0, name)]),
            None => Err(FileError::NoSuchArray { path: file.path().to_owned(), name, count: names.len() }),
        };
    }
    Ok(match manifest.user_inputs().filter(|input| input.default.is_none()).collect::<Vec<_>>()[..] {
        [only] if file.is_bare_array() => vec![(0, only.name.clone())],
        _ => names.iter().cloned().enumerate().collect(),
    })
}

fn refuse_duplicates(given: &[Given], files: &[ArrayFile]) -> Result<()> {
    let mut seen = HashMap::new();
    for Given { name, file, .. } in given {
        if let Some(earlier) = seen.insert(name, *file) {
            let [first, second] = [earlier, *file].map(|file| files[file].path().to_owned());
            return Err(FileError::GivenTwice { name: name.clone(), first, second });
        }
    }
    Ok(())
}
