//! Questions that graph rewrites ask about values. Each answer takes bounded time.

mod axes;
mod linear;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Kind, MapFn, Opcode};

pub(crate) use axes::{
    axes_of_runs, inverse, is_unit, moving, permuted, same_count, stretched_axes, swapping_last_two,
};
pub(crate) use linear::Linear;

/// A longer chain of views is not looked through.
const MOST_VIEWS: usize = 16;

/// The value behind a chain of views, and the views from there outwards.
pub(crate) fn behind_views(mut value: Value<'_>) -> (Value<'_>, Vec<Kind>) {
    let mut views = Vec::new();
    while views.len() < MOST_VIEWS
        && let Some(view) = value.producer().filter(|op| op.is_view())
    {
        views.splice(0..0, view.kind());
        value = view.input();
    }
    (value, views)
}

/// The scalar that a value holds everywhere, if it is a constant.
pub(crate) fn uniform(value: Value<'_>) -> Option<Array> {
    match behind_views(value).0.definition()?.0 {
        Kind::Constant { value, .. } => value.reshaped(Vec::new()),
        _ => None,
    }
}

pub(crate) fn uniform_number(value: Value<'_>) -> Option<f64> {
    uniform(value).map(|scalar| scalar.f64_at(0))
}

/// The operands of the op that computes a value, if it applies this function.
pub(crate) fn operands_of<const N: usize>(function: MapFn, value: Value<'_>) -> Option<[Value<'_>; N]> {
    let (kind, operands) = value.definition()?;
    operands.try_into().ok().filter(|_| kind == Kind::Map(function))
}

/// The input and the order of the transpose that computes a value.
pub(crate) fn as_transpose(value: Value<'_>) -> Option<(Value<'_>, Vec<usize>)> {
    let op = value.made_by(Opcode::Transpose)?;
    if let Kind::Transpose(order) = op.kind()? { Some((op.input(), order)) } else { None }
}

/// The input of the broadcast that computes a value.
pub(crate) fn broadcast_input(value: Value<'_>) -> Option<Value<'_>> {
    value.made_by(Opcode::Broadcast).map(Op::input)
}

/// The input of the reshape that computes a value.
pub(crate) fn reshape_input(value: Value<'_>) -> Option<Value<'_>> {
    value.made_by(Opcode::Reshape).map(Op::input)
}
