//! The values of stored tensors, from the model itself or from files beside it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use dynopt_dialects::{Array, Diagnostic, Element, Fault, Result, TensorType};
use prost::bytes::Bytes;

use super::OnnxFile;
use super::data_type::{Code, DataType};
use super::schema::Tensor;
use crate::storage::{self, with_plain_bools};

pub struct Tensors<'a> {
    model: Option<&'a Path>,
    opened: RefCell<HashMap<PathBuf, Bytes>>,
    /// By the address of the message, since a subgraph or a function may be translated many times.
    loaded: RefCell<HashMap<*const Tensor, Array>>,
}

impl<'a> Tensors<'a> {
    pub fn of(file: &'a OnnxFile) -> Self {
        let model = if let OnnxFile::Path(path) = file { Some(path.as_path()) } else { None };
        Self { model, opened: RefCell::default(), loaded: RefCell::default() }
    }

    /// A coded type is widened to its holder.
    pub fn load(&self, tensor: &Tensor) -> Result<Array> {
        if let Some(array) = self.loaded.borrow().get(&std::ptr::from_ref(tensor)) {
            return Ok(array.clone());
        }
        let array = self.decode(tensor)?;
        self.loaded.borrow_mut().insert(tensor, array.clone());
        Ok(array)
    }

    fn decode(&self, tensor: &Tensor) -> Result<Array> {
        let data_type = DataType(tensor.data_type.into());
        let (element, bits) = match data_type.code() {
            Some(code) => (code.holder(), code.bits() as usize),
            None => data_type.element().map(|element| (element, 8 * element.bytes()))?,
        };
        TensorType::check_rank(tensor.dims.len())?;
        let shape: Option<Vec<usize>> = tensor.dims.iter().map(|&size| size.try_into().ok()).collect();
        let extent = |shape: &Vec<usize>| shape.iter().try_fold(64, |bits: usize, &size| bits.checked_mul(size.max(1)));
        let Some(shape) = shape.filter(|shape| extent(shape).is_some()) else {
            bail!("its shape {:?} is not possible", tensor.dims)
        };
        let needed = (shape.iter().product::<usize>() * bits).div_ceil(8);
        let bytes = if tensor.is_external { self.external(tensor, needed)? } else { inline(tensor, bits.div_ceil(8)) };
        ensure!(bytes.len() == needed, "{data_type}{shape:?} needs {needed} bytes, but {} are stored", bytes.len());
        Ok(match data_type.code() {
            Some(code) => widened(&bytes, code, shape),
            None => with_plain_bools(Array::within(element, shape, Arc::new(bytes), 0).expect("the bytes fill it")),
        })
    }

    fn external(&self, tensor: &Tensor, needed: usize) -> Result<Bytes> {
        let setting = |key| tensor.external.iter().find(|setting| setting.key == key).map(|setting| &setting.value);
        let number = |key, default| match setting(key) {
            Some(text) => text.trim().parse().map_err(|_| Diagnostic::error(format!("its {key} is {text:?}"))),
            None => Ok(default),
        };
        let Some(location) = setting("location") else { bail!("its data is external, but has no location") };
        let (offset, length): (usize, usize) = (number("offset", 0)?, number("length", needed)?);
        let file = self.open(location)?;
        match offset.checked_add(length).filter(|&end| end <= file.len()) {
            Some(end) => Ok(file.slice(offset..end)),
            None => {
                bail!("its {length} bytes from {offset} reach past the end of {location}, which has {}", file.len())
            }
        }
    }

    fn open(&self, location: &str) -> Result<Bytes> {
        let Some(model) = self.model else {
            bail!("its data is in the file {location}, so the model must be given by its path, not as bytes")
        };
        let outside = || Diagnostic::error(format!("its data is in {location}, which is outside the model's folder"));
        if !Path::new(location).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
            return Err(outside());
        }
        let folder = Path::new(".").join(model).with_file_name("");
        let missing = |why| Diagnostic::error(format!("its data is in {location}, {why}")).due_to(Fault::File);
        let path =
            folder.join(location).canonicalize().map_err(|error| missing(format!("which is missing: {error}")))?;
        // A download cache links both the model and its data into one other folder.
        let homes = [folder.canonicalize().ok(), model.canonicalize().ok().map(|real| real.with_file_name(""))];
        if !homes.iter().flatten().any(|home| path.starts_with(home)) {
            return Err(outside());
        }
        if !path.is_file() {
            return Err(missing("which is not a regular file".to_owned()));
        }
        if let Some(bytes) = self.opened.borrow().get(&path) {
            return Ok(bytes.clone());
        }
        let bytes = Bytes::from_owner(storage::Bytes::read(&path).map_err(|error| storage::blame(&path, error))?);
        self.opened.borrow_mut().insert(path, bytes.clone());
        Ok(bytes)
    }
}

/// The bytes from whichever field holds them. Each number in a list gives its lowest `width` bytes.
fn inline(tensor: &Tensor, width: usize) -> Bytes {
    if !tensor.raw.is_empty() {
        return tensor.raw.clone();
    }
    let numbers: Vec<u64> = match DataType(tensor.data_type.into()).element() {
        Ok(Element::F32) => tensor.floats.iter().map(|number| number.to_bits().into()).collect(),
        Ok(Element::F64) => tensor.doubles.iter().map(|number| number.to_bits()).collect(),
        Ok(Element::I64) => tensor.int64s.iter().map(|&number| number as u64).collect(),
        _ => tensor.int32s.iter().map(|&number| number as u64).chain(tensor.uint64s.iter().copied()).collect(),
    };
    numbers.into_iter().flat_map(|number| number.to_le_bytes().into_iter().take(width)).collect()
}

/// The first of the codes that share a byte is in its lowest bits.
fn widened(bytes: &[u8], code: Code, shape: Vec<usize>) -> Array {
    let (bits, element) = (code.bits() as usize, code.holder());
    let values: Vec<_> = (0..1 << bits).map(|each| Array::from_f64(element, code.value(each))).collect();
    let mut wide = Vec::new();
    for position in 0..shape.iter().product() {
        let (byte, shift) = (position * bits / 8, position * bits % 8);
        let pair = usize::from(bytes[byte]) | usize::from(bytes.get(byte + 1).copied().unwrap_or(0)) << 8;
        wide.extend_from_slice(values[(pair >> shift) % (1 << bits)].bytes());
    }
    Array::new(element, shape, wide)
}
