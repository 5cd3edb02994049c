//! What a tensor of floats was dequantised from.

use crate::tensor::Tensor;

/// `(codes - zero) * scale`.
#[derive(Clone, Copy)]
pub struct Quantized<'e> {
    pub codes: Codes<'e>,
    pub scale: Tensor<'e>,
}

#[derive(Clone, Copy)]
pub struct Codes<'e> {
    /// One in each byte.
    pub values: Tensor<'e>,
    /// 4 or 8.
    pub bits: usize,
    pub zero: Option<Tensor<'e>>,
    pub grouping: Grouping,
}

/// Which codes share a scale or a zero point, if there are several.
#[derive(Clone, Copy)]
pub enum Grouping {
    /// Those at one position of this axis.
    Along(usize),
    Blocks {
        axis: usize,
        length: usize,
    },
}

impl<'e> Codes<'e> {
    pub fn along(axis: usize, values: Tensor<'e>, zero: Option<Tensor<'e>>) -> Self {
        Self { values, bits: 8, zero, grouping: Grouping::Along(axis) }
    }
}
