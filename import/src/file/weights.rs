//! Parameters, buffers and constants.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use dynopt_dialects::{Array, Diagnostic, Element, Result, Weights};
use safetensors::{Dtype, SafeTensors};

use super::archive::{Archive, SUPPORTED_PYTORCH};
use super::schema::{Payload, Payloads, SymInt, TensorMeta};
use crate::storage::{Bytes, blame, with_plain_bools};

/// A tensor whose strides repeat elements may grow to this size when it is made row-major.
const MAX_EXPANDED_BYTES: usize = 1 << 30;

/// Every tensor of a `.pt2` or `.safetensors` file, by name.
pub fn load_weights(path: &Path) -> Result<Weights> {
    let load = || {
        let file = Bytes::read(path)?;
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("safetensors")) {
            return load_safetensors(&file);
        }
        let archive = Archive::new(file)?;
        let stored = StoredTensors::of(&archive)?;
        // A program that imports cannot use the others.
        let is_usable = |payload: &Payload| {
            !payload.use_pickle && payload.tensor_meta.as_ref().is_some_and(|meta| meta.element().is_ok())
        };
        let usable = stored.payloads.iter().filter(|(_, payload)| is_usable(payload));
        usable.map(|(name, _)| Ok((name.clone(), stored.load(name)?))).collect()
    };
    load().map_err(|error| blame(path, error))
}

fn load_safetensors(file: &Bytes) -> Result<Weights> {
    let (header_length, metadata) = SafeTensors::read_metadata(file.as_ref())
        .map_err(|error| Diagnostic::error(format!("not a valid .safetensors file: {error}")))?;
    let mut weights = Weights::new();
    for (name, info) in metadata.tensors() {
        let element = match info.dtype {
            Dtype::BOOL => Element::Bool,
            Dtype::U8 => Element::U8,
            Dtype::U16 => Element::U16,
            Dtype::U32 => Element::U32,
            Dtype::U64 => Element::U64,
            Dtype::I8 => Element::I8,
            Dtype::I16 => Element::I16,
            Dtype::I32 => Element::I32,
            Dtype::I64 => Element::I64,
            Dtype::F16 => Element::F16,
            Dtype::BF16 => Element::BF16,
            Dtype::F32 => Element::F32,
            Dtype::F64 => Element::F64,
            other => bail!("{name} has the unsupported dtype {other:?}"),
        };
        let offset = size_of::<u64>() + header_length + info.data_offsets.0;
        let Some(array) = file.array(element, info.shape.clone(), offset) else {
            bail!("{name} reaches past the end of the file")
        };
        weights.insert(name, with_plain_bools(array));
    }
    Ok(weights)
}

enum Store<'a> {
    Archive(&'a Archive),
    Memory(&'a Weights),
}

/// The tensors of a program, by their names in the model.
pub struct StoredTensors<'a> {
    store: Store<'a>,
    /// Each `path_name` is from the root of the archive.
    payloads: BTreeMap<String, Payload>,
    /// For each name, the first name of the same tensor.
    keys: HashMap<String, String>,
}

impl<'a> StoredTensors<'a> {
    pub fn of(archive: &'a Archive) -> Result<Self> {
        let mut payloads = BTreeMap::new();
        for kind in ["weights", "constants"] {
            let config = format!("data/{kind}/{}_{kind}_config.json", archive.model());
            ensure!(
                archive.has(&config) || !archive.has(&format!("data/{kind}/{}.pt", archive.model())),
                "the {kind} are pickled, and pickles are never loaded: export it again with {SUPPORTED_PYTORCH}"
            );
            for (name, mut payload) in archive.json::<Payloads>(&config)?.config {
                payload.path_name = format!("data/{kind}/{}", payload.path_name);
                payloads.insert(name, payload);
            }
        }
        Ok(Self::new(Store::Archive(archive), payloads))
    }

    /// Tensors in memory. Of those that `payloads` shows to be tied, only the one whose name sorts first is needed.
    pub fn given(weights: &'a Weights, payloads: BTreeMap<String, Payload>) -> Self {
        let mut stored = Self::new(Store::Memory(weights), payloads);
        for name in weights.keys() {
            stored.keys.entry(name.clone()).or_insert_with(|| name.clone());
        }
        stored
    }

    fn new(store: Store<'a>, payloads: BTreeMap<String, Payload>) -> Self {
        let mut first_names = HashMap::new();
        let mut keys = HashMap::new();
        for (name, payload) in &payloads {
            keys.insert(name.clone(), first_names.entry(payload).or_insert(name).to_string());
        }
        Self { store, payloads, keys }
    }

