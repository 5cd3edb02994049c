//! Symbolic positions in a tensor. Views cost nothing at run time because they only rewrite these, and the
//! divisions that a reshape brings cancel again when a position is turned into an address.

mod lanes;
mod views;

use std::rc::Rc;

use dynopt_shapes::{Expr, Facts};

pub use lanes::{LaneOffset, Variation};
pub use views::{is_dense, stride, view_chain, widened_source, widening_chain};

/// `offset` plus a sum of atoms, each times a size expression. Atoms are sorted and distinct.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Index {
    pub terms: Vec<(Atom, Expr)>,
    pub offset: Expr,
}

/// Never negative, wherever the element that it helps to address exists.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Atom {
    /// A run-time value below `extent`, such as a loop counter.
    Variable {
        id: usize,
        extent: Expr,
    },
    Quotient(Rc<Index>, Expr),
    Remainder(Rc<Index>, Expr),
}

impl Index {
    pub fn constant(offset: impl Into<Expr>) -> Self {
        Self { terms: Vec::new(), offset: offset.into() }
    }

    pub fn variable(id: usize, extent: &Expr) -> Self {
        match extent.as_int() {
            Some(1) => Self::constant(0),
            _ => Self::of(Atom::Variable { id, extent: extent.clone() }),
        }
    }

    fn of(atom: Atom) -> Self {
        Self { terms: vec![(atom, Expr::int(1))], offset: Expr::int(0) }
    }

    pub fn as_atom(&self) -> Option<&Atom> {
        match &self.terms[..] {
            [(atom, factor)] if factor.as_int() == Some(1) && self.offset.as_int() == Some(0) => Some(atom),
            _ => None,
        }
    }

    fn factor_of(&self, atom: &Atom) -> Option<&Expr> {
        self.terms.iter().find(|(other, _)| other == atom).map(|(_, factor)| factor)
    }
}

impl Atom {
    pub fn mentions(&self, variable: usize) -> bool {
        match self {
            Self::Variable { id, .. } => *id == variable,
            Self::Quotient(index, _) | Self::Remainder(index, _) => {
                index.terms.iter().any(|(atom, _)| atom.mentions(variable))
            }
        }
    }
}

/// Arithmetic on indices, simplified by what is known of the dims.
#[derive(Clone, Copy)]
pub struct Indexing<'f>(pub &'f Facts);

