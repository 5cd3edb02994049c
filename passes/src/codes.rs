//! The right operand of a product, when it is quantised.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{DequantizeOperands, Format, Kind, Opcode, ProductOperands};

use crate::Device;
use crate::patterns::{as_transpose, swapping_last_two};

/// A `dyn.dequantize` whose rows are the columns of a product's right operand.
pub struct Codes<'c> {
    pub bits: usize,
    pub block: usize,
    pub operands: DequantizeOperands<Value<'c>>,
}

fn before_swap(value: Value<'_>) -> Option<Value<'_>> {
    as_transpose(value).filter(|(_, order)| order.len() > 1 && *order == swapping_last_two(order.len())).map(|it| it.0)
}

impl<'c> Codes<'c> {
    pub(crate) fn of(product: Op<'c>) -> Option<Self> {
        let is_plain = product.is(Opcode::Matmul) || product.is(Opcode::Int8Matmul);
        let rhs = is_plain.then(|| ProductOperands::of(product.operands()).rhs)?;
        let (Kind::Dequantize { bits, block, .. }, operands) = before_swap(rhs)?.definition()? else { return None };
        Some(Self { bits, block, operands: DequantizeOperands::of(operands) })
    }

    /// The format in which a kernel reads each operand, once that is transposed.
    pub(crate) fn formats(&self, device: Device) -> Vec<Format> {
        let shape = self.operands.codes.shape();
        let codes = device.format_of_codes(&shape[shape.len() - 2]);
        let others = [self.operands.scales].into_iter().chain(self.operands.zeros);
        [codes].into_iter().chain(others.map(|other| Format::new(other.element(), codes.width, 1))).collect()
    }

    /// With panels for its operands, and their width. `None` unless they are packed as the device's kernel wants them.
    pub fn packed(product: Op<'c>, device: Device) -> Option<(Self, usize)> {
        let codes = Self::of(product)?;
        let depth = ProductOperands::of(product.operands()).lhs.shape().pop()?;
        depth.as_int().filter(|&depth| depth > 0)?;
        let formats = codes.formats(device);
        let panels = |(operand, wanted): (Value<'c>, &Format)| match before_swap(operand)?.definition()? {
            (Kind::Unpack { format, .. }, panels) if format == *wanted => Some(panels[0]),
            _ => None,
        };
        let panels: Vec<_> = codes.operands.into_vec().into_iter().zip(&formats).map(panels).collect::<Option<_>>()?;
        Some((Self { operands: DequantizeOperands::of(panels), ..codes }, formats[0].width))
    }
}
