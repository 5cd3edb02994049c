//! Factorisations and triangular systems, on batches of f64 matrices.

use super::definition::prelude::*;
use super::{CholeskyOp, LuOp, OrthogonalizeOp, QrOp, SingularValuesOp, SubstituteOp};
use crate::reference::matrix_sizes;

named_operands!(SubstituteOperands { system, right });

/// The columns of `dyn.lu` that come before the factors: each row's number in the input, and each step's pivot.
pub const LU_NOTES: i64 = 2;
/// Rotations converge quadratically, so no ordinary matrix takes this many sweeps over its pairs of rows.
pub const MOST_SWEEPS: i64 = 60;
/// Rows count as orthogonal at this cosine. One that is this share of its matrix's norm is a rounding error, and is left alone.
pub const NEGLIGIBLE: f64 = 1e-15;

const FLAGS: Flags = Flags { role: Role::Anchor { has_epilogue: true }, operands: 1..=1, rereads: false };

type Matrix = Vec<Vec<f64>>;

fn rule(operands: &[TensorType], annotation: &str) -> Result<Rule> {
    let element = common_element(operands)?;
    ensure!(element == Element::F64, "works on f64, not {element}");
    Ok(Rule::new(element, annotation))
}

fn matrix(batch: &Array, number: usize) -> Matrix {
    let [rows, columns] = matrix_sizes(batch);
    let row = |row| (0..columns).map(|column| batch.f64_at((number * rows + row) * columns + column)).collect();
    (0..rows).map(row).collect()
}

/// `compute` gives the result's matrix with a number.
fn each_matrix(result: Blank, compute: impl Fn(usize) -> Matrix) -> Result<Array> {
    result.fill(|output| {
        let count = output.shape[..output.shape.len() - 2].iter().product();
        (0..count).flat_map(compute).flatten().for_each(|number| output.push(Number::Float(number)));
    })
}

/// From a column on, takes a multiple of an earlier row from a later one.
fn subtract_row(matrix: &mut Matrix, [earlier, later]: [usize; 2], weight: f64, first_column: usize) {
    let (above, below) = matrix.split_at_mut(later);
    below[0].iter_mut().zip(&above[earlier]).skip(first_column).for_each(|(own, other)| *own -= weight * other);
}

/// Each element takes a share of a matrix's height in steps.
fn cost(result: &TensorType, share: i64) -> Cost {
    Cost::MultiplyAdds([&result.shape[..], &[result.shape[result.shape.len() - 2].ceil_div(share)]].concat())
}

