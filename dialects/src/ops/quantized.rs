//! Floats that are stored as small codes with a scale for each block, and the product that multiplies such codes.

use super::definition::prelude::*;
use super::matmul::{multiply, product_cost};
use super::{DequantizeOp, Int8MatmulOp, ProductOperands};

/// How many numbers may share a scale.
const BLOCKS: [usize; 5] = [16, 32, 64, 128, 256];

/// `dyn.int8_matmul` makes a block's largest magnitude this many times its scale.
pub const GREATEST_CODE: f32 = 127.0;

/// How `dyn.int8_matmul` rounds a block. The scale is `share` times its largest magnitude, but at least `least`.
#[derive(Clone, Copy)]
pub struct Rounding {
    pub share: f32,
    pub least: f32,
    /// The least and the greatest code, unless the scale keeps every code between them.
    pub limits: Option<[f32; 2]>,
}

impl Rounding {
    pub fn of(unscaled: bool) -> Self {
        if unscaled {
            Self { share: 0.0, least: 1.0, limits: Some([-GREATEST_CODE - 1.0, GREATEST_CODE]) }
        } else {
            Self { share: GREATEST_CODE.recip(), least: f32::MIN_POSITIVE, limits: None }
        }
    }
}

named_operands!(DequantizeOperands { codes, scales; optional zeros });

fn read_among(op: Reader<'_>, name: &str, allowed: &[usize]) -> Result<usize> {
    let number: i64 = op.get(name)?;
    let found = allowed.iter().copied().find(|&each| each as i64 == number);
    found.ok_or_else(|| Diagnostic::error(format!("`{name}` must be one of {allowed:?}, not {number}")))
}

impl Stored for DequantizeOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let depth = op.result_size(op.result_rank()?.saturating_sub(1))?;
        Ok(Self { bits: read_among(op, "bits", &[4, 8])?, block: read_among(op, "block", &BLOCKS)?, depth })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.set("bits", &(self.bits as i64)).set("block", &(self.block as i64));
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        vec![&mut self.depth]
    }
}

impl PureOp for DequantizeOp {
    fn flags() -> Flags {
        Flags { role: Role::Selection, operands: 2..=3, rereads: true }
    }

    fn computes(&self) -> bool {
        // Kernels read half scales as they are, so no pass needs to widen them.
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        ensure!([4, 8].contains(&self.bits) && BLOCKS.contains(&self.block), "has no such bits and block");
        let DequantizeOperands { codes, scales, zeros } = DequantizeOperands::of(operands);
        for bytes in [codes].into_iter().chain(zeros) {
            ensure!(bytes.element == Element::U8, "needs codes and zeros of ui8, not {}", bytes.element);
        }
        let is_scale = scales.element == Element::F32 || scales.element.is_half();
        ensure!(is_scale, "needs scales of f32, f16 or bf16, not {}", scales.element);
        let (blocks, more) = (self.depth.ceil_div(self.block as i64), zeros.map_or("", |_| ", * {blocks}"));
        Ok(Rule::new(Element::F32, format!("* {{bytes}}, * {{blocks}}{more} -> * {{depth}}"))
            .with("bytes", &blocks * (self.block * self.bits / 8) as i64)
            .with("blocks", blocks)
            .with("depth", &self.depth)
            .needs(self.depth.at_least(0), "cannot give a negative size"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let DequantizeOperands { codes, scales, zeros } = DequantizeOperands::of(operands);
        let (depth, bits) = (known(&self.depth) as usize, self.bits);
        let padded = depth.next_multiple_of(self.block);
        result.fill(|output| {
            for position in 0..output.count {
                let number = position / depth * padded + position % depth;
                let code = codes.i64_at(number * bits / 8) >> (number * bits % 8) & ((1 << bits) - 1);
                let zero = zeros.map_or(1 << (bits - 1), |zeros| zeros.i64_at(number / self.block));
                output.push(Number::Float((code - zero) as f64 * scales.f64_at(number / self.block)));
            }
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}

impl Stored for Int8MatmulOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { block: read_among(op, "block", &BLOCKS)?, unscaled: op.has("unscaled") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.set("block", &(self.block as i64)).flag("unscaled", self.unscaled);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for Int8MatmulOp {
    fn flags() -> Flags {
        Flags { role: Role::Product, operands: 2..=2, rereads: true }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let element = common_element(operands)?;
        ensure!(element == Element::F32, "works on f32, not {element}");
        ensure!(BLOCKS.contains(&self.block), "has no such block");
        Ok(Rule::new(element, "* m k^, * k^ n -> * m n"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let ProductOperands { lhs, rhs } = ProductOperands::of(operands);
        multiply(&[round_blocks(lhs, self.block, Rounding::of(self.unscaled)), rhs.clone()], result)
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        product_cost(operands, result)
    }
}

/// The left operand of a `dyn.int8_matmul`, as that multiplies it. Kernels take just these steps, so that they choose
/// the same codes. A NaN or an infinity turns its block into NaN.
pub fn round_blocks(rows: &Array, block: usize, rounding: Rounding) -> Array {
    let [lowest, highest] = rounding.limits.unwrap_or([f32::NEG_INFINITY, f32::INFINITY]);
    let numbers: Vec<_> = rows.bytes().as_chunks().0.iter().copied().map(f32::from_le_bytes).collect();
    let (depth, mut bytes) = (rows.shape()[rows.shape().len() - 1].max(1), Vec::new());
    for block in numbers.chunks(depth).flat_map(|row| row.chunks(block)) {
        let peak = block.iter().map(|number| number.abs()).max_by(f32::total_cmp).expect("a block is not empty");
        let scale = (peak * rounding.share).clamp(rounding.least, f32::INFINITY);
        let rounded =
            block.iter().map(|number| (number * scale.recip()).round_ties_even().clamp(lowest, highest) * scale);
        bytes.extend(rounded.flat_map(f32::to_le_bytes));
    }
    Array::new(Element::F32, rows.shape().to_vec(), bytes)
}
