//! Steps with quantised weights.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Element, Kind, TensorType};
use dynopt_shapes::Expr;

use super::Generator;
use crate::data::Contents;

impl<'c> Generator<'c> {
    /// Also gives the size of its blocks.
    fn dequantized(&mut self, rows: &[Expr], depth: &Expr) -> (Value<'c>, usize) {
        let (bits, block) = (self.choose(&[4, 8]), self.choose(&[16, 32, 32, 64]));
        let with_last = |size: Expr| [rows, &[self.builder.facts().simplify(&size)]].concat();
        let blocks = depth.ceil_div(block as i64);
        let (bytes, blocks) = (with_last(&blocks * (block * bits / 8) as i64), with_last(blocks));
        let scale_type = self.choose(&[Element::F32, Element::F16, Element::BF16]);
        let codes = self.source(&TensorType::new(Element::U8, bytes), Contents::Wild);
        let mut operands = vec![codes, self.tame(scale_type, &blocks)];
        if self.one_in(3) {
            operands.push(self.tame(Element::U8, &blocks));
        }
        (self.build(Kind::Dequantize { bits, block, depth: depth.clone() }, &operands), block)
    }

    pub(super) fn quantized_layer(&mut self) -> Value<'c> {
        let lhs = if self.rng.bool() {
            self.pick(2)
        } else {
            let shape = [self.size(17), self.static_size(self.most_elements / 17)];
            let contents = if self.one_in(6) { Contents::Wild } else { Contents::Tame };
            self.source(&TensorType::new(Element::F32, shape.to_vec()), contents)
        };
        let (lhs, mut shape) = (self.cast(lhs, Element::F32), lhs.shape());
        let (depth, batch) = (shape.pop().expect("it is a matrix"), &shape[..shape.len() - 1]);
        let columns = self.static_size(self.most_elements / self.greatest(&(Expr::product(batch) * &depth)).max(64));
        let (rows, block) = self.dequantized(&[batch, &[columns]].concat(), &depth);
        if self.one_in(6) {
            return rows;
        }
        let rounded = Kind::Int8Matmul { block, unscaled: self.one_in(3) };
        let (rhs, kind) = (self.transpose_matrices(rows), self.choose(&[Kind::Matmul, rounded]));
        let product = self.build(kind, &[lhs, rhs]);
        self.epilogue(product, shape.len())
    }
}
