//! A loaded artifact.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::artifact::{ArtifactError, Sections, Source, read_artifact, read_part};
use crate::code::Code;
use crate::cpu::TargetError;
use crate::cuda::{GpuError, Resident};
use crate::manifest::{Catalog, Entry, Input};
use crate::ranks::{Member, RankError, Ranks};
use crate::stack::with_enough_stack;
use crate::state::StateTable;
use crate::{CustomError, CustomOp, Manifest, MemoryError, Metadata, RunError, abi, loader};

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
    #[error(transparent)]
    Memory(MemoryError),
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
///
/// An artifact may have several entries. A program stands for one of them: the first, until [`entry`](Self::entry)
/// gives another.
#[derive(Clone)]
pub struct Program {
    loaded: Arc<Loaded>,
    custom_ops: Arc<[CustomOp]>,
    position: usize,
}

struct Loaded {
    sections: Sections,
    code: Code,
    states: StateTable,
    gpu: Option<Arc<Resident>>,
    member: Option<Member>,
}

impl Program {
    /// Reads an artifact, and checks that it is intact and suits this machine. One for a GPU has its kernels
    /// compiled by the driver and its weights uploaded. The file is not needed afterwards.
    ///
    /// An artifact is native code: trust it as you would a shared library.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let path = path.as_ref();
        Self::loading(path, || Loaded::whole(&Source::open(path)?))
    }

    /// As [`load`](Self::load), of this rank's part of an artifact. Every rank must call it, and it fails on all
    /// unless they hold the same artifact, compiled for as many as they are.
    pub fn load_on(path: impl AsRef<Path>, ranks: &Ranks) -> Result<Self, LoadError> {
        let path = path.as_ref();
        if ranks.count() == 1 {
            return Self::load(path);
        }
        Self::loading(path, || ranks.load(|number| Loaded::part(&Source::open(path)?, ranks, number)))
    }

    /// As [`load`](Self::load), from a copy of the contents of an artifact.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, LoadError> {
        Self::loading(Path::new("<memory>"), || Loaded::whole(&Source::Memory(bytes)))
    }

    /// As [`load_on`](Self::load_on), from a copy of the contents of an artifact.
    pub fn from_bytes_on(bytes: &[u8], ranks: &Ranks) -> Result<Self, LoadError> {
        if ranks.count() == 1 {
            return Self::from_bytes(bytes);
        }
        Self::loading(Path::new("<memory>"), || {
            ranks.load(|number| Loaded::part(&Source::Memory(bytes), ranks, number))
        })
    }

    fn loading(path: &Path, load: impl FnOnce() -> Result<Loaded, LoadFailure>) -> Result<Self, LoadError> {
        let loaded = with_enough_stack(load).map_err(|cause| LoadError { path: path.to_owned(), cause })?;
        Ok(Self { loaded: Arc::new(loaded), custom_ops: Arc::default(), position: 0 })
    }

    /// The same program, with these functions for its custom ops. They take the place of any of the same name.
    #[must_use]
    pub fn with_custom_ops(&self, ops: &[CustomOp]) -> Self {
        Self { custom_ops: self.custom_ops.iter().chain(ops).cloned().collect(), ..self.clone() }
    }

    /// The names of the artifact's entries.
    pub fn entries(&self) -> impl Iterator<Item = &str> {
        self.catalog().entries().map(Entry::name)
    }

    /// The name of the entry that it stands for, which is `main` unless the program gives another.
    pub fn entry_name(&self) -> &str {
        self.own_entry().name()
    }

    /// The same code and weights, standing for the entry called `name`.
    pub fn entry(&self, name: &str) -> Result<Self, RunError> {
        let unknown =
            || RunError::NoSuchEntry { name: name.to_owned(), entries: self.entries().map(str::to_owned).collect() };
        Ok(self.at(self.entries().position(|entry| entry == name).ok_or_else(unknown)?))
    }

    /// Standing for the entry at this position.
    pub(crate) fn at(&self, position: usize) -> Self {
        Self { position, ..self.clone() }
    }

    /// The state that a session keeps, for all entries together.
    pub fn states(&self) -> impl Iterator<Item = &Input> {
        self.state_table().states.iter().map(|state| &state.input)
    }

    pub(crate) fn custom_ops(&self) -> &[CustomOp] {
        &self.custom_ops
    }

    pub(crate) fn check_custom_ops(&self) -> Result<(), RunError> {
        let mut sites = self.catalog().manifests().flat_map(|entry| &entry.custom_calls);
        let unbound = sites.find(|site| CustomOp::implementing(&site.name, self.custom_ops()).is_none());
        unbound.map_or(Ok(()), |site| Err(site.error(CustomError::Missing)))
    }

    pub fn manifest(&self) -> &Manifest {
        &self.own_entry().manifest
    }

    fn own_entry(&self) -> &Entry {
        let catalog = self.catalog();
        self.position.checked_sub(1).map_or(&catalog.first, |other| &catalog.other_entries[other])
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.loaded.sections.catalog
    }

    /// That of its entry.
    pub(crate) fn position(&self) -> usize {
        self.position
    }

    pub(crate) fn state_table(&self) -> &StateTable {
        &self.loaded.states
    }

    /// The text that was stored with the program when it was compiled.
    pub fn notes(&self) -> Option<&str> {
        self.metadata().notes.as_deref()
    }

    #[doc(hidden)]
    pub fn metadata(&self) -> &Metadata {
        &self.loaded.sections.metadata
    }

    /// Whether it is one rank's part of a program.
    #[doc(hidden)]
    pub fn is_part(&self) -> bool {
        self.member().is_some()
    }

    /// The artifact as it was loaded. `None` on several ranks, where each holds only its own part.
    #[doc(hidden)]
    pub fn bytes(&self) -> Option<&[u8]> {
        (!self.is_part()).then(|| self.loaded.sections.as_read())
    }

    pub(crate) fn code(&self) -> abi::Entry {
        self.loaded.code.entries[self.position]
    }

    pub(crate) fn weights(&self) -> &[u8] {
        &self.loaded.sections.contents[self.loaded.sections.weights.clone()]
    }

    pub(crate) fn member(&self) -> Option<&Member> {
        self.loaded.member.as_ref()
    }

    /// The number of the GPU that it is loaded on, if it is for one: that of the loading thread's CUDA context, or else 0.
    pub fn gpu_number(&self) -> Option<u32> {
        self.gpu().map(|resident| resident.device().number)
    }

    pub(crate) fn gpu(&self) -> Option<&Arc<Resident>> {
        self.loaded.gpu.as_ref()
    }
}

