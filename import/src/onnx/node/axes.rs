//! Axes that an input names, and which may therefore be known only as the program runs.

use dynopt_dialects::{Element, Result};

use super::Node;
use crate::onnx::file::unsupported;
use crate::tensor::{Choice, Operand, Tensor, wrap_axis};

/// An op is emitted once for each set of axes that it may be given, up to this many times.
const MOST_SETS: usize = 256;

pub enum Axes<'e> {
    Fixed(Vec<usize>),
    /// Scalars from 0 to `rank - 1`, all different.
    Varying {
        axes: Vec<Tensor<'e>>,
        rank: usize,
    },
}

impl<'e> Node<'e> {
    /// The axes, among `rank`, that the attribute `axes` or else this input lists.
    pub fn axes(&self, input: usize, rank: usize) -> Result<Option<Axes<'e>>> {
        match (self.attribute::<Vec<i64>>("axes")?, self.optional(input)?) {
            (Some(dims), _) => Axes::fixed(&dims, rank).map(Some),
            (None, listed) => listed.map(|listed| self.axes_in(listed, rank)).transpose(),
        }
    }

    pub fn axes_in(&self, listed: Tensor<'e>, rank: usize) -> Result<Axes<'e>> {
        ensure!(listed.element().is_integer(), "axes must be integers, not {}", listed.element());
        if let Some(dims) = self.known.ints(listed) {
            return Axes::fixed(&dims, rank);
        }
        let dims = self.known.scalars(listed.cast(Element::I64))?;
        ensure!(dims.len() <= rank, "{} axes are listed, but there are only {rank}", dims.len());
        let axes: Vec<_> = dims.into_iter().map(|dim| dim.lt(0).select(dim + rank as i64, dim)).collect();
        let mut are_valid = self.emit.tensor(true, Element::Bool);
        for (position, &axis) in axes.iter().enumerate() {
            let is_in_range = are_valid & axis.ge(0) & axis.lt(rank as i64);
            are_valid = axes[..position].iter().fold(is_in_range, |all, &earlier| all & axis.ne(earlier));
        }
        self.emit.require(are_valid, &format!("{} is given an axis twice, or one out of range", self.op()))?;
        Ok(Axes::Varying { axes, rank })
    }
}

impl<'e> Axes<'e> {
    pub fn fixed(dims: &[i64], rank: usize) -> Result<Self> {
        let axes = dims.iter().map(|&dim| wrap_axis(dim, rank)).collect::<Result<Vec<_>>>()?;
        let is_new = |position: usize| !axes[..position].contains(&axes[position]);
        ensure!((0..axes.len()).all(is_new), "the axes {dims:?} name one twice");
        Ok(Self::Fixed(axes))
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Fixed(axes) => axes.len(),
            Self::Varying { axes, .. } => axes.len(),
        }
    }

    pub fn may_include(&self, axis: usize) -> bool {
        !matches!(self, Self::Fixed(axes) if !axes.contains(&axis))
    }

    /// Of `values`, one for each listed axis, that of this axis; `default` if it is not listed.
    pub fn pick(&self, axis: usize, values: &[Tensor<'e>], default: Tensor<'e>) -> Result<Tensor<'e>> {
        ensure!(values.len() == self.count(), "{} axes need as many values, not {}", self.count(), values.len());
        Ok(match self {
            Self::Fixed(axes) => axes.iter().position(|&listed| listed == axis).map_or(default, |at| values[at]),
            Self::Varying { axes, .. } => axes
                .iter()
                .zip(values)
                .fold(default, |other, (listed, &value)| listed.eq(axis as i64).select(value, other)),
        })
    }

    /// Emits `body` for the axes, which it gets in ascending order. If they vary, it is emitted for each set of those
    /// that are `allowed`, in branches.
    pub fn apply(
        &self,
        allowed: impl Fn(usize) -> bool,
        body: impl Fn(&[usize]) -> Result<Tensor<'e>>,
    ) -> Result<Tensor<'e>> {
        let (axes, rank) = match self {
            Self::Fixed(axes) => {
                let mut ascending = axes.clone();
                ascending.sort_unstable();
                return body(&ascending);
            }
            Self::Varying { axes, rank } => (axes, *rank),
        };
        dynopt_dialects::TensorType::check_rank(rank)?;
        // A set is a number with one bit for each axis.
        let mut sets = vec![0_i64];
        for _ in axes {
            let larger = |&set: &i64| {
                (0..rank)
                    .filter(|&axis| allowed(axis))
                    .map(|axis| 1 << axis)
                    .filter(move |&bit| bit > set)
                    .map(move |bit| set | bit)
            };
            sets = sets.iter().flat_map(larger).collect();
            if sets.len() > MOST_SETS {
                return Err(unsupported(format!("the axes vary, and in more than {MOST_SETS} ways")));
            }
        }
        sets.sort_unstable();
        let one = axes[0].emit.tensor(1, Element::I64);
        let given = axes.iter().fold(one - 1, |set, &axis| set | one.zip(dynopt_dialects::MapFn::Shl, axis));
        let is_allowed = sets.iter().fold(one.eq(0), |any, &set| any | given.eq(set));
        one.emit.require(is_allowed, "an axis is listed that the op cannot take")?;
        search(given, &sets, &|set| body(&(0..rank).filter(|axis| set >> axis & 1 == 1).collect::<Vec<_>>()))
    }
}

fn search<'e>(given: Tensor<'e>, sets: &[i64], body: &dyn Fn(i64) -> Result<Tensor<'e>>) -> Result<Tensor<'e>> {
    let (low, high) = match sets {
        [] => bail!("there are too few axes that the op can take"),
        &[only] => return body(only),
        _ => sets.split_at(sets.len() / 2),
    };
    let half = |is_low| search(given, if is_low { low } else { high }, body);
    match given.emit.choose(Operand::Runtime(given.lt(high[0])), |is_low| Ok(vec![half(is_low)?]))? {
        Choice::Always(is_low) => half(is_low),
        Choice::Open(results) => Ok(results[0]),
    }
}
