//! Gives every value canonical sizes, and every op the checks that it needs.
//!
//! Afterwards no size is a bare `?`, every branch can be taken, and each op's conditions follow from its [`Scope`].
//! Generated code relies on the last of these for memory safety.

mod conditions;
mod inputs;
mod regions;
mod transfers;

use std::cell::RefCell;
use std::collections::BTreeMap;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{
    Builder, Custom, Diagnostic, Function, Kind, Result, Scope, TensorType, check_examples, verify_function, verify_op,
};
use dynopt_shapes::{Constraint, Expr, Facts};

use crate::PassContext;
use crate::dims::{all_values, forget_dims, name_input_dims, set_kind, set_type, substitute_in_op, written_sizes};
use crate::manager::{Action, Pass};
use conditions::{canonical_claim, require, require_divisors};

/// Every other pass, a user's too, builds on this one.
pub static INFER_SHAPES: Pass = Pass {
    name: "infer-shapes",
    summary: "Fill in and simplify sizes, and check each condition that is not proved",
    needs: None,
    undoes: None,
    options: &[],
    is_optional: false,
    action: Action::Function(infer_shapes),
};

pub fn infer_shapes(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    let had_bare_sizes = all_values(function).into_iter().flat_map(written_sizes).any(|size| size.is_none());
    name_input_dims(function)?;
    inputs::declare_used_dims(function)?;
    inputs::fold_fixed_dims(function)?;
    let inference = Inference { function, had_bare_sizes, replaced_dims: RefCell::default() };
    inference.block(function.body(), Scope::at_entry(function)?)?;
    forget_dims(function, &inference.replaced_dims.take())?;
    function.update_signature();
    if had_bare_sizes { verify_function(function) } else { check_examples(function) }
}

struct Inference<'c> {
    function: Function<'c>,
    /// If so, the verifier has had to skip some ops.
    had_bare_sizes: bool,
    /// The dims of each `dyn.if` that gave way to one of its branches, with the sizes that the branch gives them.
    replaced_dims: RefCell<BTreeMap<String, Expr>>,
}

impl<'c> Inference<'c> {
    /// Returns what is known at the end of the block.
    fn block(&self, block: Block<'c>, mut scope: Scope) -> Result<Scope> {
        let mut next = block.ops().first().copied();
        while let Some(op) = next {
            let mut builder = Builder::before(self.function, op, scope);
            let location = op.location();
            next = self.op(op, &mut builder).map_err(|error| error.at(location))?;
            scope = builder.scope;
        }
        Ok(scope)
    }

