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

impl Indexing<'_> {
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
