//! Boolean combinations of polynomial constraints, with no negation.

use super::{Interval, Poly};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Formula<V> {
    NonNegative(Poly<V>),
    Zero(Poly<V>),
    NonZero(Poly<V>),
    /// True when empty.
    All(Vec<Formula<V>>),
    /// False when empty.
    Any(Vec<Formula<V>>),
}

impl<V: Clone + Ord> Formula<V> {
    pub fn constant(value: bool) -> Self {
        if value { Self::All(Vec::new()) } else { Self::Any(Vec::new()) }
    }

    pub fn at_most(left: &Poly<V>, right: &Poly<V>) -> Option<Self> {
        Some(Self::NonNegative(right.minus(left)?))
    }

    pub fn below(left: &Poly<V>, right: &Poly<V>) -> Option<Self> {
        Self::at_most(&left.offset(1)?, right)
    }

    pub fn equal(left: &Poly<V>, right: &Poly<V>) -> Option<Self> {
        Some(Self::Zero(left.minus(right)?))
    }

    pub fn negated(&self) -> Option<Self> {
        let each = |parts: &[Self]| parts.iter().map(Self::negated).collect::<Option<_>>();
        Some(match self {
            Self::NonNegative(poly) => Self::NonNegative(poly.negated().offset(-1)?),
            Self::Zero(poly) => Self::NonZero(poly.clone()),
            Self::NonZero(poly) => Self::Zero(poly.clone()),
            Self::All(parts) => Self::Any(each(parts)?),
            Self::Any(parts) => Self::All(each(parts)?),
        })
    }

    pub fn polys(&self) -> Vec<&Poly<V>> {
        match self {
            Self::NonNegative(poly) | Self::Zero(poly) | Self::NonZero(poly) => vec![poly],
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::polys).collect(),
        }
    }

    pub fn map<W>(&self, change: &mut impl FnMut(&Poly<V>) -> Option<Poly<W>>) -> Option<Formula<W>> {
        let mut each = |parts: &[Self]| parts.iter().map(|part| part.map(change)).collect::<Option<_>>();
        Some(match self {
            Self::All(parts) => Formula::All(each(parts)?),
            Self::Any(parts) => Formula::Any(each(parts)?),
            Self::NonNegative(poly) => Formula::NonNegative(change(poly)?),
            Self::Zero(poly) => Formula::Zero(change(poly)?),
            Self::NonZero(poly) => Formula::NonZero(change(poly)?),
        })
    }

    /// The truth value, where an interval for each polynomial and a gcd test settle it.
    pub fn decide(&self, interval_of: &mut impl FnMut(&Poly<V>) -> Interval) -> Option<bool> {
        match self {
            Self::NonNegative(poly) => {
                let interval = interval_of(poly);
                (interval.is_at_least(0) || interval.is_at_most(-1)).then(|| interval.is_at_least(0))
            }
            Self::Zero(poly) => is_zero(poly, interval_of(poly)),
            Self::NonZero(poly) => is_zero(poly, interval_of(poly)).map(|zero| !zero),
            Self::All(parts) | Self::Any(parts) => {
                let deciding = matches!(self, Self::Any(_));
                let mut result = Some(!deciding);
                for part in parts {
                    match part.decide(interval_of) {
                        Some(value) if value == deciding => return Some(deciding),
                        Some(_) => {}
                        None => result = None,
                    }
                }
                result
            }
        }
    }

    /// The truth value at one point, unless it depends on a polynomial that has no value there.
    pub fn eval(&self, value_of: &mut impl FnMut(&Poly<V>) -> Option<i128>) -> Option<bool> {
        self.decide(&mut |poly| value_of(poly).map_or(Interval::ALL, Interval::point))
    }
}

fn is_zero<V: Clone + Ord>(poly: &Poly<V>, interval: Interval) -> Option<bool> {
    if interval.as_point() == Some(0) {
        return Some(true);
    }
    let misses_zero = interval.is_at_least(1) || interval.is_at_most(-1);
    (misses_zero || poly.content() != poly.varying_content()).then_some(false)
}
