//! Contractions over labelled axes, as transposes and batched matrix products.

use super::prelude::*;

pub fn diagonal_of(x: Tensor<'_>, row: usize, column: usize, offset: Expr) -> Result<Tensor<'_>> {
    ensure!(row != column, "a diagonal needs two different axes");
    let (top, left) = ((-&offset).maximum(0), offset.maximum(0));
    let steps = x.emit.iota((x.size(row) - &top).minimum(x.size(column) - &left).maximum(0))?;
    let others = x.all_axes().into_iter().filter(|&axis| axis != row && axis != column);
    let planes = x.permute(&[row, column].into_iter().chain(others).collect::<Vec<_>>())?;
    planes.gather(&[steps + top, steps + left], false)?.move_axis(0, x.rank() - 2)
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Label {
    /// An axis under `...`, counted from the last one, which is -1.
    Unnamed(isize),
    Letter(char),
}

#[derive(Clone)]
struct Term<'e> {
    tensor: Tensor<'e>,
    labels: Vec<Label>,
}

impl<'e> Term<'e> {
    fn axis(&self, label: Label) -> Option<usize> {
        self.labels.iter().position(|&own| own == label)
    }

    fn sizes(&self, labels: &[Label]) -> Vec<Expr> {
        labels.iter().filter_map(|&label| self.axis(label)).map(|axis| self.tensor.size(axis)).collect()
    }

    fn arranged(&self, labels: &[Label]) -> Result<Tensor<'e>> {
        self.tensor.permute(&labels.iter().filter_map(|&label| self.axis(label)).collect::<Vec<_>>())
    }

    /// A label that occurs twice means the diagonal.
    fn without_repeats(mut self) -> Result<Self> {
        let repeat = |term: &Self| {
            let mut axes = term.labels.iter().enumerate();
            axes.find_map(|(second, &label)| {
                term.axis(label).filter(|&first| first < second).map(|first| (first, second))
            })
        };
        while let Some((first, second)) = repeat(&self) {
            let x = self.tensor;
            x.emit.assert(&x.size(first).equals(x.size(second)), "axes with one label must have one size")?;
            self.tensor = diagonal_of(x, first, second, Expr::int(0))?;
            self.labels.remove(second);
            let label = self.labels.remove(first);
            self.labels.push(label);
        }
        Ok(self)
    }

    fn summed_to(self, is_kept: impl Fn(Label) -> bool) -> Result<Self> {
        let axes: Vec<_> = (0..self.labels.len()).filter(|&axis| !is_kept(self.labels[axis])).collect();
        let labels = self.labels.into_iter().filter(|&label| is_kept(label)).collect();
        Ok(Self { tensor: self.tensor.sum(&axes)?, labels })
    }

    /// The product of two terms, summed over the labels that are not needed later.
    fn times(self, other: Self, is_needed: impl Fn(Label) -> bool) -> Result<Self> {
        let a = self.summed_to(|label| is_needed(label) || other.axis(label).is_some())?;
        let b = other.summed_to(|label| is_needed(label) || a.axis(label).is_some())?;
        let (shared, rows): (Vec<Label>, Vec<Label>) = a.labels.iter().partition(|&&label| b.axis(label).is_some());
        let (batch, summed): (Vec<Label>, Vec<Label>) = shared.iter().partition(|&&label| is_needed(label));
        let columns: Vec<_> = b.labels.iter().copied().filter(|label| !shared.contains(label)).collect();

        let emit = a.tensor.emit;
        let batch_sizes = emit.common_shape(&a.sizes(&batch), &b.sizes(&batch))?;
        let summed_sizes = emit.common_shape(&a.sizes(&summed), &b.sizes(&summed))?;
        let (row_sizes, column_sizes) = (a.sizes(&rows), b.sizes(&columns));
        let matrices = |term: &Term<'e>, labels: [&[Label]; 2], [down, across]: [&[Expr]; 2]| {
            let full = term.arranged(&[&batch, labels[0], labels[1]].concat())?;
            let full = full.expand(&[&batch_sizes, down, across].concat())?;
            full.reshape_axes(batch.len()..full.rank(), &[Expr::product(down), Expr::product(across)])
        };
        let left = matrices(&a, [&rows, &summed], [&row_sizes, &summed_sizes])?;
        let right = matrices(&b, [&summed, &columns], [&summed_sizes, &column_sizes])?;
        let product = if summed.is_empty() { left * right } else { left.matmul(right)? };
        let tensor = product.reshape(&[batch_sizes, row_sizes, column_sizes].concat())?;
        Ok(Self { tensor, labels: [batch, rows, columns].concat() })
    }
}