impl Indexing<'_> {
    pub fn add(self, a: &Index, b: &Index) -> Index {
        let mut sum = a.clone();
        sum.offset = self.0.simplify(&(&a.offset + &b.offset));
        for (atom, factor) in &b.terms {
            match sum.terms.binary_search_by(|(other, _)| other.cmp(atom)) {
                Ok(at) => sum.terms[at].1 = self.0.simplify(&(&sum.terms[at].1 + factor)),
                Err(at) => sum.terms.insert(at, (atom.clone(), factor.clone())),
            }
        }
        sum.terms.retain(|(_, factor)| factor.as_int() != Some(0));
        self.recombine(sum)
    }

    pub fn shift(self, index: &Index, by: &Expr) -> Index {
        Index { terms: index.terms.clone(), offset: self.0.simplify(&(&index.offset + by)) }
    }

    pub fn scale(self, index: &Index, by: &Expr) -> Index {
        let times = |factor: &Expr| self.0.simplify(&(factor * by));
        let terms = index.terms.iter().map(|(atom, factor)| (atom.clone(), times(factor)));
        Index { terms: terms.filter(|(_, factor)| factor.as_int() != Some(0)).collect(), offset: times(&index.offset) }
    }

    /// Turns `c*d*(x//d) + c*(x%d)` back into `c*x`.
    fn recombine(self, mut sum: Index) -> Index {
        let pair = sum.terms.iter().find_map(|(remainder, factor)| {
            let Atom::Remainder(whole, divisor) = remainder else { return None };
            let quotient = self.divide(whole, divisor).0.as_atom()?.clone();
            let matches = self.0.equal(sum.factor_of(&quotient)?, &(factor * divisor));
            matches.then(|| (remainder.clone(), quotient, self.scale(whole, factor)))
        });
        let Some((remainder, quotient, whole)) = pair else { return sum };
        sum.terms.retain(|(atom, _)| *atom != remainder && *atom != quotient);
        self.add(&sum, &whole)
    }

    /// The quotient and remainder of an index that is not negative.
    pub fn divide(self, index: &Index, divisor: &Expr) -> (Index, Index) {
        if divisor.as_int() == Some(1) {
            return (index.clone(), Index::constant(0));
        }
        let Some((multiple, rest)) = self.take_multiples(index, divisor) else {
            return self.divide_whole(index, divisor);
        };
        if self.is_below(&rest, divisor) {
            return (multiple, rest);
        }
        let (quotient, remainder) =
            self.divide_in_steps(&rest, divisor).unwrap_or_else(|| self.divide_whole(&rest, divisor));
        (self.add(&multiple, &quotient), remainder)
    }

    /// Writes an index as `divisor*multiple + rest`, if the rest cannot be negative.
    fn take_multiples(self, index: &Index, divisor: &Expr) -> Option<(Index, Index)> {
        let (whole, part) = match (index.offset.as_int(), divisor.as_int(), self.0.exact_div(&index.offset, divisor)) {
            (Some(offset), Some(divisor @ 1..), _) => {
                (offset.div_euclid(divisor).into(), offset.rem_euclid(divisor).into())
            }
            (_, _, Some(whole)) => (whole, Expr::int(0)),
            _ => (Expr::int(0), index.offset.clone()),
        };
        let (mut multiple, mut rest) = (Index::constant(whole), Index::constant(part));
        for (atom, factor) in &index.terms {
            match self.0.exact_div(factor, divisor) {
                Some(times) => multiple.terms.push((atom.clone(), times)),
                None => rest.terms.push((atom.clone(), factor.clone())),
            }
        }
        self.is_at_least(&rest, &Expr::int(0)).then_some((multiple, rest))
    }

    /// Divides `step*high + low`, where `low < step` and `step` divides the divisor, by dividing `high` alone.
    fn divide_in_steps(self, index: &Index, divisor: &Expr) -> Option<(Index, Index)> {
        index.terms.iter().map(|(_, factor)| factor).filter(|step| step.as_int() != Some(1)).find_map(|step| {
            let smaller = self.0.exact_div(divisor, step)?;
            let (high, low) = self.take_multiples(index, step).filter(|(_, low)| self.is_below(low, step))?;
            if high == *index {
                return None;
            }
            let (quotient, remainder) = self.divide_whole(&high, &smaller);
            Some((quotient, self.add(&self.scale(&remainder, step), &low)))
        })
    }

    fn divide_whole(self, index: &Index, divisor: &Expr) -> (Index, Index) {
        let quotient =
            |whole: &Index, divisor: &Expr| Index::of(Atom::Quotient(Rc::new(whole.clone()), divisor.clone()));
        let remainder =
            |whole: &Index, divisor: &Expr| Index::of(Atom::Remainder(Rc::new(whole.clone()), divisor.clone()));
        match index.as_atom() {
            Some(Atom::Quotient(whole, first)) => {
                (quotient(whole, &self.0.simplify(&(first * divisor))), remainder(index, divisor))
            }
            Some(Atom::Remainder(whole, first)) if let Some(count) = self.0.exact_div(first, divisor) => {
                let (high, low) = self.divide_whole(whole, divisor);
                (remainder(&high, &count), low)
            }
            _ => (quotient(index, divisor), remainder(index, divisor)),
        }
    }

    pub fn is_below(self, index: &Index, limit: &Expr) -> bool {
        self.extent(index).is_some_and(|extent| extent == *limit || self.0.holds_quickly(&extent.at_most(limit)))
    }

    pub fn is_at_least(self, index: &Index, limit: &Expr) -> bool {
        index.terms.iter().all(|(_, factor)| self.0.holds_quickly(&factor.at_least(0)))
            && self.0.holds_quickly(&index.offset.at_least(limit))
    }

    /// One more than the greatest value.
    fn extent(self, index: &Index) -> Option<Expr> {
        let mut extent = &index.offset + 1;
        for (atom, factor) in &index.terms {
            if self.0.holds_quickly(&factor.at_least(0)) {
                extent = extent + factor * (self.atom_extent(atom)? - 1);
            } else if !self.0.holds_quickly(&factor.at_most(0)) {
                return None;
            }
        }
        Some(self.0.simplify(&extent))
    }

    fn atom_extent(self, atom: &Atom) -> Option<Expr> {
        match atom {
            Atom::Variable { extent, .. } | Atom::Remainder(_, extent) => Some(extent.clone()),
            Atom::Quotient(whole, divisor) => {
                let extent = self.extent(whole)?;
                let rounded_up = || divisor.as_int().is_some_and(|n| n > 0).then(|| extent.ceil_div(divisor));
                self.0.exact_div(&extent, divisor).or_else(rounded_up)
            }
        }
    }
}
