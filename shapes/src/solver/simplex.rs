//! Feasibility over the rationals. Unlike elimination it adds no rows, so it suits large systems.

use super::Budget;
use super::matrix::Matrix;

/// `None` if the budget runs out or a number overflows.
pub(super) fn is_infeasible(mut matrix: Matrix, budget: &mut Budget) -> Option<bool> {
    budget.spend(matrix.area())?;
    matrix.drop_one_sided();
    // Each row is a slack variable that must not be negative. Names order them for Bland's rule.
    let mut row_names: Vec<usize> = (0..matrix.rows.len()).collect();
    let mut column_names = vec![usize::MAX; matrix.columns];

    // The variables are free, so each is traded for a slack and then forgotten.
    for (column, name) in column_names.iter_mut().enumerate() {
        let weight = |row: usize| matrix.rows[row].coefficients.iter().filter(|value| **value != 0).count();
        let users = (0..matrix.rows.len()).filter(|&row| matrix.rows[row].coefficients[column] != 0);
        let Some(row) = users.min_by_key(|&row| weight(row)) else { continue };
        pivot(&mut matrix, row, column, budget)?;
        matrix.rows.remove(row);
        *name = row_names.remove(row);
    }

    loop {
        let violated = (0..matrix.rows.len()).filter(|&row| matrix.rows[row].constant < 0);
        let Some(row) = violated.min_by_key(|&row| row_names[row]) else { return Some(false) };
        let helpful = (0..matrix.columns).filter(|&column| matrix.rows[row].coefficients[column] > 0);
        let Some(column) = helpful.min_by_key(|&column| column_names[column]) else { return Some(true) };
        pivot(&mut matrix, row, column, budget)?;
        std::mem::swap(&mut row_names[row], &mut column_names[column]);
    }
}

/// Swaps the row's variable with the column's. Only a slack's sign matters, so rows are scaled freely.
fn pivot(matrix: &mut Matrix, row: usize, column: usize, budget: &mut Budget) -> Option<()> {
    let coefficient = matrix.rows[row].coefficients[column];
    // |coefficient| times the column's variable, in terms of the row's slack and the other columns.
    let mut solved = if coefficient > 0 { matrix.rows[row].negated() } else { matrix.rows[row].clone() };
    solved.coefficients[column] = coefficient.signum();
    for (index, other) in matrix.rows.iter_mut().enumerate() {
        let uses = other.coefficients[column];
        if uses != 0 && index != row {
            budget.spend(matrix.columns)?;
            other.coefficients[column] = 0;
            *other = other.combined(coefficient.abs(), &solved, uses)?;
            other.divide(other.gcd_with(other.constant));
        }
    }
    matrix.rows[row] = solved;
    budget.spend(matrix.rows.len())
}
