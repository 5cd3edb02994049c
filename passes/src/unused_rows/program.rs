//! The ops of a function's body, and what each value is made from.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Cost, Function, Kind, Result, Scope};
use dynopt_shapes::Expr;

use crate::simplify::Simplifier;

pub(super) struct Program<'c> {
    pub function: Function<'c>,
    /// Each with what is known just before it.
    pub ops: Vec<(Op<'c>, Scope)>,
    entry: Scope,
    places: HashMap<Op<'c>, usize>,
    costly: HashSet<Value<'c>>,
    /// Each early value, and whether an input reaches it.
    early: HashMap<Value<'c>, bool>,
}

/// The ops that make it worth the work of leaving rows out.
pub(super) fn multiplies(op: Op<'_>) -> bool {
    !op.is_view() && !op.is_elementwise() && matches!(op.cost(), Some(Cost::MultiplyAdds(_)))
}

impl<'c> Program<'c> {
    pub fn of(function: Function<'c>) -> Result<Self> {
        let entry = Scope::at_entry(function)?;
        let early = function.inputs().into_iter().map(|input| (input, true)).collect();
        let mut scope = entry.clone();
        let mut program =
            Self { function, ops: Vec::new(), entry, places: HashMap::new(), costly: HashSet::new(), early };
        for op in function.body().ops() {
            let operands = op.operands();
            let sources: Option<Vec<bool>> = operands.iter().map(|each| program.early.get(each).copied()).collect();
            let is_known_at_entry =
                || op.kind().iter().flat_map(Kind::sizes).all(|size| program.is_known_at_entry(&size));
            if multiplies(op) || operands.iter().any(|operand| program.is_costly(*operand)) {
                program.costly.extend(op.results());
            } else if let Some(sources) = sources.filter(|_| op.is_pure() && is_known_at_entry()) {
                program.early.insert(op.result(), sources.contains(&true));
            }
            program.places.insert(op, program.ops.len());
            program.ops.push((op, scope.clone()));
            scope.advance(op)?;
        }
        Ok(program)
    }

    pub fn is_known_at_entry(&self, size: &Expr) -> bool {
        size.dims().iter().all(|dim| self.entry.is_bound(dim))
    }

    /// Whether a product leads to it.
    pub fn is_costly(&self, value: Value<'c>) -> bool {
        self.costly.contains(&value)
    }

    /// Whether it is cheap to compute from the inputs, anywhere in the function. Only such values can choose rows.
    pub fn is_early(&self, value: Value<'c>) -> bool {
        self.early.contains_key(&value)
    }

    /// Whether it is early, and may differ between calls of one shape.
    pub fn is_early_data(&self, value: Value<'c>) -> bool {
        self.early.get(&value) == Some(&true)
    }

    /// The inputs that an early value is made from, in the function's order.
    pub fn inputs_behind(&self, value: Value<'c>) -> Vec<Value<'c>> {
        let (mut pending, mut seen) = (vec![value], HashSet::new());
        while let Some(next) = pending.pop() {
            if seen.insert(next) {
                pending.extend(next.producer().iter().flat_map(|op| op.operands()));
            }
        }
        self.function.inputs().into_iter().filter(|input| seen.contains(input)).collect()
    }

    /// Offers each op with a builder before it. Later builders know the dims that earlier ones have defined.
    pub fn rebuild(&self, mut visit: impl FnMut(&mut Simplifier<'_, 'c>, Op<'c>) -> Result<()>) -> Result<()> {
        let mut scope = self.entry.clone();
        for &(op, _) in &self.ops {
            let mut builder = Builder::before(self.function, op, scope);
            visit(&mut Simplifier(&mut builder), op).map_err(|error| error.at(op.location()))?;
            scope = builder.scope;
            scope.advance(op)?;
        }
        self.function.update_signature();
        Ok(())
    }
}

/// Makes early values ahead of the place where the program has them.
#[derive(Default)]
pub(super) struct Hoisted<'c>(HashMap<Value<'c>, Value<'c>>);

impl<'c> Hoisted<'c> {
    /// `here` is the op that the builder is before.
    pub fn get(
        &mut self,
        emit: &mut Simplifier<'_, 'c>,
        program: &Program<'c>,
        here: Op<'c>,
        value: Value<'c>,
    ) -> Result<Value<'c>> {
        let Some(op) = value.producer().filter(|op| program.places[op] >= program.places[&here]) else {
            return Ok(value);
        };
        if let Some(&copy) = self.0.get(&value) {
            return Ok(copy);
        }
        let operands: Vec<_> =
            op.operands().into_iter().map(|operand| self.get(emit, program, here, operand)).collect::<Result<_>>()?;
        let location = std::mem::replace(&mut emit.0.location, op.location());
        let copy = emit.0.build(Kind::of(op)?, &operands)?;
        emit.0.location = location;
        self.0.insert(value, copy);
        Ok(copy)
    }
}
