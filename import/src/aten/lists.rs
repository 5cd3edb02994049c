//! The `_foreach` ops, which apply another op to each tensor of some lists.

use super::prelude::*;
use super::{Aliasing, Handler};
use crate::call::target::{pure_form, split};

/// The entry of such an op, if we have the one that it applies.
pub fn find(target: &str) -> Option<Entry> {
    let in_place = pure_form(split(target)?.0).is_some();
    single(target).map(|_| Entry { overloads: "", handler: Handler::Many(each), aliasing: Aliasing::Never, in_place })
}

fn single(target: &str) -> Option<for<'e> fn(&Call<'e>) -> Result<Tensor<'e>>> {
    let name = split(target)?.0.strip_prefix("_foreach_")?.trim_end_matches('_');
    let name = if name == "norm" { "linalg_vector_norm" } else { name };
    let entry = |overload| super::find(&format!("torch.ops.aten.{name}.{overload}"));
    match ["Tensor", "Tensor_Tensor", "default"].into_iter().find_map(entry)?.handler {
        Handler::One(handler) => Some(handler),
        _ => None,
    }
}

fn each<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let Some(handler) = single(call.target()) else { bail!("the op is not supported") };
    // What the single op calls the arguments that have other names here.
    let renamed = |name| match (call.name(), name) {
        ("addcmul" | "addcdiv", "scalars") => "value",
        ("clamp_min", "scalar" | "scalars" | "other") => "min",
        ("clamp_max", "scalar" | "scalars" | "other") => "max",
        ("lerp", "tensors1") => "end",
        ("lerp", "weights") => "weight",
        (_, "scalar" | "scalars") => "other",
        _ => name,
    };
    (0..call.list_length()).map(|position| handler(&call.on_item(position, &renamed)?)).collect()
}