/// The labels of one operand, with `...` standing for as many axes as `unnamed` says, given the number of letters.
fn parse_labels(text: &str, unnamed: impl FnOnce(usize) -> usize) -> Result<Vec<Label>> {
    let letters = |text: &str| {
        ensure!(text.chars().all(|letter| letter.is_ascii_alphabetic()), "`{text}` is not a list of axis labels");
        Ok(text.chars().map(Label::Letter).collect::<Vec<_>>())
    };
    let Some((before, after)) = text.split_once("...") else { return letters(text) };
    let middle = -(unnamed(before.len() + after.len()) as isize)..0;
    Ok([letters(before)?, middle.map(Label::Unnamed).collect(), letters(after)?].concat())
}

pub fn evaluate<'e>(equation: &str, operands: &[Tensor<'e>]) -> Result<Tensor<'e>> {
    let equation: String = equation.split_whitespace().collect();
    let (inputs, output) = equation.split_once("->").map_or((&*equation, None), |(ins, out)| (ins, Some(out)));
    ensure!(inputs.split(',').count() == operands.len(), "the equation does not have {} operands", operands.len());
    let element = result_type(&operands.iter().map(|&operand| operand.into()).collect::<Vec<_>>());
    let mut terms = Vec::new();
    for (text, operand) in inputs.split(',').zip(operands) {
        let labels = parse_labels(text, |named| operand.rank().saturating_sub(named))?;
        ensure!(labels.len() == operand.rank(), "`{text}` does not label the axes of {}", operand.ty());
        terms.push(Term { tensor: operand.cast(element), labels });
    }

    let mut all: Vec<_> = terms.iter().flat_map(|term| term.labels.clone()).collect();
    all.sort_unstable();
    let runs = || all.chunk_by(|a, b| a == b);
    let is_unnamed = |run: &[Label]| matches!(run[0], Label::Unnamed(_));
    let output = match output {
        Some(text) => parse_labels(text, |_| runs().filter(|run| is_unnamed(run)).count())?,
        None => runs().filter(|run| is_unnamed(run) || run.len() == 1).map(|run| run[0]).collect(),
    };
    ensure!(output.iter().all(|label| all.contains(label)), "the result has a label that no operand has");

    let terms = terms.into_iter().map(Term::without_repeats).collect::<Result<Vec<_>>>()?;
    let mut product = terms[0].clone();
    for (position, term) in terms.iter().enumerate().skip(1) {
        let is_needed =
            |label| output.contains(&label) || terms[position + 1..].iter().any(|later| later.axis(label).is_some());
        product = product.times(term.clone(), is_needed)?;
    }
    product.summed_to(|label| output.contains(&label))?.arranged(&output)
}

pub fn tensordot<'e>(a: Tensor<'e>, b: Tensor<'e>, a_axes: &[usize], b_axes: &[usize]) -> Result<Tensor<'e>> {
    ensure!(a_axes.len() == b_axes.len(), "both tensors must give as many axes to sum over");
    let label = |number: usize| Label::Unnamed(number as isize);
    let partner = |axis| b_axes.iter().position(|&summed| summed == axis).map(|pair| a_axes[pair]);
    let left = Term { tensor: a, labels: (0..a.rank()).map(label).collect() };
    let right =
        Term { tensor: b, labels: (0..b.rank()).map(|axis| label(partner(axis).unwrap_or(a.rank() + axis))).collect() };
    Ok(left.times(right, |own| a_axes.iter().all(|&axis| label(axis) != own))?.tensor)
}
