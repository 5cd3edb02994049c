//! Writes a normal form as an expression. Gives `None` where a number does not fit in 64 bits.

use num_integer::Integer;

use super::atom::Kind;
use super::{Atom, Normal};
use crate::algebra::Monomial;
use crate::{BinaryOp, Expr};

pub(super) fn render(normal: &Normal) -> Option<Expr> {
    if let Some(value) = normal.as_constant() {
        return int(value);
    }
    let mut terms: Vec<_> = normal.terms().iter().collect();
    // `b - a` reads better than `-a + b`.
    if let Some(positive) = terms.iter().position(|(_, coefficient)| *coefficient > 0) {
        terms[..=positive].rotate_right(1);
    }
    let (first, others) = terms.split_first()?;
    let mut sum = term(&first.0, first.1)?;
    for (monomial, coefficient) in others {
        let op = if *coefficient < 0 { BinaryOp::Sub } else { BinaryOp::Add };
        sum = Expr::binary(op, sum, term(monomial, coefficient.abs())?);
    }
    Some(sum)
}

fn int(value: i128) -> Option<Expr> {
    value.try_into().ok().map(Expr::int)
}

fn term(monomial: &Monomial<Atom>, mut coefficient: i128) -> Option<Expr> {
    let mut factors = Vec::new();
    for atom in monomial.factors() {
        factors.push(factor(atom, &mut coefficient)?);
    }
    match factors.first_mut() {
        Some(first) if coefficient == -1 => *first = -&*first,
        _ => factors.insert(0, int(coefficient)?),
    }
    Some(Expr::product(&factors))
}

/// Writes `atom`, times as much of `coefficient` as saves dividing a dim by its `mul`.
fn factor(atom: &Atom, coefficient: &mut i128) -> Option<Expr> {
    let (op, left, right) = match atom.kind() {
        Kind::Dim { name, mul } => {
            let taken = coefficient.gcd(mul);
            *coefficient /= taken;
            return Some(Expr::dim(name).floor_div(int(mul / taken)?));
        }
        Kind::Apply(op, left, right) => (*op, left, right),
    };
    let wanted = clearing_scale(left).max(clearing_scale(right));
    let scale = match op {
        BinaryOp::FloorDiv if right.bounds().is_at_least(1) => wanted,
        BinaryOp::Mod if right.bounds().is_at_least(1) => {
            let taken = coefficient.gcd(&wanted);
            *coefficient /= taken;
            taken
        }
        _ => 1,
    };
    Some(Expr::binary(op, render(&left.scaled(scale)?)?, render(&right.scaled(scale)?)?))
}

/// The least factor that turns each linear term into a whole multiple of its dim.
fn clearing_scale(normal: &Normal) -> i128 {
    let scales = normal.linear_terms().filter_map(|(atom, coefficient)| match atom.kind() {
        Kind::Dim { mul, .. } => Some(mul / mul.gcd(&coefficient)),
        Kind::Apply(..) => None,
    });
    scales.fold(1, |all: i128, scale| Some(all.lcm(&scale)).filter(|&lcm| lcm < 1 << 31).unwrap_or(all))
}
