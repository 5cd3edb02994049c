//! Steps that work on each element.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Element, Kind, MapFn, TensorType};
use strum::IntoEnumIterator;

use super::Generator;

/// What real programs mostly use.
const COMMON: [MapFn; 8] =
    [MapFn::Add, MapFn::Add, MapFn::Sub, MapFn::Mul, MapFn::Mul, MapFn::Max, MapFn::Tanh, MapFn::Select];

impl<'c> Generator<'c> {
    pub(super) fn elementwise(&mut self) -> Value<'c> {
        let input = self.pick(0);
        self.map_chain(input)
    }

    /// A few elementwise ops that end in the input's type.
    pub(super) fn map_chain(&mut self, mut value: Value<'c>) -> Value<'c> {
        let ty = value.ty();
        let mut earlier = vec![value];
        for _ in 0..self.rng.usize(1..=3) {
            let all: Vec<_> = if self.rng.bool() { COMMON.into() } else { MapFn::iter().collect() };
            let function =
                self.choose(&all.into_iter().filter(|function| function.accepts(ty.element)).collect::<Vec<_>>());
            let mut operands = vec![value];
            if function.arity() > 1 {
                operands.push(if self.one_in(5) { self.choose(&earlier) } else { self.operand(&ty) });
                self.rng.shuffle(&mut operands);
            }
            if function == MapFn::Select {
                operands.insert(0, self.operand(&TensorType::new(Element::Bool, ty.shape.clone())));
            }
            value = self.map(function, &operands);
            if value.element() != ty.element {
                let other = self.operand(&ty);
                value = self.map(MapFn::Select, &[value, operands[0], other]);
            }
            earlier.push(value);
        }
        value
    }

    pub(super) fn conversion(&mut self) -> Value<'c> {
        let input = self.pick(0);
        let (from, to) = (input.element(), self.choose(&Element::iter().collect::<Vec<_>>()));
        let can_reinterpret = from.bytes() == to.bytes() && ![from, to].contains(&Element::Bool);
        if can_reinterpret && self.rng.bool() {
            return self.build(Kind::Bitcast(to), &[input]);
        }
        let converted = self.build(Kind::Cast(to), &[input]);
        let last = self.choose(&[from, to, to, Element::F32]);
        self.cast(converted, last)
    }

    /// Masks a value by a comparison of positions and sizes, which is often the same everywhere.
    pub(super) fn position_test(&mut self) -> Value<'c> {
        let input = self.pick(1);
        let shape = input.shape();
        let sides = [(); 2].map(|()| {
            let axis = self.rng.usize(..shape.len());
            let side = match self.rng.u8(..4) {
                0 => self.size_everywhere(shape[axis].clone(), &shape),
                1 => self.size_everywhere(0.into(), &shape),
                _ => self.coordinates(axis, &shape),
            };
            let (shift, amount) = (self.choose(&[MapFn::Add, MapFn::Sub]), self.choose(&[0.0, 0.0, 1.0, 2.0]));
            self.map_with(shift, side, amount)
        });
        let comparison = self.choose(&MapFn::iter().filter(|function| function.is_comparison()).collect::<Vec<_>>());
        let (mask, other) = (self.map(comparison, &sides), self.operand(&input.ty()));
        self.map(MapFn::Select, &[mask, input, other])
    }
}
