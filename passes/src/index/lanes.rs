//! How an index changes across the lanes of a vector.

use dynopt_shapes::Expr;

use super::{Atom, Index, Indexing};

/// How a variable differs from lane to lane.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variation {
    Uniform,
    /// It counts up from a multiple of the number of lanes.
    Consecutive,
    Arbitrary,
}

/// How far an index is in one lane from its value in the first: a size, and a number.
#[derive(Clone)]
pub struct LaneOffset {
    pub far: Expr,
    pub near: i64,
}

impl Indexing<'_> {
    /// The offset of each lane, if that is the same in every vector.
    pub fn lane_offsets(
        self,
        index: &Index,
        lanes: usize,
        variation: &dyn Fn(usize) -> Variation,
    ) -> Option<Vec<LaneOffset>> {
        let mut offsets = vec![LaneOffset { far: Expr::int(0), near: 0 }; lanes];
        let period = |whole: &Index, divisor: &Expr| {
            let divisor = divisor.as_int().filter(|&divisor| divisor > 0 && lanes as i64 % divisor == 0);
            divisor.filter(|_| self.variation(whole, lanes, variation) == Variation::Consecutive)
        };
        for (atom, factor) in &index.terms {
            let (divisor, modulus) = match (self.atom_variation(atom, lanes, variation), atom) {
                (Variation::Uniform, _) => continue,
                (Variation::Consecutive, _) => (1, i64::MAX),
                (_, Atom::Quotient(whole, divisor)) => (period(whole, divisor)?, i64::MAX),
                (_, Atom::Remainder(whole, divisor)) => (1, period(whole, divisor)?),
                (_, Atom::Variable { .. }) => return None,
            };
            for (lane, offset) in (0..).zip(&mut offsets) {
                let steps: i64 = lane / divisor % modulus;
                match factor.as_int().and_then(|factor| i32::try_from(factor).ok()) {
                    Some(factor) => offset.near += i64::from(factor) * steps,
                    None if steps > 0 => offset.far = &offset.far + factor * steps,
                    None => {}
                }
            }
        }
        Some(offsets)
    }

    /// The difference between neighbouring lanes, if it is the same for all of them.
    pub fn lane_stride(self, index: &Index, lanes: usize, variation: &dyn Fn(usize) -> Variation) -> Option<Expr> {
        let mut stride = Expr::int(0);
        for (atom, factor) in &index.terms {
            match self.atom_variation(atom, lanes, variation) {
                Variation::Uniform => {}
                Variation::Consecutive => stride = stride + factor,
                Variation::Arbitrary => return None,
            }
        }
        Some(self.0.simplify(&stride))
    }

    pub fn atom_variation(self, atom: &Atom, lanes: usize, variation: &dyn Fn(usize) -> Variation) -> Variation {
        let (whole, divisor) = match atom {
            Atom::Variable { id, .. } => return variation(*id),
            Atom::Quotient(whole, divisor) | Atom::Remainder(whole, divisor) => (whole, divisor),
        };
        match self.variation(whole, lanes, variation) {
            Variation::Uniform => Variation::Uniform,
            // No multiple of the divisor falls inside the vector.
            Variation::Consecutive if self.0.divides(&Expr::int(lanes as i64), divisor) => match atom {
                Atom::Quotient(..) => Variation::Uniform,
                _ => Variation::Consecutive,
            },
            _ => Variation::Arbitrary,
        }
    }

    pub fn variation(self, index: &Index, lanes: usize, variation: &dyn Fn(usize) -> Variation) -> Variation {
        let varies = |(atom, _): &&(Atom, Expr)| self.atom_variation(atom, lanes, variation) != Variation::Uniform;
        let (varying, uniform): (Vec<_>, Vec<_>) = index.terms.iter().partition(varies);
        let is_aligned = |size: &Expr| self.0.divides(&Expr::int(lanes as i64), size);
        match varying[..] {
            [] => Variation::Uniform,
            [(atom, factor)]
                if factor.as_int() == Some(1)
                    && is_aligned(&index.offset)
                    && uniform.iter().all(|(_, f)| is_aligned(f)) =>
            {
                self.atom_variation(atom, lanes, variation)
            }
            _ => Variation::Arbitrary,
        }
    }
}
