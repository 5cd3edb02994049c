//! Finds layer and RMS norms that are written out with a division for each element, and gives them the form of
//! PyTorch's own: one reciprocal for each row, and a product for each element.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Builder, Function, Kind, MapFn, Result, rewrite};

use crate::matching::{BuiltInPatterns, Match};
use crate::patterns::uniform_number;
use crate::{PassContext, remove_dead_code};

static NORMS: BuiltInPatterns = BuiltInPatterns::new(include_str!("patterns.mlir"));

/// With such an epsilon, the reciprocal of a finite deviation is a normal number.
const USUAL_EPSILONS: std::ops::RangeInclusive<f64> = 1e-30..=1.0;

pub fn match_norms(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let changed = rewrite(function, &mut |builder, op| {
        // A half float would lose too much in the reciprocal.
        if op.name() != "dyn.div" || op.result().element().is_half() {
            return Ok(None);
        }
        let mut forms = ["epsilon_inside", "epsilon_outside"].into_iter();
        let norm = forms.find_map(|form| NORMS.match_at(form, op.result(), builder.facts()));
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
