//! Turns an array as a file stores it into a tensor.

use std::io::Read;

use dynopt_runtime::{ElementType, Tensor};

use super::Result;
use crate::FormatError::{self, Damaged, Unsupported};

/// As in NumPy.
const MAX_RANK: usize = 64;

#[derive(Debug, PartialEq)]
pub struct Header {
    pub element: ElementType,
    pub shape: Vec<usize>,
    pub big_endian: bool,
    pub fortran_order: bool,
}

/// An array whose header has been read and agrees with the amount of data.
pub struct StoredArray<'a> {
    pub header: Header,
    data: Box<dyn Read + 'a>,
}

impl<'a> StoredArray<'a> {
    pub fn new(header: Header, data: impl Read + 'a, data_bytes: u64) -> Result<Self> {
        let shape = &header.shape;
        if shape.len() > MAX_RANK {
            return Err(Unsupported(format!("it has {} axes, and the limit is {MAX_RANK}", shape.len())));
        }
        let Some(needed) = header.element.dtype().bytes_for(shape) else {
            return Err(Damaged(format!("the size of its shape {shape:?} overflows")));
        };
        if needed as u64 != data_bytes {
            return Err(Damaged(format!("its shape {shape:?} takes {needed} bytes, but it has {data_bytes}")));
        }
        Ok(Self { header, data: Box::new(data) })
    }

    pub fn decode(mut self) -> Result<Tensor> {
        let Header { element, shape, big_endian, fortran_order } = self.header;
        let mut tensor = Tensor::zeros(element, shape)?;
        tensor.write(|bytes| self.data.read_exact(bytes)).map_err(FormatError::damaged("its data is damaged"))?;
        // Reaching the end is what makes a zip member verify its checksum.
        let surplus = self.data.read(&mut [0]).map_err(FormatError::damaged("its data is damaged"))?;
        if surplus != 0 {
            return Err(Damaged("it has more data than its header says".into()));
        }

        if big_endian {
            tensor.write(|bytes| bytes.chunks_exact_mut(element.size()).for_each(<[u8]>::reverse));
        }
        if fortran_order { to_row_major(&tensor) } else { Ok(tensor) }
    }
}

/// Reorders a tensor whose first axis varies fastest.
fn to_row_major(source: &Tensor) -> Result<Tensor> {
    let (shape, size) = (source.shape(), source.dtype().size());
    let mut target = Tensor::zeros(source.element_type(), shape.to_vec())?;
    target.write(|bytes| {
        for (position, slot) in bytes.chunks_exact_mut(size).enumerate() {
            let (mut rest, mut source_position) = (position, 0);
            for &extent in shape.iter().rev() {
                source_position = source_position * extent + rest % extent;
                rest /= extent;
            }
            slot.copy_from_slice(&source.bytes()[source_position * size..][..size]);
        }
    });
    Ok(target)
}
