//! Reads attention backwards from its second matrix product.
//!
//! Between the two products, each op is elementwise or works on rows, so reshapes that keep the rows do not matter.

use std::collections::HashSet;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Guard, Kind, MapFn, ProductOperands};
use dynopt_shapes::{Expr, Facts};

use super::masks::{Mask, can_merge};
use crate::matching::BuiltInPatterns;
use crate::patterns::{operands_of, reshape_input, same_count, uniform_number};

static PARTS: BuiltInPatterns = BuiltInPatterns::new(include_str!("patterns.mlir"));

/// The most scalings and masks between the first product and the softmax.
const MOST_STEPS: usize = 6;
/// Moving a factor outside this range could change where the scores overflow.
const USUAL_FACTORS: std::ops::RangeInclusive<f64> = 1e-6..=1e6;

pub(super) struct Pattern<'c> {
    pub query: Value<'c>,
    pub transposed_key: Value<'c>,
    /// The shape of the scores, with batch and heads apart if the program has them so.
    pub shape: Vec<Expr>,
    pub scale: f64,
    /// In the order in which they apply.
    pub masks: Vec<Mask<'c>>,
    pub guard: Guard,
}

impl<'c> Pattern<'c> {
    pub fn ending_in(product: Op<'c>, facts: &Facts) -> Option<Self> {
        let weights = ProductOperands::of(product.operands()).lhs;
        let mut shape = weights.shape();
        let mut reader = Reader { facts, keys: shape.last()?.clone(), inner: Vec::new() };
        let shares = reader.enter(weights);
        let (shares, guard, guarded_scores) = match operands_of::<3>(MapFn::Select, shares) {
            Some(operands) if let Some(shares) = reader.nan_guard(operands) => (shares, Guard::All, None),
            Some(_) => reader.guard(shares).map(|(shares, scores)| (shares, Guard::Hidden, Some(scores)))?,
            None => (shares, Guard::None, None),
        };
        // Most products follow no division, and then the patterns need not even be parsed.
        operands_of::<2>(MapFn::Div, shares)?;
        let [scores] = reader
            .part("softmax", shares)
            .filter(|&[scores]| guarded_scores.is_none_or(|guarded| guarded == scores))?;
        let (first_product, scale, masks) = reader.scores(scores, 1.0, MOST_STEPS)?;

        let batch_rank = shape.len() - 2;
        let has_same_matrices = |other: &[Expr]| {
            other.split_last_chunk::<2>().is_some_and(|(batch, matrix)| {
                matrix[..] == shape[batch_rank..] && same_count(batch, &shape[..batch_rank], facts)
            })
        };
        if !has_same_matrices(&first_product.result().shape()) || !reader.is_private(product) || !can_merge(&masks) {
            return None;
        }
        let shapes = reader.inner.iter().map(|value| value.shape());
        shape = shapes.filter(|other| has_same_matrices(other)).max_by_key(Vec::len)?;
        let ProductOperands { lhs: query, rhs: transposed_key } = ProductOperands::of(first_product.operands());
        Some(Self { query, transposed_key, shape, scale, masks, guard })
    }
}

/// The other operand of a product or a quotient with a positive constant, and the factor.
pub(super) fn as_scaled(value: Value<'_>) -> Option<(Value<'_>, f64)> {
    let scaled = if let Some([input, divisor]) = operands_of(MapFn::Div, value) {
        (input, 1.0 / uniform_number(divisor)?)
    } else {
        let [a, b] = operands_of(MapFn::Mul, value)?;
        [(a, b), (b, a)].into_iter().find_map(|(input, factor)| Some((input, uniform_number(factor)?)))?
    };
    USUAL_FACTORS.contains(&scaled.1).then_some(scaled)
}

struct Reader<'c, 'f> {
    facts: &'f Facts,
    /// The length of a row of the scores.
    keys: Expr,
    /// The values that `dyn.attention` does not give.
    inner: Vec<Value<'c>>,
}

