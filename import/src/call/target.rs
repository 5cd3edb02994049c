//! What the name of an op, such as `torch.ops.aten.add_.Tensor`, says about it.

const IN_PLACE_OPERATORS: [(&str, &str); 5] = [
    ("__iand__", "__and__"),
    ("__ior__", "__or__"),
    ("__ixor__", "__xor__"),
    ("__ilshift__", "__lshift__"),
    ("__irshift__", "__rshift__"),
];

/// The name and the overload of an ATen op.
pub fn split(target: &str) -> Option<(&str, &str)> {
    target.strip_prefix("torch.ops.aten.")?.split_once('.')
}

/// The name of the op of which this is the in-place form.
pub fn pure_form(name: &str) -> Option<&str> {
    let operator = IN_PLACE_OPERATORS.iter().find(|(in_place, _)| *in_place == name);
    operator.map(|(_, pure)| *pure).or_else(|| name.strip_suffix('_').filter(|rest| !rest.ends_with('_')))
}

pub fn is_in_place(target: &str) -> bool {
    split(target).is_some_and(|(name, _)| pure_form(name).is_some())
}

/// The name without its namespace, its overload, or the `_` of an in-place form.
pub fn base_name(target: &str) -> &str {
    match split(target) {
        Some((name, _)) => pure_form(name).unwrap_or(name),
        None => target.rsplit('.').next().unwrap_or(target),
    }
}
