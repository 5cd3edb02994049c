//! A loaded artifact.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::{Advice, Mmap, MmapMut};

use crate::artifact::{ArtifactError, read_artifact};
use crate::code::Code;
use crate::cpu::{self, TargetError};
use crate::cuda::{GpuError, Resident};
use crate::{CustomError, CustomOp, Manifest, RunError, abi};

/// Why an artifact could not be loaded.
#[derive(Debug, thiserror::Error)]
#[error("cannot load {}: {cause}", path.display())]
pub struct LoadError {
    pub path: PathBuf,
    pub cause: LoadFailure,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadFailure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a regular file")]
    NotAFile,
    #[error(transparent)]
    Artifact(#[from] ArtifactError),
    #[error(transparent)]
    Target(#[from] TargetError),
    #[error(transparent)]
    Gpu(#[from] GpuError),
    #[error("its code does not load: {0}")]
    Code(io::Error),
}

/// Code and weights, ready for any number of [`Session`](crate::Session)s. Clones share both.
#[derive(Clone)]
pub struct Program(Arc<Loaded>, Arc<[CustomOp]>);

struct Loaded {
    manifest: Manifest,
    code: Code,
    file: Mmap,
    weights: Range<usize>,
    gpu: Option<Arc<Resident>>,
}

impl Program {
    /// Maps an artifact, and checks that it is intact and suits this machine. One for a GPU has its kernels
    /// compiled by the driver and its weights uploaded.
    ///
    /// An artifact is native code: trust it as you would a shared library. As with one, the file may be
    /// replaced or removed while it is in use, but not rewritten in place.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let path = path.as_ref();
        match Loaded::from_path(path) {
            Ok(loaded) => Ok(Self(Arc::new(loaded), Arc::default())),
            Err(cause) => Err(LoadError { path: path.to_owned(), cause }),
        }
    }

    /// As [`load`](Self::load), from a copy of the contents of an artifact.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, LoadError> {
        match Loaded::from_bytes(bytes) {
            Ok(loaded) => Ok(Self(Arc::new(loaded), Arc::default())),
            Err(cause) => Err(LoadError { path: "<memory>".into(), cause }),
        }
    }

    /// The same program, with these functions for its custom ops. They take the place of any of the same name.
    #[must_use]
    pub fn with_custom_ops(&self, ops: &[CustomOp]) -> Self {
        Self(Arc::clone(&self.0), self.1.iter().chain(ops).cloned().collect())
    }

    pub(crate) fn custom_ops(&self) -> &[CustomOp] {
        &self.1
    }

    pub(crate) fn check_custom_ops(&self) -> Result<(), RunError> {
        let mut sites = self.manifest().custom_calls.iter();
        let unbound = sites.find(|site| CustomOp::implementing(&site.name, self.custom_ops()).is_none());
        unbound.map_or(Ok(()), |site| Err(site.error(CustomError::Missing)))
    }

    pub fn manifest(&self) -> &Manifest {
        &self.0.manifest
    }

    pub(crate) fn entry(&self) -> abi::Entry {
        self.0.code.entry
    }

    pub(crate) fn weights(&self) -> &[u8] {
        &self.0.file[self.0.weights.clone()]
    }

    pub(crate) fn gpu(&self) -> Option<&Arc<Resident>> {
        self.0.gpu.as_ref()
    }
}

impl Loaded {
    fn from_path(path: &Path) -> Result<Self, LoadFailure> {
        if !fs::metadata(path)?.is_file() {
            return Err(LoadFailure::NotAFile);
        }
        // SAFETY: `Program::load` documents that the file must not change while it is mapped.
        let file = unsafe { Mmap::map(&File::open(path)?) }?;
        // Only advice: where the file system can, it spares TLB misses while weights stream by.
        let _ = file.advise(Advice::HugePage);
        Self::from_mapping(file)
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, LoadFailure> {
        let mut copy = MmapMut::map_anon(bytes.len())?;
        let _ = copy.advise(Advice::HugePage);
        copy.copy_from_slice(bytes);
        Self::from_mapping(copy.make_read_only()?)
    }

    fn from_mapping(file: Mmap) -> Result<Self, LoadFailure> {
        let sections = read_artifact(&file)?;
        cpu::check_host(&sections.manifest.target)?;
        // SAFETY: the artifact is trusted, intact, of our ABI version and for this CPU.
        let code = unsafe { Code::load(sections.code) }.map_err(LoadFailure::Code)?;
        let (manifest, weights) = (sections.manifest, sections.weights);
        let upload = |gpu| Resident::load(gpu, &manifest.kernels, &file[weights.clone()]).map(Arc::new);
        let gpu = manifest.target.gpu.as_ref().map(upload).transpose()?;
        Ok(Self { manifest, code, file, weights, gpu })
    }
}