impl<'c> Reader<'c, '_> {
    /// Notes a value as inner, and returns what it is a reshape of, or else itself.
    fn enter(&mut self, value: Value<'c>) -> Value<'c> {
        let source = reshape_input(value).unwrap_or(value);
        self.inner.extend([value, source]);
        source
    }

    fn is_private(&self, product: Op<'c>) -> bool {
        let ops: HashSet<_> = self.inner.iter().filter_map(|value| value.producer()).chain([product]).collect();
        let is_used_within = |value: &Value<'c>| value.users().iter().all(|user| ops.contains(user));
        ops.iter().all(|op| op.block() == product.block()) && self.inner.iter().all(is_used_within)
    }

    /// The inputs of one of the `PARTS`, if it ends in this value and works on the rows of the scores.
    fn part<const N: usize>(&mut self, name: &str, value: Value<'c>) -> Option<[Value<'c>; N]> {
        let found = PARTS
            .match_at(name, value, self.facts)
            .filter(|found| self.facts.equal(&found.dims()["keys"], &self.keys))?;
        self.inner.extend(found.ops.iter().map(|op| op.result()).filter(|&inner| uniform_number(inner).is_none()));
        let inputs: [Value<'c>; N] = found.inputs.try_into().ok()?;
        self.inner.extend(inputs.iter().filter(|&&input| uniform_number(input).is_none()));
        Some(inputs)
    }

    /// Looks behind a `not`, and flips `is_negated` if there is one.
    fn behind_not(&mut self, value: Value<'c>, is_negated: &mut bool) -> Value<'c> {
        let Some([input]) = operands_of(MapFn::Not, value) else { return value };
        *is_negated = !*is_negated;
        self.enter(input)
    }

    /// For the operands of a select that zeroes each NaN: what it gives elsewhere.
    fn nan_guard(&mut self, [test, zero, shares]: [Value<'c>; 3]) -> Option<Value<'c>> {
        let is_guard = operands_of(MapFn::Ne, test)? == [shares; 2] && uniform_number(zero) == Some(0.0);
        is_guard.then(|| {
            self.inner.push(test);
            self.enter(shares)
        })
    }

    /// For a select that zeroes the rows whose scores are all -inf: what it gives elsewhere, and the scores.
    fn guard(&mut self, select: Value<'c>) -> Option<(Value<'c>, Value<'c>)> {
        let [row_test, chosen, other] = self.part("along_rows", select)?;
        // `is_negated` says whether the value in hand is false, rather than true, where the row is zeroed.
        let (shares, mut is_negated) = match (uniform_number(chosen), uniform_number(other)) {
            (Some(0.0), _) => (other, false),
            (_, Some(0.0)) => (chosen, true),
            _ => return None,
        };
        let row_test = self.behind_not(row_test, &mut is_negated);
        let [test] = self.part(if is_negated { "any" } else { "all" }, row_test)?;
        let test = self.behind_not(test, &mut is_negated);
        let [scores, limit] = operands_of(if is_negated { MapFn::Ne } else { MapFn::Eq }, test)?;
        (uniform_number(limit) == Some(f64::NEG_INFINITY)).then(|| (self.enter(shares), self.enter(scores)))
    }

    /// The product behind the scores, its scale and the masks. What follows `value` multiplies it by `scale`.
    fn scores(&mut self, value: Value<'c>, scale: f64, steps_left: usize) -> Option<(Op<'c>, f64, Vec<Mask<'c>>)> {
        let (kind, operands) = value.definition()?;
        let hiding = |condition, fill, when| Some(Mask::Fill { condition, when, fill: uniform_number(fill)? * scale });
        let candidates = match (&kind, &operands[..]) {
            (Kind::Matmul, _) => return Some((value.producer()?, scale, Vec::new())),
            (Kind::Map(MapFn::Add), &[a, b]) => {
                vec![(a, scale, Some(Mask::Bias { bias: b, scale })), (b, scale, Some(Mask::Bias { bias: a, scale }))]
            }
            (Kind::Map(MapFn::Select), &[condition, chosen, other]) => match hiding(condition, other, false) {
                Some(mask) => vec![(chosen, scale, Some(mask))],
                None => vec![(other, scale, Some(hiding(condition, chosen, true)?))],
            },
            _ => as_scaled(value).map(|(input, factor)| vec![(input, scale * factor, None)])?,
        };
        let (noted, steps_left) = (self.inner.len(), steps_left.checked_sub(1)?);
        candidates.into_iter().find_map(|(input, scale, mask)| {
            self.inner.truncate(noted);
            let input = self.enter(input);
            let (product, scale, mut masks) = self.scores(input, scale, steps_left)?;
            masks.extend(mask);
            Some((product, scale, masks))
        })
    }
}
