//! Finds, names and replaces the dims of a function.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Kind, Opcode, Result, TensorType};
use dynopt_shapes::{Expr, is_dim_name};

/// One axis of one input, which prints as `x[0]`.
pub struct InputAxis {
    pub input: String,
    pub axis: usize,
    pub size: Expr,
}

impl fmt::Display for InputAxis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}[{}]", self.input, self.axis)
    }
}

/// The input axes whose sizes are known, in order.
pub fn input_axes(function: Function<'_>) -> Vec<InputAxis> {
    let mut axes = Vec::new();
    for (index, value) in function.inputs().into_iter().enumerate() {
        let input = function.input_name(index);
        let known = |(axis, size): (usize, Option<Expr>)| Some(InputAxis { input: input.clone(), axis, size: size? });
        axes.extend(function.in_users_order(index, written_sizes(value)).into_iter().enumerate().filter_map(known));
    }
    axes
}

/// A bare `?` is `None`. A value that is no `dyn` tensor has no sizes.
pub(crate) fn written_sizes(value: Value<'_>) -> Vec<Option<Expr>> {
    TensorType::as_written(value.mlir_type()).map(|(_, sizes)| sizes).unwrap_or_default()
}

/// Every value of the function, inputs first.
pub(crate) fn all_values(function: Function<'_>) -> Vec<Value<'_>> {
    function.inputs().into_iter().chain(function.op().descendants().into_iter().flat_map(own_values)).collect()
}

/// The arguments of an op's regions, and its results.
pub(crate) fn own_values(op: Op<'_>) -> Vec<Value<'_>> {
    op.blocks().into_iter().flat_map(Block::arguments).chain(op.results()).collect()
}

/// The dims that the function's types and `dyn.item` ops mention.
pub fn used_dims(function: Function<'_>) -> BTreeSet<String> {
    let sizes = all_values(function).into_iter().flat_map(written_sizes).flatten();
    let items = function.op().descendants().into_iter().filter(|op| op.is(Opcode::Item));
    sizes.flat_map(|size| size.dims()).chain(items.filter_map(|op| op.get("dim"))).collect()
}

/// The dims in an op's own types, sizes and claims.
pub fn mentioned_dims(op: Op<'_>) -> BTreeSet<String> {
    let kind = op.kind();
    let sizes = own_values(op).into_iter().flat_map(written_sizes).flatten().chain(kind.iter().flat_map(Kind::sizes));
    let mut dims: BTreeSet<_> = sizes.flat_map(|size| size.dims()).collect();
    if let Some(Kind::Assert { claim, .. } | Kind::If { claim: Some(claim) }) = &kind {
        dims.extend(claim.dims());
    }
    dims
}

/// Gives each bare `?` of an input a dim of its own: `x_0` for axis 0 of `x`.
pub fn name_input_dims(function: Function<'_>) -> Result<()> {
    if function.inputs().into_iter().flat_map(written_sizes).all(|size| size.is_some()) {
        return Ok(());
    }
    let mut taken = used_dims(function);
    for (index, input) in function.inputs().into_iter().enumerate() {
        let (element, sizes) = TensorType::as_written(input.mlir_type()).map_err(|error| error.at(input.location()))?;
        let stem = function.input_name(index).replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        let stem = if is_dim_name(&format!("{stem}_0")) { stem } else { format!("arg{index}") };
        let mut new_dim = |axis| {
            let mut name = format!("{stem}_{axis}");
            while !taken.insert(name.clone()) {
                name.push('_');
            }
            Expr::dim(&name)
        };
        let shape = sizes.into_iter().enumerate().map(|(axis, size)| size.unwrap_or_else(|| new_dim(axis)));
        set_type(input, &TensorType::new(element, shape.collect()))?;
    }
    function.update_signature();
    Ok(())
}

/// Sizes are stored as text, so one that has outgrown the parser's limits is an error.
pub(crate) fn set_type(value: Value<'_>, ty: &TensorType) -> Result<()> {
    value.set_ty(ty);
    let too_large = |error: Diagnostic| Diagnostic::error(format!("a size has grown too complex: {}", error.message));
    TensorType::from_mlir(value.mlir_type()).map(drop).map_err(|error| too_large(error).at(value.location()))
}

/// Stores `kind`, which differs from the op's own in its sizes or claims alone.
pub(crate) fn set_kind(op: Op<'_>, kind: &Kind) -> Result<()> {
    if op.kind().as_ref() == Some(kind) {
        return Ok(());
    }
    for (name, attribute) in kind.attributes(op.context()) {
        op.set(name, &attribute);
    }
    Kind::of(op).map(drop)
}

/// Replaces dims throughout the function, and forgets their declarations.
pub(crate) fn substitute_dims(function: Function<'_>, sizes: &BTreeMap<String, Expr>) -> Result<()> {
    if sizes.is_empty() {
        return Ok(());
    }
    let replacement = |dim: &str| sizes.get(dim).cloned();
    substitute_in_types(function.inputs(), &replacement)?;
    function.op().descendants().into_iter().try_for_each(|op| substitute_in_op(op, &replacement))?;
    let assumptions = function.assumptions()?;
    if !assumptions.is_empty() {
        let replaced = assumptions.iter().map(|claim| claim.substitute(&replacement));
        function.set_assumptions(&replaced.filter(|claim| claim.eval(&|_| None) != Ok(true)).collect::<Vec<_>>());
    }
    forget_dims(function, sizes)?;
    function.update_signature();
    Ok(())
}

pub(crate) fn forget_dims(function: Function<'_>, replaced: &BTreeMap<String, Expr>) -> Result<()> {
    let mut dims = function.dims()?;
    dims.retain(|name, _| !replaced.contains_key(name));
    function.set_dims(&dims);
    Ok(())
}

/// Replaces dims in an op's own types, sizes and claims.
pub(crate) fn substitute_in_op(op: Op<'_>, replacement: &dyn Fn(&str) -> Option<Expr>) -> Result<()> {
    substitute_in_types(own_values(op), replacement)?;
    if let Some(transfer) = op.transfer() {
        transfer.map_sizes(&mut |size| size.substitute(replacement)).store(op);
    }
    let Some(mut kind) = op.kind() else { return Ok(()) };
    if let Kind::Assert { claim, .. } | Kind::If { claim: Some(claim) } = &mut kind {
        *claim = claim.substitute(replacement);
    }
    set_kind(op, &kind.map_sizes(&mut |size| size.substitute(replacement)))
}

fn substitute_in_types(values: Vec<Value<'_>>, replacement: &dyn Fn(&str) -> Option<Expr>) -> Result<()> {
    for value in values {
        if let Ok(ty) = TensorType::from_mlir(value.mlir_type()) {
            let shape = ty.shape.iter().map(|size| size.substitute(replacement)).collect();
            set_type(value, &TensorType::new(ty.element, shape))?;
        }
    }
    Ok(())
}
