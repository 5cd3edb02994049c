//! How an op may be split across ranks, which an annotation decides.

use std::collections::BTreeMap;

use dynopt_shapes::{Expr, Facts, Splittable};

use super::Kind;
use super::rule::{Axes, Rule, parsed_annotations};
use crate::{Result, TensorType};

pub(super) struct Splitting {
    annotation: String,
    kwargs: BTreeMap<String, Expr>,
    /// That of a last operand which the annotation has, and the op has not.
    further_shape: Option<Vec<Expr>>,
}

impl From<Rule> for Splitting {
    fn from(rule: Rule) -> Self {
        Self { annotation: rule.annotation, kwargs: rule.kwargs, further_shape: None }
    }
}

impl Kind {
    /// The names of the op's annotation that may be split.
    pub fn splittable(&self, operands: &[TensorType], facts: &Facts) -> Result<Vec<Splittable>> {
        let Splitting { annotation, kwargs, further_shape } = match (self.as_pure(), self) {
            (Some(op), _) => op.splitting(operands, facts)?,
            (None, Self::Custom(custom)) => {
                Splitting { annotation: custom.annotation.clone(), kwargs: custom.kwargs.clone(), further_shape: None }
            }
            (None, _) => return Ok(Vec::new()),
        };
        let shapes: Vec<_> = operands.iter().map(|ty| ty.shape.clone()).chain(further_shape).map(Some).collect();
        let is_sure_to_fit = |inference: dynopt_shapes::Inference| inference.conditions.is_empty();
        let annotations = parsed_annotations(&annotation)?;
        let fitting = annotations.iter().find(|each| each.infer(&shapes, &kwargs, facts).is_ok_and(is_sure_to_fit));
        let mut names = fitting.and_then(|each| each.splittable(&shapes, &kwargs, facts).ok()).unwrap_or_default();
        names.iter_mut().for_each(|name| name.inputs.truncate(operands.len()));
        Ok(names)
    }
}

/// The largest size that is found to divide both; 1 at worst.
pub fn common_factor(a: &Expr, b: &Expr, facts: &Facts) -> Expr {
    match (a.as_int(), b.as_int()) {
        (Some(a), Some(b)) => Expr::int(num_integer::gcd(a, b)),
        _ if a == b || facts.divides(a, b) => a.clone(),
        _ if facts.divides(b, a) => b.clone(),
        _ => Expr::int(1),
    }
}

/// A broadcast's annotation, as if a second operand gave the result's shape: `a0^ s1, s0 s1 -> s0 s1`. An axis that
/// may or may not be stretched is never split.
pub(super) fn broadcast_like(from: &[Expr], to: &[Expr]) -> Splitting {
    let mut result: Vec<_> = (0..to.len()).map(|axis| format!("s{axis}")).collect();
    let mut input = Vec::new();
    for (size, axis) in from.iter().zip(to.len() - from.len()..) {
        input.push(if *size == to[axis] { result[axis].clone() } else { format!("a{axis}^") });
        if *size != to[axis] && size.as_int() != Some(1) {
            result[axis] += "^";
        }
    }
    let annotation = format!("{}, {result} -> {result}", Axes(input).text(), result = Axes(result).text());
    Splitting { annotation, kwargs: BTreeMap::new(), further_shape: Some(to.to_vec()) }
}

/// A reshape's annotation in the fine form that inference has no need of. Where the axes before an input axis and
/// before a result axis hold as many elements, the two start with a common factor: `(f0 _0^) -> (f0 {_1}) {_2}`.
pub(super) fn factored_reshape(from: &[Expr], to: &[Expr], facts: &Facts) -> Splitting {
    let starts = |shape: &[Expr]| -> Vec<(usize, Expr)> {
        let axes = (0..shape.len()).filter(|&axis| shape[axis].as_int() != Some(1));
        axes.map(|axis| (axis, facts.simplify(&Expr::product(&shape[..axis])))).collect()
    };
    let sizes: Vec<_> = from.iter().chain(to).collect();
    let mut kwargs: BTreeMap<_, _> =
        sizes.iter().enumerate().map(|(n, &size)| (format!("_{n}"), size.clone())).collect();
    let mut atoms: Vec<_> =
        (0..sizes.len()).map(|n| if n < from.len() { format!("_{n}^") } else { format!("{{_{n}}}") }).collect();
    let mut result_starts = starts(to);
    for (axis, before) in starts(from) {
        let Some(found) = result_starts.iter().position(|(_, other)| *other == before) else { continue };
        let pair = [axis, from.len() + result_starts.remove(found).0];
        let factor = common_factor(sizes[pair[0]], sizes[pair[1]], facts);
        let [Some(first), Some(second)] = pair.map(|n| facts.exact_div(sizes[n], &factor)) else { continue };
        for (n, rest) in pair.into_iter().zip([first, second]) {
            atoms[n] = format!("(f{axis} {})", atoms[n]);
            kwargs.insert(format!("_{n}"), rest);
        }
        kwargs.insert(format!("f{axis}"), factor);
    }
    let result = Axes(atoms.split_off(from.len()));
    Splitting { annotation: format!("{} -> {}", Axes(atoms).text(), result.text()), kwargs, further_shape: None }
}
