//! Shows that polynomial constraints have no integer solution.
//!
//! Each product of variables is first taken as a variable of its own, which leaves a linear problem. If that
//! has a solution, the search splits a disjunction, or adds what is known of products. Every step keeps all
//! solutions, so running out of budget or overflowing can lose a proof but never make one up.

mod bounds;
mod matrix;
mod nonlinear;
mod omega;
mod problem;
mod simplex;

use crate::algebra;
use matrix::Matrix;
use problem::{Problem, Reduced};

pub(crate) type Variable = usize;
pub(crate) type Poly = algebra::Poly<Variable>;
pub(crate) type Formula = algebra::Formula<Variable>;

const MAX_SPLIT_DEPTH: usize = 64;
/// Nothing is deduced from the factors of a longer product than this, as it has too many subsets of them.
const MAX_NONLINEAR_DEGREE: usize = 10;

/// Work that is left, counted roughly in arithmetic operations, so that results never depend on load.
pub(crate) struct Budget(pub usize);

impl Budget {
    fn spend(&mut self, work: usize) -> Option<()> {
        let left = self.0.checked_sub(work);
        self.0 = left.unwrap_or(0);
        left.map(drop)
    }

    /// Runs an attempt that may fail with a quarter of the budget, to leave some for others.
    fn with_share<T>(&mut self, attempt: impl FnOnce(&mut Budget) -> T) -> T {
        let mut share = Budget(self.0 / 4);
        self.0 -= share.0;
        let result = attempt(&mut share);
        self.0 += share.0;
        result
    }
}

/// Whether the formulas are proved to have no common solution. `factors` are polynomials, such as divisors,
/// that are worth cancelling from inequalities.
pub(crate) fn refutes(formulas: Vec<Formula>, factors: Vec<Poly>, mut budget: Budget) -> bool {
    search(Problem::new(formulas, factors), &mut budget, 0) == Some(true)
}

fn search(mut problem: Problem, budget: &mut Budget, depth: usize) -> Option<bool> {
    let Reduced::Open(bounds) = problem.reduce(budget)? else { return Some(true) };
    let mut known = problem.inequalities();
    known.extend(nonlinear::product_bounds(&known, &bounds));
    if has_no_linear_solution(&known, budget) {
        return Some(true);
    }
    let cases = match problem.take_choice() {
        Some(cases) => cases,
        None if !(2..=MAX_NONLINEAR_DEGREE).contains(&known.iter().map(Poly::degree).max().unwrap_or(0)) => {
            return Some(false);
        }
        None if nonlinear::refutes(&known, budget) => return Some(true),
        None => nonlinear::cases(&problem, &bounds)?,
    };
    if depth == MAX_SPLIT_DEPTH {
        return None;
    }
    for case in cases {
        if !search(problem.with(case), budget, depth + 1)? {
            return Some(false);
        }
    }
    Some(true)
}

fn has_no_linear_solution(inequalities: &[Poly], budget: &mut Budget) -> bool {
    let Some(matrix) = Matrix::new(inequalities, budget) else { return false };
    let exact = budget.with_share(|share| omega::is_infeasible(matrix.clone(), share));
    exact.or_else(|| budget.with_share(|share| simplex::is_infeasible(matrix, share))) == Some(true)
}
