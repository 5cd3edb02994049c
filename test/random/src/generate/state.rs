//! Steps that change a state. Other steps read its versions, in any order, as they read any value.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Element, Function, Kind, MapFn, TensorType};
use dynopt_shapes::Expr;

use super::Generator;

impl<'c> Generator<'c> {
    pub(super) fn change_state(&mut self) -> Value<'c> {
        if self.states.is_empty() || self.one_in(3) {
            self.add_state();
        }
        let number = self.rng.usize(..self.states.len());
        let (state, old) = self.states[number];
        let axis = self.rng.usize(..old.rank());
        let new = match self.rng.u8(..6) {
            0 | 1 => self.scatter_into(old),
            2 => self.with_slice_replaced(old, axis),
            3 if self.may_grow(&state.shape()[axis]) => {
                let mut shape = old.shape();
                shape[axis] = self.size(3);
                let more = self.operand(&TensorType::new(old.element(), shape));
                self.build(Kind::Concat { axis }, &[old, more])
            }
            _ => {
                let other = self.operand(&old.ty());
                self.map(MapFn::Add, &[old, other])
            }
        };
        let fits = |(own, next): (Expr, Expr)| own == next || self.may_grow(&own);
        if !self.is_oversized && state.shape().into_iter().zip(new.shape()).all(fits) {
            self.states[number].1 = new;
        }
        new
    }

    fn add_state(&mut self) {
        let (element, rank) =
            (self.choose(&[Element::F32, Element::F32, Element::F16, Element::I32]), self.rng.usize(1..=3));
        let mut shape = Vec::new();
        for _ in 0..rank {
            let size = self.size_beside(&shape);
            let is_known_on_entry = size.as_dim().is_some_and(|dim| self.input_dims.iter().any(|own| own == dim));
            shape.push(if is_known_on_entry || size.as_int().is_some() { size } else { Expr::int(1) });
        }
        let (ty, number) = (TensorType::new(element, shape), self.function.inputs().len());
        // An empty state gives no dims, so an ordinary input does.
        self.function.add_input(&format!("x{number}"), &ty, self.builder.location);
        let state = self.function.add_input(&format!("state{number}"), &ty, self.builder.location);
        self.function.set_input_attribute(number + 1, Function::STATE, &());
        self.pool.push(state);
        self.states.push((state, state));
    }

    fn may_grow(&self, size: &Expr) -> bool {
        size.as_dim().is_some_and(|dim| self.builder.scope.declared(dim).max.is_none())
    }

    /// As PyTorch's `whole[..., start, ...] = part` arrives.
    fn with_slice_replaced(&mut self, whole: Value<'c>, axis: usize) -> Value<'c> {
        let length = whole.shape().swap_remove(axis);
        let (start, size) = (length.floor_div(3), length.minimum(1));
        let end = &start + &size;
        let [head, old, tail] = [(Expr::int(0), start.clone()), (start, size), (end.clone(), length - end)]
            .map(|(start, size)| self.build(Kind::Slice { axis, start, size, step: 1 }, &[whole]));
        let part = match self.rng.u8(..3) {
            0 if axis + 1 < whole.rank() => self.with_slice_replaced(old, axis + 1),
            1 => self.map_with(MapFn::Add, old, 1.0),
            _ => self.operand(&old.ty()),
        };
        self.build(Kind::Concat { axis }, &[head, part, tail])
    }

    /// Returns the next value of each state after `results`. A last input says whether the call is to get that far.
    pub(super) fn finish(&mut self, results: &[Value<'c>]) {
        let function = self.function;
        if !self.states.is_empty() {
            let flag = function.add_input(SUCCEEDS, &TensorType::new(Element::Bool, Vec::new()), self.builder.location);
            self.builder.create(&Kind::Require { message: ON_PURPOSE.to_owned() }, &[flag], &[]);
        }
        let next: Vec<_> = self.states.iter().map(|&(_, next)| next).collect();
        function.finish(&[results, &next].concat());
        for (result, (state, _)) in (results.len()..).zip(&self.states) {
            let input = function.inputs().iter().position(|input| input == state).expect("state is an input");
            function.set_result_attribute(result, Function::UPDATES, &(input as i64));
        }
        function.update_signature();
    }
}

pub const SUCCEEDS: &str = "succeeds";
pub const ON_PURPOSE: &str = "the call fails on purpose";
