//! Local rewrites that keep every result, NaN and the sign of zero included, and never add work.
//!
//! They lead to one form, on which later passes rely: no view is an identity, no two of a kind are adjacent, and a
//! broadcast comes as late as it can.

mod arithmetic;
mod broadcasts;
mod duplicates;
mod positions;
mod scatters;
mod views;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Builder, Function, Kind, MapFn, Result, rewrite};
use dynopt_shapes::{Expr, Facts};

use crate::manager::PassOption;
use crate::{PassContext, remove_dead_code};

/// A round simplifies what it builds too, so only merged duplicates leave work for the next. The limit keeps the
/// time linear.
const MAX_ROUNDS: PassOption = PassOption::new("max-rounds", "8", "How often to go over the function");
pub static SIMPLIFY_OPTIONS: [PassOption; 1] = [MAX_ROUNDS];

/// Its rewrites are optional even where a pass that is not calls it.
pub fn simplify(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let limit = context.rewrite_limit.clone();
    let function = function.limited_by(&limit);
    for _ in 0..MAX_ROUNDS.get::<u64>(context) {
        duplicates::merge(function, &limit);
        remove_dead_code(function, context)?;
        let changed = rewrite(function, &mut |builder, op| match op.kind() {
            Some(kind) => Simplifier(builder).replacement(&kind, &op.operands()),
            None => Ok(None),
        })?;
        if !changed {
            return Ok(());
        }
    }
    remove_dead_code(function, context)
}

/// What takes the place of an op, if a rule applies to it.
type Replacement<'c> = Result<Option<Value<'c>>>;

/// A builder that simplifies each op as it makes it.
pub(crate) struct Simplifier<'b, 'c>(pub &'b mut Builder<'c>);

impl<'c> Simplifier<'_, 'c> {
    pub fn facts(&self) -> &Facts {
        self.0.facts()
    }

    pub fn build(&mut self, kind: Kind, operands: &[Value<'c>]) -> Result<Value<'c>> {
        let kind = kind.map_sizes(&mut |size| self.facts().simplify(size));
        match self.replacement(&kind, operands)? {
            Some(simpler) => Ok(simpler),
            None => self.0.build(kind, operands),
        }
    }

    pub fn map(&mut self, function: MapFn, operands: &[Value<'c>]) -> Result<Value<'c>> {
        self.build(Kind::Map(function), operands)
    }

    pub fn broadcast(&mut self, input: Value<'c>, shape: &[Expr]) -> Result<Value<'c>> {
        self.build(Kind::Broadcast(shape.to_vec()), &[input])
    }

    pub fn reshape(&mut self, input: Value<'c>, shape: &[Expr]) -> Result<Value<'c>> {
        self.build(Kind::Reshape(shape.to_vec()), &[input])
    }

    pub fn transpose(&mut self, input: Value<'c>, order: &[usize]) -> Result<Value<'c>> {
        self.build(Kind::Transpose(order.to_vec()), &[input])
    }

    /// An i64 tensor with a size everywhere.
    pub fn size(&mut self, size: impl Into<Expr>, shape: &[Expr]) -> Result<Value<'c>> {
        let scalar = self.build(Kind::Size(size.into()), &[])?;
        self.broadcast(scalar, shape)
    }

    /// An i64 tensor with each element's coordinate on one axis.
    pub fn positions(&mut self, shape: &[Expr], axis: usize) -> Result<Value<'c>> {
        let mut column = vec![Expr::int(1); shape.len() - axis];
        column[0] = shape[axis].clone();
        let counted = self.build(Kind::Iota(shape[axis].clone()), &[])?;
        let counted = self.reshape(counted, &column)?;
        self.broadcast(counted, shape)
    }

    /// Applies views one after another.
    pub fn view(&mut self, input: Value<'c>, views: &[Kind]) -> Result<Value<'c>> {
        views.iter().try_fold(input, |value, view| self.build(view.clone(), &[value]))
    }

    fn replacement(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        let rules = [
            Self::scatter_untransposed,
            Self::scatter_slices,
            Self::shorten_views,
            Self::use_identities,
            Self::decide_positions,
            Self::delay_broadcast,
        ];
        for rule in rules {
            if let Some(simpler) = rule(self, kind, operands)? {
                return Ok(Some(simpler));
            }
        }
        Ok(None)
    }
}
