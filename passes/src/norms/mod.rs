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

/// The name and the ops of the norm that ends in this value, without its gain and bias.
pub fn norm_ending_in<'c>(value: Value<'c>, facts: &Facts) -> Option<(&'static str, Vec<Op<'c>>)> {
    let mut forms = DIVIDING_FORMS.into_iter().chain(["reciprocal_root"]);
    let scaling = forms.find_map(|form| NORMS.match_at(form, value, facts))?;
    let (x, numerator) = (scaling.values["x"], scaling.values["numerator"]);
    if numerator != x && !operands_of::<2>(MapFn::Mul, numerator)?.contains(&x) {
        return None;
    }
    let has_same_rows = |centring: &Match<'_, 'c>| centring.dims() == scaling.dims();
    Some(match NORMS.match_at("centred", x, facts).filter(has_same_rows) {
        Some(centring) => ("layer_norm", [centring.ops, scaling.ops].concat()),
        None => ("rms_norm", scaling.ops),
    })
}

/// Gives a norm that divides each element one reciprocal for each row instead, which rounds once more.
pub fn match_norms(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let changed = rewrite(function, &mut |builder, op| {
        // A half float would lose too much in the reciprocal.
        if op.name() != "dyn.div" || op.result().element().is_half() {
            return Ok(None);
        }
        let norm = DIVIDING_FORMS.into_iter().find_map(|form| NORMS.match_at(form, op.result(), builder.facts()));
        norm.map_or(Ok(None), |norm| multiply_instead(builder, &norm))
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
