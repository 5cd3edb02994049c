//! Recognises layer and RMS norms, whether the importer has decomposed them or the model has written them out.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, MapFn, Result, rewrite};
use dynopt_shapes::Facts;

use crate::matching::{BuiltInPatterns, Match};
use crate::patterns::{operands_of, uniform_number};
use crate::{PassContext, remove_dead_code};

static NORMS: BuiltInPatterns = BuiltInPatterns::new(include_str!("patterns.mlir"));

/// With such an epsilon, the reciprocal of a finite deviation is a normal number.
const USUAL_EPSILONS: std::ops::RangeInclusive<f64> = 1e-30..=1.0;

const DIVIDING_FORMS: [&str; 2] = ["epsilon_inside", "epsilon_outside"];

/// The first of these patterns that ends in a value, and has the same rows as another part of the norm.
fn part<'c>(forms: &[&str], value: Value<'c>, other: &Match<'_, 'c>, facts: &Facts) -> Option<Match<'static, 'c>> {
    forms.iter().find_map(|form| NORMS.match_at(form, value, facts).filter(|part| part.dims() == other.dims()))
}

/// A scaling in this form, and the spread by which it scales.
fn scaled<'c>(form: &str, value: Value<'c>, facts: &Facts) -> Option<[Match<'static, 'c>; 2]> {
    let mut scaling = NORMS.match_at(form, value, facts)?;
    let spreads = if form == "epsilon_outside" { ["root_mean_square", "std"] } else { ["mean_square", "var"] };
    // The scaling only adds the two, so it cannot tell which is which.
    let terms = [scaling.values["spread"], scaling.values["epsilon"]];
    let (spread, epsilon) =
        (0..2).find_map(|one| Some((part(&spreads, terms[one], &scaling, facts)?, terms[1 - one])))?;
    scaling.values.insert("epsilon", epsilon);
    Some([scaling, spread])
}

/// A value as it was before any cast.
fn uncast(value: Value<'_>) -> Value<'_> {
    match value.definition() {
        Some((Kind::Cast(_), input)) => uncast(input[0]),
        _ => value,
    }
}

/// The ops that subtract each row's mean, if that is what gives `centred`.
fn centring<'c>(centred: Value<'c>, spread: &Match<'_, 'c>, facts: &Facts) -> Option<Vec<Op<'c>>> {
    let subtraction = part(&["centred"], centred, spread, facts)?;
    let mean = part(&["mean", "wide_mean", "corrected_mean"], subtraction.values["mean"], spread, facts)?;
    let (x, summed) = (subtraction.values["x"], mean.values["x"]);
    let widening = summed.producer().filter(|_| summed != x);
    (uncast(x) == uncast(summed)).then(|| [Vec::from_iter(widening), mean.ops, subtraction.ops].concat())
}

/// The name and the ops of the norm that ends in this value, without its gain and bias.
pub fn norm_ending_in<'c>(value: Value<'c>, facts: &Facts) -> Option<(&'static str, Vec<Op<'c>>)> {
    let mut forms = DIVIDING_FORMS.into_iter().chain(["reciprocal_root"]);
    let [scaling, spread] = forms.find_map(|form| scaled(form, value, facts))?;
    // The gain may come before the scaling.
    let (x, numerator) = (spread.values["x"], scaling.values["numerator"]);
    if numerator != x && !operands_of::<2>(MapFn::Mul, numerator)?.contains(&x) {
        return None;
    }
    Some(match centring(x, &spread, facts) {
        Some(first) => ("layer_norm", [first, spread.ops, scaling.ops].concat()),
        None => ("rms_norm", [spread.ops, scaling.ops].concat()),
    })
}

/// Gives a norm that divides each element one reciprocal for each row instead, which rounds once more.
pub fn match_norms(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let changed = rewrite(function, &mut |builder, op| {
        // A half float would lose too much in the reciprocal.
        if op.kind() != Some(Kind::Map(MapFn::Div)) || op.result().element().is_half() {
            return Ok(None);
        }
        let norm = DIVIDING_FORMS.into_iter().find_map(|form| scaled(form, op.result(), builder.facts()));
        norm.map_or(Ok(None), |[scaling, _]| multiply_instead(builder, &scaling))
    })?;
    if changed { remove_dead_code(function, context) } else { Ok(()) }
}

fn multiply_instead<'c>(builder: &mut Builder<'c>, norm: &Match<'_, 'c>) -> Result<Option<Value<'c>>> {
    let is_usual = uniform_number(norm.values["epsilon"]).is_some_and(|epsilon| USUAL_EPSILONS.contains(&epsilon));
    let Some((broadcast @ Kind::Broadcast(_), column)) = norm.values["divisor"].definition().filter(|_| is_usual)
    else {
        return Ok(None);
    };
    let (column, result) = (column[0], norm.values["result"]);
    let one = builder.full(column.element(), &column.shape(), 1.0)?;
    let reciprocal = builder.map(MapFn::Div, &[one, column])?;
    let factor = builder.build(broadcast, &[reciprocal])?;
    let operands =
        [builder.reshape(norm.values["numerator"], &result.shape())?, builder.reshape(factor, &result.shape())?];
    builder.map(MapFn::Mul, &operands).map(Some)
}
