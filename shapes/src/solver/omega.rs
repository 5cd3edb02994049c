//! Feasibility over the integers: Fourier-Motzkin elimination, made exact as in Pugh's Omega test.

use std::collections::BTreeMap;

use super::matrix::{Matrix, Row};
use super::{Budget, simplex};
use crate::algebra::negatable;

/// A band with fewer values than this is split before anything else is tried.
const NARROW: i128 = 32;

/// A row whose value lies in `0..=width`, as the remainder of a division does.
struct Band {
    row: Row,
    width: i128,
}

/// `None` if the budget runs out or a number overflows.
pub(super) fn is_infeasible(mut matrix: Matrix, budget: &mut Budget) -> Option<bool> {
    loop {
        budget.spend(2 * matrix.area() + 1)?;
        matrix.drop_one_sided();
        let band = tighten(&mut matrix);
        if matrix.rows.iter().any(|row| row.constant < 0 && row.coefficients.iter().all(|value| *value == 0)) {
            return Some(true);
        }
        match band {
            Some(Band { width: ..0, .. }) => return Some(true),
            Some(Band { width: 0, row }) => {
                matrix = solve_equality(matrix, row, budget)?;
                continue;
            }
            _ => {}
        }
        let used = (0..matrix.columns).filter(|&column| matrix.column(column).any(|value| value != 0));
        let cost = |column| {
            let count = |sign| matrix.column(column).filter(|value| value.signum() == sign).count();
            (splinter_count(&matrix, column), count(1) * count(-1))
        };
        let Some(((splinters, pairs), column)) = used.map(|column| (cost(column), column)).min() else {
            return Some(false);
        };
        let would_swell = pairs > matrix.rows.len() && band.as_ref().is_some_and(|band| band.width < NARROW);
        if splinters > 0 || would_swell {
            return split(matrix, column, band, budget);
        }
        matrix = shadow(&matrix, column, Shadow::Real, budget)?;
    }
}

/// Rounds each row's constant, keeps the strongest of parallel rows, and gives the narrowest band.
fn tighten(matrix: &mut Matrix) -> Option<Band> {
    let mut strongest: BTreeMap<Vec<i128>, i128> = BTreeMap::new();
    for mut row in matrix.rows.drain(..) {
        row.divide(row.gcd_with(0));
        let constant = strongest.entry(row.coefficients).or_insert(row.constant);
        *constant = row.constant.min(*constant);
    }
    let rows = strongest.iter().map(|(coefficients, &constant)| Row { coefficients: coefficients.clone(), constant });
    matrix.rows = rows.collect();
    let leading_positive = |row: &&Row| row.coefficients.iter().find(|value| **value != 0) > Some(&0);
    let widths = matrix
        .rows
        .iter()
        .filter(leading_positive)
        .filter_map(|row| Some((strongest.get(&row.negated().coefficients)?.checked_add(row.constant)?, row)));
    widths.min_by_key(|(width, _)| *width).map(|(width, row)| Band { row: row.clone(), width })
}

/// Removes one variable using `equality == 0`, whose coefficients have no common factor.
fn solve_equality(mut matrix: Matrix, mut equality: Row, budget: &mut Budget) -> Option<Matrix> {
    loop {
        budget.spend(matrix.area())?;
        let used = (0..matrix.columns).filter(|&column| equality.coefficients[column] != 0);
        let column = used.min_by_key(|&column| equality.coefficients[column].abs())?;
        let least = equality.coefficients[column];
        // A step of Euclid's algorithm, as a change of variable that maps integers onto integers.
        let mut shift = Row {
            coefficients: equality.coefficients.iter().map(|value| value / least).collect(),
            constant: equality.constant / least,
        };
        if least.abs() > 1 {
            shift.coefficients[column] = 0;
        }
        for row in matrix.rows.iter_mut().chain([&mut equality]).filter(|row| row.coefficients[column] != 0) {
            *row = row.combined(1, &shift, -row.coefficients[column])?;
        }
        if least.abs() == 1 {
            return Some(matrix);
        }
    }
}

#[derive(Clone, Copy)]
enum Shadow {
    /// Where the bounds on the variable leave room for a rational.
    Real,
    /// Where they are far enough apart to be sure of an integer.
    Dark,
}

fn shadow(matrix: &Matrix, column: usize, kind: Shadow, budget: &mut Budget) -> Option<Matrix> {
    let with_sign = |sign| matrix.rows.iter().filter(move |row| row.coefficients[column].signum() == sign);
    let mut rows: Vec<Row> = with_sign(0).cloned().collect();
    for lower in with_sign(1) {
        for upper in with_sign(-1) {
            budget.spend(matrix.columns)?;
            let (below, above) = (lower.coefficients[column], -upper.coefficients[column]);
            let mut row = lower.combined(above, upper, below)?;
            if let Shadow::Dark = kind {
                row.constant = negatable(row.constant.checked_sub((below - 1).checked_mul(above - 1)?)?)?;
            }
            rows.push(row);
        }
    }
    Some(Matrix { rows, columns: matrix.columns })
}

/// A solution outside the dark shadow lies in one of these bands, just above a lower bound.
fn splinters(matrix: &Matrix, column: usize) -> impl Iterator<Item = (&Row, i128)> {
    let steepest = matrix.column(column).map(|value| -value).max().unwrap_or(1).max(1);
    let lower_bounds = matrix.rows.iter().filter(move |row| row.coefficients[column] > 0);
    lower_bounds.map(move |row| {
        let slope = row.coefficients[column];
        (row, slope - 1 - num_integer::div_ceil(slope, steepest))
    })
}

fn splinter_count(matrix: &Matrix, column: usize) -> i128 {
    splinters(matrix, column).fold(0, |count: i128, (_, width)| count.saturating_add(width + 1))
}

/// Decides a system from which no variable can be eliminated both exactly and cheaply.
fn split(matrix: Matrix, column: usize, narrowest: Option<Band>, budget: &mut Budget) -> Option<bool> {
    let bands = match narrowest {
        // Splitting on a residue gives equalities, and none of the many rows that shadows have.
        Some(band) if band.width < NARROW => {
            if simplex::is_infeasible(matrix.clone(), budget) == Some(true) {
                return Some(true);
            }
            vec![band]
        }
        _ if is_infeasible(shadow(&matrix, column, Shadow::Real, budget)?, budget)? => return Some(true),
        _ if !is_infeasible(shadow(&matrix, column, Shadow::Dark, budget)?, budget)? => return Some(false),
        Some(band) if band.width < splinter_count(&matrix, column) => vec![band],
        _ => splinters(&matrix, column).map(|(row, width)| Band { row: row.clone(), width }).collect(),
    };
    for Band { row, width } in bands {
        for value in 0..=width {
            let pinned = Row { constant: negatable(row.constant.checked_sub(value)?)?, ..row.clone() };
            let mut case = matrix.clone();
            case.rows.extend([pinned.negated(), pinned]);
            if !is_infeasible(case, budget)? {
                return Some(false);
            }
        }
    }
    Some(true)
}
