//! Finds the dims' values from actual sizes.

use std::collections::{BTreeMap, BTreeSet};

use thiserror::Error;

use crate::{BinaryOp, EvalError, Expr, Node};

/// An entry whose size cannot be matched. Displays as "`2*n + 1` is 8, but ...".
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("`{expr}` is {size}, but {reason}")]
pub struct SolveError {
    /// The index of the entry.
    pub entry: usize,
    pub expr: Expr,
    pub size: i64,
    pub reason: SolveFailure,
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum SolveFailure {
    #[error("no whole, non-negative `{dim}` gives that")]
    NoWholeSolution { dim: String },
    /// `others` are the entries that fixed this one's dims; there are none for a constant.
    #[error("it must be {expected}")]
    Conflict { expected: i64, others: Vec<usize> },
    #[error("that does not determine `{dim}`")]
    Undetermined { dim: String },
    #[error("it has no value: {0}")]
    Eval(EvalError),
}

/// Gives each dim the value that makes every expression equal its size. An entry determines a dim once it is
/// linear in that dim and its other dims are known; the order of the entries does not matter.
pub fn solve_dims(entries: &[(Expr, i64)]) -> Result<BTreeMap<String, i64>, SolveError> {
    let mut solver = Solver::default();
    let fail = |entry: usize, reason| {
        let (expr, size) = entries[entry].clone();
        SolveError { entry, expr, size, reason }
    };
    // Plain dims go first, so that a mismatch is blamed on the derived size.
    let mut pending: Vec<usize> = (0..entries.len()).collect();
    pending.sort_by_key(|&entry| entries[entry].0.as_dim().is_none());
    loop {
        let known = solver.values.len();
        let mut waiting = Vec::new();
        for entry in pending {
            let (expr, size) = &entries[entry];
            if !solver.settle(entry, expr, *size).map_err(|reason| fail(entry, reason))? {
                waiting.push(entry);
            }
        }
        let Some(&stuck) = waiting.first() else { return Ok(solver.values) };
        if solver.values.len() == known {
            let dim = solver.unknowns(&entries[stuck].0).next().unwrap_or_default().to_owned();
            return Err(fail(stuck, SolveFailure::Undetermined { dim }));
        }
        pending = waiting;
    }
}

/// The dims that `solve_dims` cannot find from sizes with these expressions. It can still fail to find another
/// dim at run time, where that is multiplied by zero.
pub fn unsolvable_dims(exprs: &[Expr]) -> BTreeSet<String> {
    let mut unknown: BTreeSet<String> = exprs.iter().flat_map(Expr::dims).collect();
    loop {
        let before = unknown.len();
        for expr in exprs {
            let open: Vec<String> = expr.dims().into_iter().filter(|name| unknown.contains(name)).collect();
            if let [dim] = open.as_slice()
                && degree(expr, dim) == Some(1)
            {
                unknown.remove(dim);
            }
        }
        if unknown.len() == before {
            return unknown;
        }
    }
}

/// The degree of `expr` as a polynomial in `dim`, if it is one.
fn degree(expr: &Expr, dim: &str) -> Option<usize> {
    let Node::Binary(op, left, right) = expr.node() else {
        return Some(usize::from(expr.as_dim() == Some(dim)));
    };
    let (left, right) = (degree(left, dim)?, degree(right, dim)?);
    match op {
        BinaryOp::Add | BinaryOp::Sub => Some(left.max(right)),
        BinaryOp::Mul => left.checked_add(right),
        _ => (left == 0 && right == 0).then_some(0),
    }
}

#[derive(Default)]
struct Solver<'a> {
    values: BTreeMap<String, i64>,
    /// The entry that gave each dim its value.
    sources: BTreeMap<&'a str, usize>,
}

impl<'a> Solver<'a> {
    fn unknowns<'e>(&self, expr: &'e Expr) -> impl Iterator<Item = &'e str> {
        expr.parts().filter_map(Expr::as_dim).filter(|name| !self.values.contains_key(*name))
    }

    /// Checks the entry or solves it for a dim. Gives false if it must wait for other dims.
    fn settle(&mut self, entry: usize, expr: &'a Expr, size: i64) -> Result<bool, SolveFailure> {
        let Some(dim) = self.unknowns(expr).next() else {
            let expected = expr.eval(&|name| self.values.get(name).copied()).map_err(SolveFailure::Eval)?;
            return self.compare(expr, size, expected).map(|()| true);
        };
        if self.unknowns(expr).any(|other| other != dim) || degree(expr, dim) != Some(1) {
            return Ok(false);
        }
        let at = |value| expr.eval(&|name| self.values.get(name).copied().or(Some(value))).map_err(SolveFailure::Eval);
        let offset = at(0)?;
        let slope = i128::from(at(1)?) - i128::from(offset);
        if slope == 0 {
            return self.compare(expr, size, offset).map(|()| false);
        }
        let distance = i128::from(size) - i128::from(offset);
        let value = i64::try_from(distance / slope).ok().filter(|&value| value >= 0 && distance % slope == 0);
        let value = value.ok_or_else(|| SolveFailure::NoWholeSolution { dim: dim.to_owned() })?;
        self.values.insert(dim.to_owned(), value);
        self.sources.insert(dim, entry);
        Ok(true)
    }

    fn compare(&self, expr: &Expr, size: i64, expected: i64) -> Result<(), SolveFailure> {
        if size == expected {
            return Ok(());
        }
        let dims = expr.parts().filter_map(Expr::as_dim);
        let others: BTreeSet<usize> = dims.filter_map(|name| self.sources.get(name).copied()).collect();
        Err(SolveFailure::Conflict { expected, others: others.into_iter().collect() })
    }
}
