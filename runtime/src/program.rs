//! A loaded artifact.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::{Advice, Mmap, MmapMut};

use crate::artifact::{ArtifactError, OwnPart, read_artifact, read_part};
use crate::code::Code;
use crate::cpu::{self, TargetError};
use crate::cuda::{GpuError, Resident};
use crate::ranks::{Member, RankError, Ranks};
use crate::stack::with_enough_stack;
use crate::{CustomError, CustomOp, Manifest, RunError, abi};

/// Why an artifact could not be loaded.
#[derive(Debug, thiserror::Error)]
#[error("cannot load {}: {cause}", path.display())]
pub struct LoadError {
    pub path: PathBuf,
    pub cause: LoadFailure,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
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
    #[error(transparent)]
    Ranks(#[from] RankError),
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
    member: Option<Member>,
}

impl Program {
    /// Maps an artifact, and checks that it is intact and suits this machine. One for a GPU has its kernels
    /// compiled by the driver and its weights uploaded.
    ///
    /// An artifact is native code: trust it as you would a shared library. As with one, the file may be
    /// replaced or removed while it is in use, but not rewritten in place.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let path = path.as_ref();
        match with_enough_stack(|| Loaded::from_path(path)) {
            Ok(loaded) => Ok(Self(Arc::new(loaded), Arc::default())),
            Err(cause) => Err(LoadError { path: path.to_owned(), cause }),
        }
    }

    /// As [`load`](Self::load), of this rank's part of an artifact. Every rank must call it, and it fails on all
    /// unless they hold the same artifact, compiled for as many as they are.
    pub fn load_on(path: impl AsRef<Path>, ranks: &Ranks) -> Result<Self, LoadError> {
        let path = path.as_ref();
        if ranks.count() == 1 {
            return Self::load(path);
        }
        match with_enough_stack(|| ranks.load(|number| Loaded::from_part(path, ranks, number))) {
            Ok(loaded) => Ok(Self(Arc::new(loaded), Arc::default())),
            Err(cause) => Err(LoadError { path: path.to_owned(), cause }),
        }
    }

    /// As [`load`](Self::load), from a copy of the contents of an artifact.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, LoadError> {
        match with_enough_stack(|| Loaded::from_bytes(bytes)) {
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

    pub(crate) fn member(&self) -> Option<&Member> {
        self.0.member.as_ref()
    }

    pub(crate) fn gpu(&self) -> Option<&Arc<Resident>> {
        self.0.gpu.as_ref()
    }
}

impl Loaded {
    fn from_path(path: &Path) -> Result<Self, LoadFailure> {
        // SAFETY: `Program::load` documents that the file must not change while it is mapped.
        let file = unsafe { Mmap::map(&open_regular(path)?) }?;
        // Only advice: where the file system can, it spares TLB misses while weights stream by.
        let _ = file.advise(Advice::HugePage);
        Self::from_mapping(file)
    }

    /// Also returns the artifact's checksum.
    fn from_part(path: &Path, ranks: &Ranks, number: i64) -> Result<(Self, u64), LoadFailure> {
        // SAFETY: `Program::load` documents that the file must not change while it is mapped.
        let OwnPart { manifest, code, weights, checksum } = unsafe { read_part(&open_regular(path)?, ranks.seat()) }?;
        let (code, range) = (load_code(&manifest, &code)?, 0..weights.len() - abi::ALIGNMENT);
        let mut loaded = Self::new(manifest, code, weights, range, ranks.local_rank())?;
        loaded.member = Some(Member::new(ranks, number, loaded.gpu.as_deref())?);
        Ok((loaded, checksum))
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, LoadFailure> {
        let mut copy = MmapMut::map_anon(bytes.len())?;
        let _ = copy.advise(Advice::HugePage);
        copy.copy_from_slice(bytes);
        Self::from_mapping(copy.make_read_only()?)
    }

    fn from_mapping(file: Mmap) -> Result<Self, LoadFailure> {
        let sections = read_artifact(&file)?;
        let code = load_code(&sections.manifest, sections.code)?;
        let (manifest, weights) = (sections.manifest, sections.weights);
        Self::new(manifest, code, file, weights, 0)
    }

    fn new(
        manifest: Manifest,
        code: Code,
        file: Mmap,
        weights: Range<usize>,
        local_rank: usize,
    ) -> Result<Self, LoadFailure> {
        let upload = |gpu| Resident::load(gpu, &manifest.kernels, &file[weights.clone()], local_rank).map(Arc::new);
        let gpu = manifest.target.gpu.as_ref().map(upload).transpose()?;
        Ok(Self { manifest, code, file, weights, gpu, member: None })
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        with_enough_stack(|| self.manifest = Manifest::default());
    }
}

fn open_regular(path: &Path) -> Result<File, LoadFailure> {
    if fs::metadata(path)?.is_file() { Ok(File::open(path)?) } else { Err(LoadFailure::NotAFile) }
}

/// `code` must have passed its checksum.
fn load_code(manifest: &Manifest, code: &[u8]) -> Result<Code, LoadFailure> {
    cpu::check_host(&manifest.target)?;
    // SAFETY: the artifact is trusted, intact, of an ABI version that we serve, and for this CPU.
    unsafe { Code::load(code) }.map_err(LoadFailure::Code)
}
