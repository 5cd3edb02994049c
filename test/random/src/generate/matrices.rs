//! Fourier transforms and factorisations.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Combiner, Element, Kind, MapFn};
use dynopt_shapes::Expr;

use super::Generator;

impl<'c> Generator<'c> {
    pub(super) fn fourier_transform(&mut self) -> Value<'c> {
        let mut parts = vec![self.pick_float(2)];
        if self.rng.bool() {
            parts.push(self.operand(&parts[0].ty()));
        }
        let rows = self.rng.bool();
        self.build(Kind::Fourier { rows }, &parts)
    }

    pub(super) fn factorisation(&mut self) -> Value<'c> {
        let batch: Vec<_> = (0..self.rng.usize(..=2)).map(|_| self.size(3)).collect();
        let longest = (self.most_elements / self.greatest(&Expr::product(&batch)).max(1)).isqrt();
        let (height, width) = (self.size(longest), self.size(longest));
        let [square, oblong] = [&height, &width].map(|width| [&batch[..], &[height.clone(), width.clone()]].concat());
        match self.rng.u8(..6) {
            0 => {
                let matrices = self.dominant(&square);
                self.build(Kind::Cholesky, &[matrices])
            }
            1 => {
                // Upside down, so that the rows must change places.
                let (matrices, axis) = (self.dominant(&oblong), batch.len());
                let start = (&height - 1).maximum(0);
                let flipped = self.build(Kind::Slice { axis, start, size: height, step: -1 }, &[matrices]);
                self.build(Kind::Lu, &[flipped])
            }
            2 => {
                // The rows may come out in any order, and with either sign.
                let (matrices, last) = (self.dominant(&oblong), batch.len());
                let rows = self.build(Kind::Orthogonalize { followers: false }, &[matrices]);
                let squares = self.map(MapFn::Mul, &[rows, rows]);
                let lengths = self.build(Kind::Reduce { combiner: Combiner::Add, axes: vec![last + 1] }, &[squares]);
                self.build(Kind::Reduce { combiner: Combiner::Max, axes: vec![last] }, &[lengths])
            }
            choice @ (3 | 4) => {
                let matrices = self.dominant(&oblong);
                self.build(if choice == 3 { Kind::Qr } else { Kind::SingularValues }, &[matrices])
            }
            _ => {
                let (unit, dominant) = (self.rng.bool(), self.dominant(&square));
                let system = self.map_with(MapFn::Div, dominant, self.weight_of_diagonal(&square));
                let right = self.tame(Element::F64, &oblong);
                self.build(Kind::Substitute { unit }, &[system, right])
            }
        }
    }

    fn weight_of_diagonal(&self, shape: &[Expr]) -> f64 {
        16.0 * (self.greatest(&Expr::sum(&shape[shape.len() - 2..])) + 1) as f64
    }

    /// Matrices whose diagonal outweighs the rest.
    fn dominant(&mut self, shape: &[Expr]) -> Value<'c> {
        let element = self.choose(&[Element::F32, Element::F64]);
        let source = self.tame(element, shape);
        let plain = self.cast(source, Element::F64);
        let places = [2, 1].map(|from_end| self.coordinates(shape.len() - from_end, shape));
        let is_diagonal = self.map(MapFn::Eq, &places);
        let raised = self.map_with(MapFn::Add, plain, self.weight_of_diagonal(shape));
        self.map(MapFn::Select, &[is_diagonal, raised, plain])
    }
}
