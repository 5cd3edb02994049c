//! Steps that move elements.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Kind, TensorType};
use dynopt_shapes::Expr;

use super::Generator;

impl<'c> Generator<'c> {
    pub(super) fn view_chain(&mut self) -> Value<'c> {
        let mut value = self.pick(0);
        for _ in 0..self.choose(&[1, 1, 2, 3, 6]) {
            value = self.view(value);
        }
        value
    }

    pub(super) fn view(&mut self, input: Value<'c>) -> Value<'c> {
        let shape = input.shape();
        if shape.is_empty() {
            return self.stretched(input);
        }
        let axis = self.rng.usize(..shape.len());
        match self.rng.u8(..10) {
            0..3 => {
                let mut order: Vec<_> = (0..shape.len()).collect();
                self.rng.shuffle(&mut order);
                self.transpose(input, &order)
            }
            3..6 => {
                let shape = self.regrouped(shape);
                self.reshape(input, &shape)
            }
            6..8 => self.sliced(input, axis),
            8 => self.stretched(input),
            _ => {
                let (size, stride, dilation) = (self.rng.i64(1..=3), self.rng.i64(1..=3), self.rng.i64(1..=2));
                let long_enough = self.padded_to(input, axis, (size - 1) * dilation + 1);
                self.build(Kind::Window { axis, size: size.into(), stride, dilation }, &[long_enough])
            }
        }
    }

    /// Another shape with as many elements.
    fn regrouped(&mut self, mut shape: Vec<Expr>) -> Vec<Expr> {
        let axis = self.rng.usize(..shape.len());
        let factor = Expr::int(self.choose(&[2, 3, 4, 8]));
        match self.builder.facts().exact_div(&shape[axis], &factor) {
            Some(rest) if self.rng.bool() => {
                let mut parts = [rest, factor];
                self.rng.shuffle(&mut parts);
                shape.splice(axis..=axis, parts);
            }
            _ if self.one_in(4) => shape.insert(axis, Expr::int(1)),
            _ if self.one_in(4) => self.rng.shuffle(&mut shape),
            _ => {
                let end = self.rng.usize(axis..shape.len());
                let merged = Expr::product(&shape[axis..=end]);
                shape.splice(axis..=end, [merged]);
            }
        }
        shape
    }

    fn sliced(&mut self, input: Value<'c>, axis: usize) -> Value<'c> {
        let length = input.shape()[axis].clone();
        let step = self.choose(&[1_i64, 1, 1, 2, 3, -1, -2]);
        let skipped = self.choose(&[Expr::int(0), length.minimum(1), length.minimum(3), length.floor_div(2)]);
        let most = (&length - &skipped).ceil_div(step.abs());
        let size = self.choose(&[most.clone(), most.clone(), most.minimum(1), most.floor_div(2)]);
        let start = if step > 0 { skipped } else { length - 1 - skipped };
        self.build(Kind::Slice { axis, start, size, step }, &[input])
    }

    fn stretched(&mut self, input: Value<'c>) -> Value<'c> {
        let mut shape = input.shape();
        let (axis, size) = (self.rng.usize(..=shape.len()), self.size_beside(&shape));
        shape.insert(axis, Expr::int(1));
        let with_unit = if axis == 0 { input } else { self.reshape(input, &shape) };
        shape[axis] = size;
        self.broadcast(with_unit, &shape)
    }

    pub(super) fn padding(&mut self) -> Value<'c> {
        let input = self.pick(1);
        let axis = self.rng.usize(..input.rank());
        let (before, after) = (self.size(9), self.size(9));
        self.padded(input, axis, before, after)
    }

    fn padded(&mut self, input: Value<'c>, axis: usize, before: Expr, after: Expr) -> Value<'c> {
        let fill = self.tame(input.element(), &[]);
        self.build(Kind::Pad { axis, before, after }, &[input, fill])
    }

    /// Pads an axis unless it is sure to have `length` elements.
    pub(super) fn padded_to(&mut self, input: Value<'c>, axis: usize, length: i64) -> Value<'c> {
        let missing = length - self.builder.facts().range(&input.shape()[axis]).min.unwrap_or(0).max(0);
        if missing <= 0 {
            return input;
        }
        let before = self.rng.i64(0..=missing);
        self.padded(input, axis, before.into(), (missing - before).into())
    }

    pub(super) fn concatenation(&mut self) -> Value<'c> {
        let input = self.pick(1);
        let axis = self.rng.usize(..input.rank());
        let mut parts = vec![input];
        for _ in 0..self.rng.usize(0..=3) {
            let mut shape = input.shape();
            if self.rng.bool() {
                shape[axis] = self.size(17);
            }
            parts.push(self.operand(&TensorType::new(input.element(), shape)));
        }
        self.rng.shuffle(&mut parts);
        self.build(Kind::Concat { axis }, &parts)
    }
}
