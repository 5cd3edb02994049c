//! Moving values between scalars and the lanes of vectors.

use melior::ir::attribute::DenseElementsAttribute;

use super::{Code, Num, Reg};

impl<'c> Code<'c> {
    /// The vector 0, 1, 2, ...
    pub fn lane_numbers(&'c self, num: Num, lanes: usize) -> Reg<'c> {
        if lanes == 1 {
            return self.integer(num, 0);
        }
        let numbers: Vec<i64> = (0..lanes as i64).collect();
        let value = DenseElementsAttribute::i64_values(Num::I64.to_mlir(self.context(), lanes), &numbers);
        self.compute("arith.constant", &[], Num::I64, lanes, &[("value", value.into())]).resize(num, true)
    }

    /// A mask of the first `count` lanes.
    pub fn first_lanes(&'c self, count: Reg<'c>, lanes: usize) -> Reg<'c> {
        self.lane_numbers(Num::I32, lanes).lt(count.min(lanes as i64).resize(Num::I32, false))
    }
}

impl<'c> Reg<'c> {
    pub fn splat(self, lanes: usize) -> Self {
        if self.lanes == lanes {
            return self;
        }
        assert_eq!(self.lanes, 1, "vectors of different lengths meet");
        self.code.compute("vector.broadcast", &[self], self.num, lanes, &[])
    }

    pub fn lane(self, lane: Self) -> Self {
        if self.lanes == 1 { self } else { self.code.compute("llvm.extractelement", &[self, lane], self.num, 1, &[]) }
    }

    pub fn with_lane(self, lane: Self, value: Self) -> Self {
        self.code.compute("llvm.insertelement", &[self, value, lane], self.num, self.lanes, &[])
    }

    /// Lane `i` of the result is lane `order[i]` of `self` and `other` joined.
    pub fn shuffle(self, other: Self, order: impl IntoIterator<Item = usize>) -> Self {
        let order: Box<[i64]> = order.into_iter().map(|lane| lane as i64).collect();
        let lanes = order.len();
        self.code.compute("vector.shuffle", &[self, other], self.num, lanes, &[("mask", self.code.attribute(order))])
    }

    /// As [`Self::shuffle`], in an order that is known only at run time. It takes AVX2 or AVX-512, and one register of f32.
    pub fn permute(self, other: Self, order: Self) -> Self {
        if self.lanes == 16 {
            return self.code.intrinsic("x86.avx512.vpermi2var.ps.512", &[self, order, other]);
        }
        let [first, second] = [self, other].map(|half| self.code.intrinsic("x86.avx2.permps", &[half, order]));
        first.when_or(order.lt(self.lanes as i64), second)
    }

    /// Combines the halves of a vector until it has no more than `lanes` lanes, which is at least 2.
    pub fn fold_to(mut self, lanes: usize, combine: impl Fn(Self, Self) -> Self) -> Self {
        while self.lanes > lanes {
            let half = self.lanes / 2;
            self = combine(self.shuffle(self, 0..half), self.shuffle(self, half..2 * half));
        }
        self
    }

    /// Combines all lanes, pairwise.
    pub fn fold_lanes(self, combine: impl Fn(Self, Self) -> Self) -> Self {
        let folded = self.fold_to(2, &combine);
        if folded.lanes == 1 { folded } else { combine(folded.lane(self.code.int(0)), folded.lane(self.code.int(1))) }
    }

    /// Whether any lane of a mask is set.
    pub fn any(self) -> Self {
        if self.lanes == 1 { self } else { self.code.compute("llvm.intr.vector.reduce.or", &[self], Num::I1, 1, &[]) }
    }
}
