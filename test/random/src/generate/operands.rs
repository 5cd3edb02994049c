//! Finds or makes the operands of a step.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Element, Kind, MapFn, TensorType};
use dynopt_shapes::Expr;
use strum::IntoEnumIterator;

use super::Generator;
use crate::data::{Contents, random_array, special_scalar};

impl<'c> Generator<'c> {
    pub(super) fn float_element(&mut self) -> Element {
        if self.one_in(3) { self.choose(&[Element::F16, Element::BF16, Element::F64]) } else { Element::F32 }
    }

    pub(super) fn element(&mut self) -> Element {
        if self.rng.bool() { Element::F32 } else { self.choose(&Element::iter().collect::<Vec<_>>()) }
    }

    pub(super) fn new_source(&mut self) -> Value<'c> {
        let rank = self.rng.usize(0..=4);
        self.source_of_rank(rank)
    }

    fn source_of_rank(&mut self, rank: usize) -> Value<'c> {
        let ty = TensorType::new(self.element(), self.shape(rank));
        let contents = if self.one_in(4) { Contents::Wild } else { Contents::Tame };
        self.source(&ty, contents)
    }

    /// A new input, weight or constant; where the type allows none, a function of positions.
    pub(super) fn source(&mut self, ty: &TensorType, contents: Contents) -> Value<'c> {
        if !self.fits(&ty.shape) {
            return self.full(ty, 1.0);
        }
        if let Some(shape) = ty.static_shape().filter(|_| !self.one_in(3)) {
            let array = random_array(&mut self.rng, ty.element, shape, contents);
            if array.count() <= 8 && self.rng.bool() {
                return self.constant(array);
            }
            let key = format!("w{}", self.weights.len());
            self.weights.insert(key.clone(), array);
            return self.build(Kind::Weight { key, element: ty.element, shape: ty.shape.clone() }, &[]);
        }
        let is_known_on_entry = |size: &Expr| {
            size.dims().iter().all(|dim| self.input_dims.contains(dim)) && self.entry_facts.holds(&size.at_least(0))
        };
        if !ty.shape.iter().all(is_known_on_entry) {
            let positions = self.build(Kind::Iota(ty.count()), &[]);
            let spread = self.map_with(MapFn::Mul, positions, 7.0);
            let mixed = self.map_with(MapFn::Rem, spread, 5.0);
            let flat = self.cast(mixed, ty.element);
            return self.reshape(flat, &ty.shape);
        }
        self.new_input(ty, contents)
    }

    pub(super) fn new_input(&mut self, ty: &TensorType, contents: Contents) -> Value<'c> {
        let name = format!("x{}", self.function.inputs().len());
        let input = self.function.add_input(&name, ty, self.builder.location);
        self.contents.insert(input, contents);
        input
    }

    pub(super) fn tame(&mut self, element: Element, shape: &[Expr]) -> Value<'c> {
        self.source(&TensorType::new(element, shape.to_vec()), Contents::Tame)
    }

    /// A value of the pool, most often a late one.
    fn pooled(&mut self, is_suitable: impl Fn(&Self, Value<'c>) -> bool) -> Option<Value<'c>> {
        let suitable: Vec<_> = self.pool.iter().copied().filter(|&value| is_suitable(self, value)).collect();
        let last = *suitable.last()?;
        Some(if self.rng.bool() { last } else { self.choose(&suitable) })
    }

    pub(super) fn pick(&mut self, least_rank: usize) -> Value<'c> {
        self.pick_where(least_rank, |_, _| true)
    }

    /// A value on which a discontinuous choice may depend.
    pub(super) fn pick_exact(&mut self, least_rank: usize) -> Value<'c> {
        self.pick_where(least_rank, |generator, value| !generator.rough.contains(&value))
    }

    fn pick_where(&mut self, least_rank: usize, is_suitable: fn(&Self, Value<'c>) -> bool) -> Value<'c> {
        self.pooled(|generator, value| value.rank() >= least_rank && is_suitable(generator, value)).unwrap_or_else(
            || {
                let rank = least_rank + self.rng.usize(0..=2);
                self.source_of_rank(rank)
            },
        )
    }

    pub(super) fn pick_float(&mut self, least_rank: usize) -> Value<'c> {
        let value = self.pick(least_rank);
        let element = if value.element().is_float() { value.element() } else { self.float_element() };
        self.cast(value, element)
    }

    /// Any value of this type: an earlier one, a new one, or a broadcast.
    pub(super) fn operand(&mut self, ty: &TensorType) -> Value<'c> {
        if self.rng.bool()
            && let Some(value) = self.pooled(|_, value| value.shape() == ty.shape)
        {
            return self.cast(value, ty.element);
        }
        if self.one_in(6) {
            let scalar = special_scalar(&mut self.rng, ty.element);
            let scalar = self.constant(scalar);
            return self.broadcast(scalar, &ty.shape);
        }
        let contents = if self.one_in(6) { Contents::Wild } else { Contents::Tame };
        if self.rng.bool() { self.source(ty, contents) } else { self.stretched_source(ty, contents) }
    }

    /// A source that is broadcast along some axes.
    pub(super) fn stretched_source(&mut self, ty: &TensorType, contents: Contents) -> Value<'c> {
        let dropped = if self.rng.bool() { 0 } else { self.rng.usize(..=ty.shape.len()) };
        let small = ty.shape[dropped..].iter().map(|size| if self.rng.bool() { Expr::int(1) } else { size.clone() });
        let small = TensorType::new(ty.element, small.collect());
        let source = self.source(&small, contents);
        self.broadcast(source, &ty.shape)
    }

    /// Spreads a vector along one axis of a shape.
    pub(super) fn along(&mut self, vector: Value<'c>, axis: usize, shape: &[Expr]) -> Value<'c> {
        let mut column = vec![Expr::int(1); shape.len() - axis];
        column[0] = shape[axis].clone();
        let column = self.reshape(vector, &column);
        self.broadcast(column, shape)
    }

    /// Each element's coordinate on one axis.
    pub(super) fn coordinates(&mut self, axis: usize, shape: &[Expr]) -> Value<'c> {
        let iota = self.build(Kind::Iota(shape[axis].clone()), &[]);
        self.along(iota, axis, shape)
    }

    pub(super) fn size_everywhere(&mut self, size: Expr, shape: &[Expr]) -> Value<'c> {
        let scalar = self.build(Kind::Size(size), &[]);
        self.broadcast(scalar, shape)
    }
}