impl Loaded {
    fn whole(source: &Source) -> Result<Self, LoadFailure> {
        let (sections, code) = read_artifact(source)?;
        Self::new(sections, &code, None)
    }

    /// Also returns the artifact's checksum.
    fn part(source: &Source, ranks: &Ranks, number: i64) -> Result<(Self, u64), LoadFailure> {
        let (sections, code) = read_part(source, ranks.seat())?;
        let checksum = sections.checksum;
        let mut loaded = Self::new(sections, &code, Some(ranks.local_rank()))?;
        loaded.member = Some(Member::new(ranks, number, loaded.gpu.as_deref())?);
        Ok((loaded, checksum))
    }

    /// `code` must have passed its checksum.
    fn new(mut sections: Sections, code: &[u8], local_rank: Option<usize>) -> Result<Self, LoadFailure> {
        let code = sections.choose_cpu(code)?;
        let Sections { catalog, contents, weights, .. } = &sections;
        // SAFETY: the artifact is trusted, intact, of an ABI version that we serve, and for this CPU.
        let code = unsafe { Code::load(code, catalog.entries().count()) }.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => LoadFailure::Code(error),
            _ => LoadFailure::Io(error),
        })?;
        let kernels: Vec<_> = catalog.manifests().flat_map(|entry| &entry.kernels).cloned().collect();
        let upload = |gpu| Resident::load(gpu, &kernels, &contents[weights.clone()], local_rank).map(Arc::new);
        let gpu = catalog.target().gpu.as_ref().map(upload).transpose().map_err(|error| match error {
            GpuError::NoDriver if let Some(shortage) = loader::shortage(0) => LoadFailure::Io(shortage),
            error => error.into(),
        })?;
        Ok(Self { states: StateTable::of(catalog), sections, code, gpu, member: None })
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        with_enough_stack(|| (self.sections.catalog, self.states) = Default::default());
    }
}
