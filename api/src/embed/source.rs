//! A program that a host hands over.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use dynopt_dialects::ir::{Op, write_bytecode};
use dynopt_dialects::{Result, Weights};
use dynopt_runtime::{CustomOp, Metadata, Tensor};

use crate::source::{Contents, Source as Read};
use crate::weights::to_array;

/// A program to compile, with any weights that are in memory. It is read and checked at each compile.
#[derive(Clone)]
pub struct Source {
    place: Place,
    name: Option<String>,
    metadata: Metadata,
    pub(crate) weights: Weights,
    /// Those that it is known to call.
    pub(crate) custom_ops: Vec<CustomOp>,
}

#[derive(Clone)]
enum Place {
    File(PathBuf),
    Memory(Arc<Vec<u8>>),
    Traced(String),
    /// The bytecode of a module that this process has made.
    Module(Arc<Vec<u8>>),
    Entries(Vec<(String, Source)>),
}

impl Source {
    /// A `.pt2`, `.onnx`, `.mlir` or `.mlirbc` file.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::at(Place::File(path.into()))
    }

    /// What such a file would hold.
    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self::at(Place::Memory(Arc::new(bytes.into())))
    }

    /// A program in the `dyn` dialect.
    pub fn text(text: impl Into<String>) -> Self {
        Self::bytes(text.into())
    }

    /// One program with an entry for each of these. They share weights that are equal, and state by its name. The first
    /// is the one that runs unless another is chosen, or is called `main`.
    pub fn entries(entries: impl IntoIterator<Item = (impl Into<String>, Self)>) -> Self {
        let entries: Vec<_> = entries.into_iter().map(|(name, source)| (name.into(), source)).collect();
        let custom_ops = entries.iter().flat_map(|(_, source)| source.custom_ops.clone()).collect();
        Self { custom_ops, ..Self::at(Place::Entries(entries)) }
    }

    /// A graph from `torch.compile`, in the JSON of an export. Its parameters are given with [`Self::weight`].
    #[doc(hidden)]
    pub fn traced(json: String) -> Self {
        Self { place: Place::Traced(json), ..Self::bytes([]) }
    }

    /// What messages call the program, instead of its path or `<memory>`.
    #[must_use]
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Gives a copy of `value` to the `dyn.weight` ops and the state that have this key. It takes the place of one
    /// in the program's own file.
    #[must_use]
    pub fn weight(mut self, key: impl Into<String>, value: &Tensor) -> Self {
        self.weights.insert(key.into(), to_array(value));
        self
    }

    /// Has the artifact keep some text, which [`Program::notes`](crate::Program::notes) gives back.
    #[must_use]
    pub fn with_notes(mut self, notes: impl Into<String>) -> Self {
        self.metadata.notes = Some(notes.into());
        self
    }

    /// Has the artifact keep the Python package's description of the model's arguments and results.
    #[doc(hidden)]
    #[must_use]
    pub fn with_nesting(mut self, nesting: String) -> Self {
        self.metadata.nesting = Some(nesting);
        self
    }

    pub(crate) fn of_module(module: Op<'_>) -> Self {
        Self::at(Place::Module(Arc::new(write_bytecode(module))))
    }

    fn at(place: Place) -> Self {
        Self { place, name: None, metadata: Metadata::default(), weights: Weights::new(), custom_ops: Vec::new() }
    }

    pub(crate) fn read(&self) -> Result<Read> {
        let mut read = match &self.place {
            Place::File(path) => Read::read(Some(path))?,
            Place::Memory(bytes) => Read::of_bytes(bytes, self.name.as_deref().unwrap_or("<memory>"))?,
            Place::Traced(json) => Read::new("<graph>".to_owned(), None, Ok(Contents::Traced(json.clone())))?,
            Place::Module(bytes) => Read::new("<memory>".to_owned(), None, Ok(Contents::OwnBytecode(bytes.to_vec())))?,
            Place::Entries(entries) => {
                let read = |(name, source): &(String, Self)| Ok((name.clone(), source.read()?));
                Read::of_entries(entries.iter().map(read).collect::<Result<_>>()?)?
            }
        };
        read.name = self.name.clone().unwrap_or(read.name);
        read.weights = self.weights.clone();
        read.metadata = self.metadata.clone();
        Ok(read)
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Source");
        match &self.place {
            Place::File(path) => shown.field("file", path),
            Place::Memory(bytes) | Place::Module(bytes) => shown.field("bytes", &bytes.len()),
            Place::Traced(json) => shown.field("graph_bytes", &json.len()),
            Place::Entries(entries) => shown.field("entries", entries),
        };
        shown.field("weights", &self.weights.keys()).finish_non_exhaustive()
    }
}