impl Stored for LuOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for LuOp {
    fn flags() -> Flags {
        FLAGS
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        rule(operands, &format!("* m^ n^ -> * m^ {{n + {LU_NOTES}}}"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let [height, width] = matrix_sizes(&operands[0]);
        each_matrix(result, |number| {
            let (mut rows, mut order) = (matrix(&operands[0], number), (0..height).collect::<Vec<_>>());
            let mut pivots = vec![0; height];
            for step in 0..height.min(width) {
                // As integers, the sizes keep their order, and NaN is the greatest.
                let greatest = (step..height).rev().max_by_key(|&row| rows[row][step].abs().to_bits());
                pivots[step] = greatest.unwrap_or(step);
                rows.swap(step, pivots[step]);
                order.swap(step, pivots[step]);
                let divisor = if rows[step][step] == 0.0 { 1.0 } else { rows[step][step] };
                for row in step + 1..height {
                    let weight = rows[row][step] / divisor;
                    rows[row][step] = weight;
                    subtract_row(&mut rows, [step, row], weight, step + 1);
                }
            }
            (0..height).map(|row| [&[order[row] as f64, pivots[row] as f64], &rows[row][..]].concat()).collect()
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        cost(result, 3)
    }
}

impl Stored for QrOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for QrOp {
    fn flags() -> Flags {
        FLAGS
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        rule(operands, "* m^ n^ -> * {m + 1} n^")
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let [height, width] = matrix_sizes(&operands[0]);
        each_matrix(result, |number| {
            let mut rows = matrix(&operands[0], number);
            let factors = (0..width).map(|step| if step < height { reflect(&mut rows[step..], step) } else { 0.0 });
            let factors = factors.collect();
            rows.push(factors);
            rows
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::MultiplyAdds([&result.shape[..], &result.shape[result.shape.len() - 1..]].concat())
    }
}

/// Clears a column below the first of these rows, and leaves the reflection's vector there. Gives its factor.
fn reflect(rows: &mut [Vec<f64>], step: usize) -> f64 {
    let (top, below) = rows.split_first_mut().expect("a step has its row");
    let (head, rest) = (top[step], below.iter().map(|row| row[step] * row[step]).sum::<f64>());
    if rest == 0.0 {
        return 0.0;
    }
    top[step] = -(head * head + rest).sqrt().copysign(head);
    below.iter_mut().for_each(|row| row[step] /= head - top[step]);
    let factor = (top[step] - head) / top[step];
    for column in step + 1..top.len() {
        let share = factor * (top[column] + below.iter().map(|row| row[step] * row[column]).sum::<f64>());
        top[column] -= share;
        below.iter_mut().for_each(|row| row[column] -= share * row[step]);
    }
    factor
}

impl Stored for CholeskyOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for CholeskyOp {
    fn flags() -> Flags {
        FLAGS
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        rule(operands, "* n^ n^ -> * n^ n^")
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        each_matrix(result, |number| {
            let mut rows = matrix(&operands[0], number);
            for row in 0..rows.len() {
                for earlier in 0..row {
                    let weight = rows[earlier][row];
                    subtract_row(&mut rows, [earlier, row], weight, row);
                }
                let root = rows[row][row].sqrt();
                rows[row].iter_mut().for_each(|number| *number /= root);
                rows[row][..row].fill(0.0);
            }
            rows
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        cost(result, 6)
    }
}

impl Stored for SubstituteOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { unit: op.has("unit") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.flag("unit", self.unit);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for SubstituteOp {
    fn flags() -> Flags {
        Flags { operands: 2..=2, ..FLAGS }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        rule(operands, "* n^ n^, * n^ c -> * n^ c")
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let SubstituteOperands { system, right } = SubstituteOperands::of(operands);
        each_matrix(result, |number| {
            let mut rows = matrix(right, number);
            for (row, weights) in matrix(system, number).into_iter().enumerate() {
                (0..row).for_each(|earlier| subtract_row(&mut rows, [earlier, row], weights[earlier], 0));
                if !self.unit {
                    rows[row].iter_mut().for_each(|number| *number /= weights[row]);
                }
            }
            rows
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        cost(result, 2)
    }
}

impl Stored for OrthogonalizeOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { followers: op.has("followers") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.flag("followers", self.followers);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for OrthogonalizeOp {
    fn flags() -> Flags {
        FLAGS
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let rule = rule(operands, "* m^ n^ -> * m^ n^")?;
        Ok(match operands[0].shape.last_chunk().filter(|_| self.followers) {
            Some([height, width]) => rule.needs(width.at_least(height), "needs a column of followers for each row"),
            None => rule,
        })
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let [height, width] = matrix_sizes(&operands[0]);
        let counted = if self.followers { width - height } else { width };
        each_matrix(result, |number| orthogonal(matrix(&operands[0], number), counted))
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        const USUAL_STEPS: i64 = 32;
        Cost::MultiplyAdds([cost(result, 1).factors().unwrap_or_default(), &[USUAL_STEPS.into()]].concat())
    }
}

impl Stored for SingularValuesOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for SingularValuesOp {
    fn flags() -> Flags {
        FLAGS
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        rule(operands, "* m^ n^ -> * 1 {min(m, n)}")
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let [height, width] = matrix_sizes(&operands[0]);
        each_matrix(result, |number| {
            let rows = matrix(&operands[0], number);
            if !rows.iter().flatten().all(|number| number.is_finite()) {
                return vec![vec![f64::NAN; height.min(width)]];
            }
            let mut lengths: Vec<_> = orthogonal(rows, width).iter().map(|row| dot(row, row, width).sqrt()).collect();
            lengths.sort_by(|a, b| b.total_cmp(a));
            lengths.truncate(width);
            vec![lengths]
        })
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        Cost::MultiplyAdds([&operands[0].shape[..], &result.shape[result.shape.len() - 1..], &[2.into()]].concat())
    }
}

/// Only the first `counted` columns count in a row's length.
fn orthogonal(mut rows: Matrix, counted: usize) -> Matrix {
    let noise = rows.iter().map(|row| dot(row, row, counted)).sum::<f64>() * NEGLIGIBLE * NEGLIGIBLE;
    let height = rows.len();
    let pairs = || (0..height).flat_map(|later| (0..later).map(move |earlier| [earlier, later]));
    for _ in 0..MOST_SWEEPS {
        if pairs().filter(|&pair| rotate(&mut rows, pair, counted, noise)).count() == 0 {
            break;
        }
    }
    rows
}

fn dot(a: &[f64], b: &[f64], count: usize) -> f64 {
    a.iter().zip(b).take(count).map(|(a, b)| a * b).sum()
}

/// Tells whether the rows needed it.
fn rotate(matrix: &mut Matrix, [earlier, later]: [usize; 2], counted: usize, noise: f64) -> bool {
    let (above, below) = matrix.split_at_mut(later);
    let (a, b) = (&mut above[earlier], &mut below[0]);
    let (own, other, shared) = (dot(a, a, counted), dot(b, b, counted), dot(a, b, counted));
    let is_needed = shared.abs() > (own * other).sqrt() * NEGLIGIBLE && own.min(other) > noise;
    if is_needed {
        let (sine, cosine) = ((2.0 * shared / (other - own)).atan() / 2.0).sin_cos();
        for (a, b) in a.iter_mut().zip(b) {
            (*a, *b) = (cosine * *a - sine * *b, sine * *a + cosine * *b);
        }
    }
    is_needed
}