    /// Moves the builder's scope past the op, and returns the op to go on with.
    fn op(&self, op: Op<'c>, builder: &mut Builder<'c>) -> Result<Option<Op<'c>>> {
        if !self.replaced_dims.borrow().is_empty() {
            substitute_in_op(op, &|dim| self.replacement(dim))?;
        }
        let Some(kind) = op.kind() else {
            if op.is_ours() {
                self.communication(op, builder)?;
            }
            return Ok(op.next());
        };
        let kind = canonical_kind(&kind, builder.facts());
        require_divisors(builder, &kind.sizes())?;
        match kind {
            Kind::If { .. } => return self.branches(op, builder),
            Kind::While => self.while_loop(op, builder)?,
            Kind::Group => self.group(op, builder)?,
            Kind::Custom(custom) => self.custom(op, &custom, builder)?,
            _ if kind.is_pure() => self.pure(op, &kind, builder)?,
            _ => set_kind(op, &kind)?,
        }
        builder.scope.advance(op)?;
        Ok(op.next())
    }

    fn replacement(&self, dim: &str) -> Option<Expr> {
        Some(self.replaced_dims.borrow().get(dim)?.substitute(&|dim| self.replacement(dim)))
    }

    /// Call it once the op's operands have their sizes, and before its written result types are replaced.
    fn verify_skipped(&self, op: Op<'c>, scope: &Scope) -> Result<()> {
        if self.had_bare_sizes { verify_op(op, scope) } else { Ok(()) }
    }

    fn pure(&self, op: Op<'c>, kind: &Kind, builder: &mut Builder<'c>) -> Result<()> {
        self.verify_skipped(op, &builder.scope)?;
        let operands = operand_types(op);
        let inferred = kind.infer(&operands, builder.facts())?;
        for (claim, why) in &inferred.conditions {
            require(builder, claim, why)?;
        }
        let shape: Vec<_> = inferred.ty.shape.iter().map(|size| builder.facts().simplify(size)).collect();
        require_divisors(builder, &shape)?;
        set_type(op.result(), &TensorType::new(inferred.ty.element, shape))?;
        set_kind(op, &canonical_kind(kind, builder.facts()))
    }

    fn custom(&self, op: Op<'c>, custom: &Custom, builder: &mut Builder<'c>) -> Result<()> {
        self.verify_skipped(op, &builder.scope)?;
        let inference = custom.infer(&operand_types(op), builder.facts())?;
        for claim in &inference.conditions {
            require(builder, claim, &custom.needs_fitting_sizes())?;
        }
        for (result, sizes) in op.results().into_iter().zip(inference.outputs) {
            let sizes = sizes.unwrap_or_default();
            require_divisors(builder, &sizes.iter().flatten().cloned().collect::<Vec<_>>())?;
            self.fix_dependent_dims(result, &sizes, &builder.scope)?;
            settle(result, builder, |builder, axis| match sizes.get(axis).cloned().flatten() {
                Some(size) => Ok(size),
                None => new_dim(builder, Constraint::default()),
            })?;
        }
        set_kind(op, &Kind::Custom(custom.clone()))
    }

    /// A size such as `128!a` may have been given a new dim before `a` was known to be static. It must now be 128.
    fn fix_dependent_dims(&self, result: Value<'c>, annotated: &[Option<Expr>], scope: &Scope) -> Result<()> {
        for (written, size) in written_sizes(result).iter().zip(annotated) {
            let new_dim = written.as_ref().and_then(Expr::as_dim).filter(|dim| !scope.is_bound(dim));
            let Some((name, size)) = new_dim.zip(size.as_ref().and_then(Expr::as_int)) else { continue };
            let mut dim = self.function.dim(name).unwrap_or_default();
            dim.constraint = dim.constraint.and(&Constraint::exactly(size)).map_err(Diagnostic::error)?;
            self.function.set_dim(name, &dim);
        }
        Ok(())
    }
}

/// Makes a value's written sizes canonical, and asks `fill` for those that are a bare `?`.
fn settle<'c>(
    value: Value<'c>,
    builder: &mut Builder<'c>,
    mut fill: impl FnMut(&mut Builder<'c>, usize) -> Result<Expr>,
) -> Result<()> {
    let (element, written) = TensorType::as_written(value.mlir_type())?;
    let mut shape = Vec::new();
    for (axis, size) in written.into_iter().enumerate() {
        let size = size.map_or_else(|| fill(builder, axis), Ok)?;
        shape.push(builder.facts().simplify(&size));
    }
    set_type(value, &TensorType::new(element, shape))
}

fn new_dim(builder: &mut Builder<'_>, constraint: Constraint) -> Result<Expr> {
    builder.declare_dim("u", constraint).map(|name| Expr::dim(&name))
}

fn operand_types(op: Op<'_>) -> Vec<TensorType> {
    op.operands().into_iter().map(Value::ty).collect()
}

fn canonical_kind(kind: &Kind, facts: &Facts) -> Kind {
    let mut kind = kind.map_sizes(&mut |size| facts.simplify(size));
    if let Kind::Assert { claim, .. } | Kind::If { claim: Some(claim) } = &mut kind {
        *claim = canonical_claim(claim, facts);
    }
    kind
}
