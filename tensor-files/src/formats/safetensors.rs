//! The safetensors format: a length, a JSON header, and raw data.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};

use dynopt_runtime::{DType, ElementType, Tensor};
use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::Result;
use super::array::{Header, StoredArray};
use crate::FormatError::{self, Damaged, Unsupported};

/// The format's own limit.
const MAX_HEADER_BYTES: u64 = 100_000_000;

const TYPES: [(Dtype, ElementType); 13] = [
    (Dtype::BOOL, ElementType::Plain(DType::Bool)),
    (Dtype::U8, ElementType::Plain(DType::U8)),
    (Dtype::I8, ElementType::Plain(DType::I8)),
    (Dtype::I16, ElementType::Plain(DType::I16)),
    (Dtype::I32, ElementType::Plain(DType::I32)),
    (Dtype::I64, ElementType::Plain(DType::I64)),
    (Dtype::F16, ElementType::Plain(DType::F16)),
    (Dtype::BF16, ElementType::Plain(DType::BF16)),
    (Dtype::F32, ElementType::Plain(DType::F32)),
    (Dtype::F64, ElementType::Plain(DType::F64)),
    (Dtype::U16, ElementType::U16),
    (Dtype::U32, ElementType::U32),
    (Dtype::U64, ElementType::U64),
];

pub struct Archive {
    file: File,
    data_start: u64,
    arrays: Vec<(String, TensorInfo)>,
}

impl Archive {
    pub fn open(mut file: File) -> Result<Self> {
        let mut size = [0; 8];
        file.read_exact(&mut size)?;
        let size = u64::from_le_bytes(size);
        if size > MAX_HEADER_BYTES {
            return Err(Unsupported(format!("its header has {size} bytes, and the limit is {MAX_HEADER_BYTES}")));
        }
        let metadata: Metadata = serde_json::from_reader(BufReader::new((&file).take(size)))
            .map_err(FormatError::damaged("its header is malformed"))?;

        let data_start = 8 + size;
        let (expected, found) = (data_start.saturating_add(metadata.data_len() as u64), file.metadata()?.len());
        if expected != found {
            return Err(Damaged(format!("its header describes {expected} bytes, but it has {found}")));
        }
        let mut arrays: Vec<_> = metadata.tensors().into_iter().map(|(name, info)| (name, info.clone())).collect();
        arrays.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Self { file, data_start, arrays })
    }

    pub fn names(&self) -> Vec<String> {
        self.arrays.iter().map(|(name, _)| name.clone()).collect()
    }

    pub fn open_array(&mut self, array: usize) -> Result<StoredArray<'_>> {
        let TensorInfo { dtype, shape, data_offsets: (start, end) } = self.arrays[array].1.clone();
        let Some(&(_, element)) = TYPES.iter().find(|(known, _)| *known == dtype) else {
            return Err(Unsupported(format!("its dtype {dtype} is not supported")));
        };
        self.file.seek(SeekFrom::Start(self.data_start + start as u64))?;
        let header = Header { element, shape, big_endian: false, fortran_order: false };
        let length = (end - start) as u64;
        StoredArray::new(header, (&self.file).take(length), length)
    }
}

pub fn write(out: &mut impl Write, arrays: &[(&str, &Tensor)]) -> Result<()> {
    // With the widest types first, every array is aligned.
    let mut arrays = arrays.to_vec();
    arrays.sort_by_key(|(_, tensor)| Reverse(tensor.dtype().size()));

    let mut entries = Vec::new();
    let mut start = 0;
    for (name, tensor) in &arrays {
        let &(dtype, _) =
            TYPES.iter().find(|(_, element)| *element == tensor.element_type()).expect("the format has every dtype");
        let end = start + tensor.bytes().len();
        let info = TensorInfo { dtype, shape: tensor.shape().to_vec(), data_offsets: (start, end) };
        entries.push((name.to_string(), info));
        start = end;
    }
    let metadata = Metadata::new(None, entries).map_err(io::Error::other)?;
    let mut header = serde_json::to_vec(&metadata).map_err(io::Error::from)?;
    header.resize(header.len().next_multiple_of(8), b' ');
    out.write_all(&(header.len() as u64).to_le_bytes())?;
    out.write_all(&header)?;
    Ok(arrays.iter().try_for_each(|(_, tensor)| out.write_all(tensor.bytes()))?)
}
