//! Row groups, such as softmax and the norms: the result's leading axes number the rows, and each row's
//! reductions are done before its elements are written.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Kind, Opcode};
use dynopt_shapes::{Expr, Facts};

/// Bit `k` is set if, with the first `k` axes of a group's result as rows, row `r` of the result reads only the
/// `r`-th equal share of some value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RowSplits(u64);

impl RowSplits {
    pub const NONE: Self = Self(0);

    pub fn all(rank: usize) -> Self {
        Self(u64::MAX >> (63 - rank))
    }

    pub fn only(axes: usize) -> Self {
        Self(1 << axes)
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The splits whose number of rows is `count`.
    pub fn with_count(self, count: &Expr, result: &[Expr], facts: &Facts) -> Self {
        let count = facts.simplify(count);
        let matches =
            |axes: &usize| self.0 >> axes & 1 == 1 && facts.simplify(&Expr::product(&result[..*axes])) == count;
        Self((0..=result.len()).filter(matches).map(|axes| 1 << axes).sum())
    }

    /// The split with the fewest leading axes.
    pub fn first(self) -> Option<usize> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as usize)
    }

    /// The splits that still hold for an operand which shares only its first axes, `kept`, with its user.
    pub fn within(self, kept: &[Expr], result: &[Expr], facts: &Facts) -> Self {
        let each = (0..=kept.len()).map(|axes| self.with_count(&Expr::product(&kept[..axes]), result, facts).0);
        Self(each.fold(0, |all, splits| all | splits))
    }
}

/// The leading axes that a broadcast leaves as they are.
pub(super) fn axes_kept_by_broadcast(op: Op<'_>) -> Vec<Expr> {
    let (input, output) = (op.input().shape(), op.result().shape());
    let padded = std::iter::repeat_n(Expr::int(1), output.len() - input.len()).chain(input);
    padded.zip(output).take_while(|(from, to)| from == to).map(|(size, _)| size).collect()
}

/// Whether a reduction folds only the last axes, and is long enough to fill vectors by itself.
pub(super) fn folds_rows(op: Op<'_>, kind: &Kind) -> bool {
    const SHORTEST_ROW: i64 = 4;
    let Kind::Reduce { axes, .. } = kind else { return false };
    let shape = op.input().shape();
    let kept = shape.len() - axes.len();
    let is_trailing = axes.first().is_some_and(|&first| first == kept);
    // The windows of a pooling are better walked with a vector of channels.
    let is_short = |size: &Expr| size.as_int().is_some_and(|size| size < SHORTEST_ROW);
    is_trailing && !shape[kept..].iter().all(is_short) && !reads_windows(op)
}

pub(super) fn reads_windows(reduction: Op<'_>) -> bool {
    const MOST_OPS: usize = 16;
    let mut pending = reduction.operands();
    for _ in 0..MOST_OPS {
        match pending.pop().and_then(|value| value.producer()) {
            Some(op) if op.is(Opcode::Window) => return true,
            Some(op) if op.is_view() || op.is_elementwise() => pending.extend(op.operands()),
            _ => {}
        }
    }
    false
}
