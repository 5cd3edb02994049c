//! Fixed trial sizes. One that breaks a claim shows at once that no proof need be looked for.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::atom::Kind;
use super::{Atom, Condition, DimSet, Normal, dims_of};
use crate::algebra::Interval;

/// For each trial, how far above its least value a dim may be, as a number of bits.
const SPREADS: [u32; TRIALS] =
    [0, 3, 6, 1, 2, 10, 2, 4, 20, 1, 3, 5, 2, 8, 3, 4, 1, 2, 3, 14, 5, 7, 40, 62, 0, 1, 2, 3, 3, 4, 4, 5];
pub(super) const TRIALS: usize = 32;
/// From this trial on, each dim is small but above its least value, so a product of many is neither 0 nor too large.
const FIRST_RAISED: usize = 24;

/// `None` where there is a division by zero or an overflow.
pub(super) type Samples = [Option<i128>; TRIALS];

pub(super) fn samples_of(atom: &Atom) -> Samples {
    std::array::from_fn(|trial| match atom.kind() {
        Kind::Apply(op, left, right) => op.apply_wide(left.sample(trial)?, right.sample(trial)?),
        Kind::Dim { name, .. } => {
            let Interval { low, high } = atom.interval();
            let noise = FxBuildHasher.hash_one((FxBuildHasher.hash_one((trial, name)), trial));
            let offset = i128::from(noise.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32) % (1 << SPREADS[trial]));
            let offset = offset + i128::from(trial >= FIRST_RAISED);
            match high {
                Some(high) if trial % 4 == 3 => Some(high - offset % (high - low? + 1)),
                Some(high) => Some(low? + offset % (high - low? + 1)),
                None => Some(low? + offset),
            }
        }
    })
}

impl Normal {
    pub fn sample(&self, trial: usize) -> Option<i128> {
        self.eval(|atom| atom.samples()[trial])
    }
}

impl Condition {
    pub fn sample(&self, trial: usize) -> Option<bool> {
        self.eval(&mut |normal| normal.sample(trial))
    }
}

/// Whether the goal fails at a trial once the dims that it does not mention are all least, or all large. That meets
/// most long chains of relations, which a trial of its own seldom does.
pub(super) fn fails_among_plain_sizes(goal: &Condition, assumptions: &[&Condition]) -> bool {
    const LARGE: i128 = 1 << 21;
    let own = dims_of(goal);
    let is_legal = |trial: usize, other: i128| {
        let size = |dim: &Atom| match dim.interval() {
            _ if own.contains(dim) => dim.samples()[trial],
            Interval { low, high } => Some(other.max(low?).min(high.unwrap_or(i128::MAX))),
        };
        assumptions.iter().all(|assumption| assumption.eval(&mut |normal| value_with(normal, &size)) == Some(true))
    };
    let mut failing = (0..TRIALS).filter(|&trial| goal.sample(trial) == Some(false));
    failing.any(|trial| is_legal(trial, 0) || is_legal(trial, LARGE))
}

fn value_with(normal: &Normal, size: &dyn Fn(&Atom) -> Option<i128>) -> Option<i128> {
    normal.eval(|atom| match atom.kind() {
        Kind::Dim { .. } => size(atom),
        Kind::Apply(op, left, right) => op.apply_wide(value_with(left, size)?, value_with(right, size)?),
    })
}

/// Whether `goal` holds at every size of `dims` that the assumptions allow, if there are at most `limit` sizes.
pub(super) fn holds_everywhere(
    goal: &Condition,
    assumptions: &[&Condition],
    dims: &DimSet,
    limit: usize,
) -> Option<bool> {
    let ranges = dims.iter().map(|dim| {
        let Interval { low, high } = dim.interval();
        Some((dim, low?, high? - low? + 1))
    });
    let ranges: Vec<(&Atom, i128, i128)> = ranges.collect::<Option<_>>()?;
    let count = ranges.iter().try_fold(1i128, |count, range| count.checked_mul(range.2))?;
    if count > limit as i128 {
        return None;
    }
    let mut values = FxHashMap::default();
    for mut index in 0..count {
        values.clear();
        for &(dim, low, width) in &ranges {
            values.insert(dim.clone(), low + index % width);
            index /= width;
        }
        let mut truth = |condition: &Condition| condition.eval(&mut |normal| value_at(normal, &mut values));
        if truth(goal) != Some(true) && assumptions.iter().all(|assumption| truth(assumption) != Some(false)) {
            return truth(goal);
        }
    }
    Some(true)
}

fn value_at(normal: &Normal, values: &mut FxHashMap<Atom, i128>) -> Option<i128> {
    normal.eval(|atom| {
        if let Some(value) = values.get(atom) {
            return Some(*value);
        }
        let Kind::Apply(op, left, right) = atom.kind() else { return None };
        let value = op.apply_wide(value_at(left, values)?, value_at(right, values)?)?;
        values.insert(atom.clone(), value);
        Some(value)
    })
}