    /// The one name that all tensors tied to this one go by.
    pub fn key(&self, name: &str) -> Result<&str> {
        let key = self.keys.get(name).map(String::as_str);
        key.ok_or_else(|| Diagnostic::error(format!("the archive has no tensor named {name}")))
    }

    /// Whether two keys may name overlapping parts of one storage.
    pub fn may_overlap(&self, key: &str, other: &str) -> bool {
        let extent = |key: &str| {
            let payload = self.payloads.get(key)?;
            let layout = Layout::of(payload.tensor_meta.as_ref()?).ok()?;
            Some((&payload.path_name, layout.offset, layout.end()?))
        };
        match (extent(key), extent(other)) {
            (Some(one), Some(other)) => one.0 == other.0 && one.1 < other.2 && other.1 < one.2,
            _ => false,
        }
    }

    pub fn load(&self, name: &str) -> Result<Array> {
        let archive = match self.store {
            Store::Archive(archive) => archive,
            Store::Memory(weights) => {
                let Some(array) = weights.get(self.key(name)?) else { bail!("no value is given for {name}") };
                return Ok(with_plain_bools(array.clone()));
            }
        };
        let payload = &self.payloads[self.key(name)?];
        let load = || {
            let (Some(meta), false) = (&payload.tensor_meta, payload.use_pickle) else {
                bail!("it is pickled, and pickles are never loaded: use a plain tensor")
            };
            Layout::of(meta)?.read(&archive.read(&payload.path_name)?)
        };
        load().map(with_plain_bools).map_err(|error| Diagnostic::error(format!("tensor {name}: {error}")))
    }
}

/// Where a tensor's elements are in its storage. Strides and the offset count elements.
struct Layout {
    element: Element,
    shape: Vec<usize>,
    strides: Vec<usize>,
    offset: usize,
}

impl Layout {
    fn of(meta: &TensorMeta) -> Result<Self> {
        let number = |size: &SymInt| match size {
            SymInt::Int(size) if *size >= 0 => Ok(*size as usize),
            _ => bail!("its sizes, strides and offset must be numbers that are not negative"),
        };
        let numbers = |sizes: &[SymInt]| sizes.iter().map(number).collect::<Result<Vec<_>>>();
        ensure!(meta.sizes.len() == meta.strides.len(), "it needs one stride for each size");
        let (shape, strides) = (numbers(&meta.sizes)?, numbers(&meta.strides)?);
        Ok(Self { element: meta.element()?, shape, strides, offset: number(&meta.storage_offset)? })
    }

    fn axes(&self) -> impl DoubleEndedIterator<Item = (usize, usize)> {
        self.shape.iter().copied().zip(self.strides.iter().copied())
    }

    /// One past the last element; `None` for an empty tensor, or on overflow.
    fn end(&self) -> Option<usize> {
        let reach =
            |end: usize, (size, stride): (usize, usize)| end.checked_add(size.checked_sub(1)?.checked_mul(stride)?);
        self.axes().try_fold(self.offset.checked_add(1)?, reach)
    }

    fn is_row_major(&self) -> bool {
        let mut long_axes = self.axes().rev().filter(|&(size, _)| size != 1);
        let step = |expected: usize, (size, stride)| expected.checked_mul(size).filter(|_| stride == expected);
        long_axes.try_fold(1, step).is_some()
    }

    fn read(self, storage: &Bytes) -> Result<Array> {
        let (width, available) = (self.element.bytes(), storage.as_ref().len());
        let too_short =
            || Diagnostic::error(format!("its shape {:?} needs more than the {available} bytes stored", self.shape));
        if self.shape.contains(&0) {
            return storage.array(self.element, self.shape.clone(), 0).ok_or_else(too_short);
        }
        self.end().filter(|&end| end <= available / width).ok_or_else(too_short)?;
        if self.is_row_major() {
            return storage.array(self.element, self.shape.clone(), self.offset * width).ok_or_else(too_short);
        }
        let length = self.shape.iter().try_fold(width, |length, &size| length.checked_mul(size));
        let Some(length) = length.filter(|&length| length <= available.max(MAX_EXPANDED_BYTES)) else {
            bail!("its shape {:?} repeats elements beyond the limit of {MAX_EXPANDED_BYTES} bytes", self.shape)
        };
        let (source, mut bytes) = (storage.as_ref(), Vec::with_capacity(length));
        for position in 0..length / width {
            let step = |(rest, place): (usize, usize), (size, stride): (usize, usize)| {
                (rest / size, place + rest % size * stride)
            };
            let (_, place) = self.axes().rev().fold((position, self.offset), step);
            bytes.extend_from_slice(&source[place * width..][..width]);
        }
        Ok(Array::new(self.element, self.shape, bytes))
    }
}
