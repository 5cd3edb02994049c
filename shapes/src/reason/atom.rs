//! The variables of the polynomial normal form.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};

use rustc_hash::FxBuildHasher;

use super::sample::{Samples, samples_of};
use crate::algebra::{Interval, Poly};
use crate::{BinaryOp, Constraint};

/// An expression in normal form.
pub(crate) type Normal = Poly<Atom>;

/// The dims that something depends on.
pub(crate) type DimSet = BTreeSet<Atom>;

#[derive(Clone, Debug)]
pub(crate) struct Atom(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    kind: Kind,
    hash: u64,
    interval: Interval,
    size: usize,
    samples: OnceLock<Box<Samples>>,
}

#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// The dim divided by its `mul`. Divisibility then shows in the coefficients: 4 divides `8*(s/8)`.
    Dim { name: Arc<str>, mul: i128 },
    /// A division, `min` or `max`; or a sum or product too large to multiply out.
    Apply(BinaryOp, Normal, Normal),
}

impl Atom {
    fn new(kind: Kind, interval: Interval, size: usize) -> Self {
        Self(Arc::new(Shared { hash: FxBuildHasher.hash_one(&kind), kind, interval, size, samples: OnceLock::new() }))
    }

    pub fn dim(name: Arc<str>, constraint: &Constraint) -> Self {
        let (first, last) = constraint.multiples();
        Self::new(Kind::Dim { name, mul: constraint.mul.into() }, Interval { low: Some(first), high: last }, 1)
    }

    pub fn apply(op: BinaryOp, left: Normal, right: Normal) -> Self {
        let (first, second) = (left.bounds(), right.bounds());
        let interval = match op {
            BinaryOp::Add => first.plus(second),
            BinaryOp::Sub => first.plus(second.negated()),
            BinaryOp::Mul => first.times(second),
            BinaryOp::FloorDiv => first.floor_div(second),
            BinaryOp::Mod => first.modulo(second),
            BinaryOp::Min => first.minimum(second),
            BinaryOp::Max => first.maximum(second),
        };
        // Counted as two operators, so that plain arithmetic is preferred.
        let size = left.size().saturating_add(right.size()).saturating_add(2);
        Self::new(Kind::Apply(op, left, right), interval, size)
    }

    pub fn kind(&self) -> &Kind {
        &self.0.kind
    }

    pub fn interval(&self) -> Interval {
        self.0.interval
    }

    pub fn size(&self) -> usize {
        self.0.size
    }

    pub fn samples(&self) -> &Samples {
        self.0.samples.get_or_init(|| Box::new(samples_of(self)))
    }

    pub fn operands_of(&self, wanted: BinaryOp) -> Option<(&Normal, &Normal)> {
        match self.kind() {
            Kind::Apply(op, left, right) if *op == wanted => Some((left, right)),
            _ => None,
        }
    }

    pub fn dim_name(&self) -> Option<&str> {
        match self.kind() {
            Kind::Dim { name, .. } => Some(name),
            Kind::Apply(..) => None,
        }
    }
}

impl Normal {
    /// The interval that follows from the dims' constraints alone.
    pub fn bounds(&self) -> Interval {
        self.interval(Atom::interval)
    }

    /// Roughly the number of nodes in the printed expression.
    pub fn size(&self) -> usize {
        let terms = self.terms().iter().map(|(monomial, coefficient)| {
            let own = match coefficient {
                1 if monomial.degree() > 0 => 0,
                -1 if monomial.degree() > 0 => 1,
                _ => 2,
            };
            monomial.factors().iter().fold(own, |size: usize, atom| size.saturating_add(atom.0.size).saturating_add(1))
        });
        terms.fold(0, usize::saturating_add)
    }

    /// Whether this is a polynomial in dims alone.
    pub fn is_plain(&self) -> bool {
        self.variables().all(|atom| atom.dim_name().is_some())
    }

    pub fn as_atom(&self) -> Option<&Atom> {
        self.as_affine().filter(|(_, factor)| *factor == 1 && self.constant_term() == 0).map(|(atom, _)| atom)
    }

    /// The atoms at any depth.
    pub fn atoms(&self) -> BTreeSet<&Atom> {
        let mut found = BTreeSet::new();
        let mut pending: Vec<&Atom> = self.variables().collect();
        while let Some(atom) = pending.pop() {
            if let (true, Kind::Apply(_, left, right)) = (found.insert(atom), atom.kind()) {
                pending.extend(left.variables().chain(right.variables()));
            }
        }
        found
    }

    pub fn dims(&self) -> DimSet {
        self.atoms().into_iter().filter(|atom| atom.dim_name().is_some()).cloned().collect()
    }
}

impl PartialEq for Atom {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || (self.0.hash == other.0.hash && self.kind() == other.kind())
    }
}

impl Eq for Atom {}

impl Hash for Atom {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl Ord for Atom {
    fn cmp(&self, other: &Self) -> Ordering {
        if Arc::ptr_eq(&self.0, &other.0) { Ordering::Equal } else { self.kind().cmp(other.kind()) }
    }
}

impl PartialOrd for Atom {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
