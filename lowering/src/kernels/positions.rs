//! Symbolic indices as registers, and the loads and stores that they address.

use dynopt_passes::index::{Atom, Index, LaneOffset, Variation};
use dynopt_shapes::Expr;

use super::{Kernel, Platform};
use crate::code::{Num, Reg};

/// The lanes that are computed together.
#[derive(Clone, Copy)]
pub(super) struct Lanes<'c> {
    pub count: usize,
    /// At least one lane is set, so an address that is the same in all lanes is safe to read.
    pub mask: Option<Reg<'c>>,
}

impl Lanes<'_> {
    pub const ONE: Self = Self { count: 1, mask: None };
}

impl<'c> Kernel<'c> {
    /// An index for a scalar, or for a vector of unrelated values, known to be in `0..extent`.
    pub fn bind(&self, value: Reg<'c>, extent: &Expr) -> Index {
        self.add_variable(value, if value.lanes == 1 { Variation::Uniform } else { Variation::Arbitrary }, extent)
    }

    /// An index that counts up across the lanes from `first`, which is a multiple of their number.
    pub fn bind_lanes(&self, first: Reg<'c>, extent: &Expr) -> Index {
        self.add_variable(first, Variation::Consecutive, extent)
    }

    pub fn bind_vector(&self, first: Reg<'c>, lanes: Lanes<'c>, extent: &Expr) -> Index {
        if lanes.count == 1 { self.bind(first, extent) } else { self.bind_lanes(first, extent) }
    }

    fn add_variable(&self, value: Reg<'c>, variation: Variation, extent: &Expr) -> Index {
        let mut variables = self.variables.borrow_mut();
        variables.push((value, variation));
        Index::variable(variables.len() - 1, extent)
    }

    /// The position with this row-major number.
    pub fn digits(&self, number: Reg<'c>, shape: &[Expr]) -> Vec<Reg<'c>> {
        let mut digits = vec![number; shape.len()];
        for axis in (1..shape.len()).rev() {
            (digits[axis - 1], digits[axis]) = digits[axis].div_rem(self.divisor(&shape[axis]));
        }
        digits
    }

    /// A size of 0 divides only positions that are never read, but must not trap.
    fn divisor(&self, size: &Expr) -> Reg<'c> {
        self.size(&self.facts.simplify(&size.maximum(1)))
    }

    fn variation_of(&self) -> impl Fn(usize) -> Variation {
        |variable| self.variables.borrow()[variable].1
    }

    pub fn lane_stride(&self, index: &Index, lanes: Lanes<'c>) -> Option<Expr> {
        self.indexing().lane_stride(index, lanes.count, &self.variation_of())
    }

    pub fn lane_offsets(&self, index: &Index, lanes: Lanes<'c>) -> Option<Vec<LaneOffset>> {
        self.indexing().lane_offsets(index, lanes.count, &self.variation_of())
    }

    pub fn is_uniform(&self, index: &Index, lanes: Lanes<'c>) -> bool {
        self.lane_stride(index, lanes).is_some_and(|stride| stride.as_int() == Some(0))
    }

    /// The value in the first lane, of an index that has a lane stride.
    pub fn first_lane(&self, index: &Index) -> Reg<'c> {
        self.sum(index, |atom| match atom {
            Atom::Variable { id, .. } => self.variables.borrow()[*id].0,
            Atom::Quotient(whole, divisor) => self.first_lane(whole).div_rem(self.divisor(divisor)).0,
            Atom::Remainder(whole, divisor) => self.first_lane(whole).div_rem(self.divisor(divisor)).1,
        })
    }

    /// The value in each lane; a scalar if they are all the same.
    pub fn each_lane(&self, index: &Index, lanes: Lanes<'c>) -> Reg<'c> {
        match self.lane_stride(index, lanes) {
            Some(stride) if stride.as_int() == Some(0) => self.first_lane(index),
            Some(stride) => {
                self.code.lane_numbers(self.index_type, lanes.count) * self.size(&stride) + self.first_lane(index)
            }
            None => self.sum(index, |atom| match atom {
                Atom::Variable { id, .. } => match self.variables.borrow()[*id] {
                    (first, Variation::Consecutive) => self.code.lane_numbers(self.index_type, lanes.count) + first,
                    (value, _) => value,
                },
                Atom::Quotient(whole, divisor) => self.each_lane(whole, lanes).div_rem(self.divisor(divisor)).0,
                Atom::Remainder(whole, divisor) => self.each_lane(whole, lanes).div_rem(self.divisor(divisor)).1,
            }),
        }
    }

    fn sum(&self, index: &Index, atom_value: impl Fn(&Atom) -> Reg<'c>) -> Reg<'c> {
        let term = |(atom, factor): &(Atom, Expr)| match factor.as_int() {
            Some(1) => atom_value(atom),
            _ => atom_value(atom) * self.size(factor),
        };
        let offset = (index.offset.as_int() != Some(0) || index.terms.is_empty()).then(|| self.size(&index.offset));
        offset.into_iter().chain(index.terms.iter().map(term)).reduce(|sum, term| sum + term).expect("there is a term")
    }

    pub fn load(&self, buffer: Reg<'c>, num: Num, element: &Index, lanes: Lanes<'c>) -> Reg<'c> {
        match self.lane_stride(element, lanes).and_then(|stride| stride.as_int()) {
            Some(0) => buffer.get(num, self.first_lane(element)),
            Some(1) if self.is_aligned(element, lanes) => {
                buffer.offset(num, self.first_lane(element)).load_aligned(num, lanes.count)
            }
            Some(1) => buffer.offset(num, self.first_lane(element)).load(num, lanes.count, lanes.mask),
            _ => self.load_shuffled(buffer, num, element, lanes).unwrap_or_else(|| {
                buffer.offset(num, self.each_lane(element, lanes)).load(num, lanes.count, lanes.mask)
            }),
        }
    }

    /// The lanes must be adjacent.
    pub fn store(&self, buffer: Reg<'c>, element: &Index, value: Reg<'c>, lanes: Lanes<'c>) {
        let (place, value) = (buffer.offset(value.num, self.first_lane(element)), value.splat(lanes.count));
        if self.is_aligned(element, lanes) { place.store_aligned(value) } else { place.store(value, lanes.mask) }
    }

    /// Only a GPU gains from knowing it: without it, it moves one lane at a time.
    fn is_aligned(&self, element: &Index, lanes: Lanes<'c>) -> bool {
        matches!(self.platform, Platform::Gpu { .. })
            && lanes.mask.is_none()
            && self.indexing().variation(element, lanes.count, &self.variation_of()) == Variation::Consecutive
    }
}
