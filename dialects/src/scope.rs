//! What is known of the dims at one point of a function.

use std::cell::RefCell;
use std::collections::BTreeSet;

use dynopt_shapes::{Claim, Constraint, Expr, Facts, ReasoningLog};
use rpds::{HashTrieMap, HashTrieSet};

use crate::ir::{Block, Op};
use crate::{Diagnostic, DimDeclaration, Function, Kind, Opcode, Result, TensorType};

thread_local!(static LOG: RefCell<Option<ReasoningLog>> = const { RefCell::new(None) });

/// From now on, every scope that this thread starts records its conclusions in `log`.
pub fn record_reasoning(log: &ReasoningLog) {
    LOG.set(Some(log.clone()));
}

/// A clone is cheap, and what is added to it stays in it.
#[derive(Clone)]
pub struct Scope {
    pub facts: Facts,
    bound: HashTrieSet<String>,
    declared: HashTrieMap<String, Constraint>,
}

impl Scope {
    /// Before the first op: the inputs' dims, under their constraints and the function's assumptions.
    pub fn at_entry(function: Function<'_>) -> Result<Self> {
        Self::of_inputs(function).map_err(|error| error.at(function.op().location()))
    }

    fn of_inputs(function: Function<'_>) -> Result<Self> {
        let declared = function.dims()?.into_iter().map(|(name, dim)| Ok((name.clone(), dim.resolved(&name)?)));
        let declared = declared.collect::<Result<_>>()?;
        let mut scope = Self { facts: Facts::default(), bound: HashTrieSet::new(), declared };
        LOG.with_borrow(|log| log.iter().for_each(|log| scope.facts.record_into(log)));
        let mut sizes = Vec::new();
        for input in function.inputs() {
            sizes.extend(TensorType::as_written(input.mlir_type())?.1.into_iter().flatten());
        }
        for name in sizes.iter().flat_map(Expr::dims) {
            if !scope.is_bound(&name) {
                scope.bind(&name)?;
            }
        }
        for claim in function.assumptions()?.into_iter().chain(sizes.iter().map(|size| size.at_least(0))) {
            scope.check_bound(claim.dims())?;
            scope.assume(&claim)?;
        }
        Ok(scope)
    }

    /// Whether the dim has a value here.
    pub fn is_bound(&self, dim: &str) -> bool {
        self.bound.contains(dim)
    }

    pub fn bound_dims(&self) -> BTreeSet<String> {
        self.bound.iter().cloned().collect()
    }

    pub(crate) fn check_bound(&self, dims: impl IntoIterator<Item = String>) -> Result<()> {
        match dims.into_iter().find(|dim| !self.is_bound(dim)) {
            Some(dim) => Err(Diagnostic::error(format!("dim {dim} is not given by an input or by an earlier op"))),
            None => Ok(()),
        }
    }

    /// The constraint that the function declares for a dim, without what has been learnt since.
    pub fn declared(&self, dim: &str) -> Constraint {
        self.declared.get(dim).cloned().unwrap_or_default()
    }

    /// Declares a dim, and returns its name: `prefix` and a free number that is 0 or follows one that is taken.
    pub(crate) fn declare_new(&mut self, function: Function<'_>, prefix: &str, constraint: Constraint) -> String {
        let name = |number: u64| format!("{prefix}{number}");
        let is_taken = |number| function.dim(&name(number)).is_some() || self.is_bound(&name(number));
        let (mut low, mut free) = (0, 0);
        while is_taken(free) {
            (low, free) = (free + 1, free + (free + 1).min(1 << 20));
        }
        while low < free {
            let middle = low.midpoint(free);
            if is_taken(middle) { low = middle + 1 } else { free = middle }
        }
        function.set_dim(&name(free), &DimDeclaration { constraint, example: None });
        self.declared.insert_mut(name(free), constraint);
        name(free)
    }

    fn bind(&mut self, dim: &str) -> Result<()> {
        if self.is_bound(dim) {
            return Err(Diagnostic::error(format!("dim {dim} already has a value")));
        }
        self.bound.insert_mut(dim.to_owned());
        self.facts.declare(dim, &self.declared(dim)).map_err(Diagnostic::error)
    }

    pub fn assume(&mut self, claim: &Claim) -> Result<()> {
        // Every pass comes past each assert, so this is no place for a long search for a proof.
        if self.facts.holds_quickly(claim) {
            return Ok(());
        }
        if self.facts.holds_quickly(&claim.negated()) {
            return Err(Diagnostic::error(format!("{claim} can never hold")));
        }
        self.facts.assume(claim).map_err(Diagnostic::error)
    }

    /// Whether two shapes are proved to be equal.
    pub fn same_shape(&self, a: &[Expr], b: &[Expr]) -> bool {
        a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a == b || self.facts.equal(a, b))
    }

    /// The data-dependent dims to which an op, placed here, gives a value.
    pub fn dims_defined_by(&self, op: Op<'_>) -> Vec<String> {
        match op.opcode() {
            Some(Opcode::Item) => op.get("dim").into_iter().collect(),
            Some(Opcode::If | Opcode::Custom) => {
                let types =
                    op.results().into_iter().filter_map(|result| TensorType::as_written(result.mlir_type()).ok());
                let sizes = types.flat_map(|(_, sizes)| sizes).flatten();
                let names: BTreeSet<_> = sizes.filter_map(|size| size.as_dim().map(str::to_owned)).collect();
                names.into_iter().filter(|name| !self.is_bound(name)).collect()
            }
            _ if op.is_transfer() => {
                let names: BTreeSet<_> = received_sizes(op).iter().flat_map(Expr::dims).collect();
                names.into_iter().filter(|name| !self.is_bound(name)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Moves past an op, learning the dims that it defines and the claims that it checks.
    pub fn advance(&mut self, op: Op<'_>) -> Result<()> {
        let at_op = |error: Diagnostic| error.at(op.location());
        let dims = self.dims_defined_by(op);
        dims.iter().try_for_each(|dim| self.bind(dim)).map_err(at_op)?;
        if op.is_transfer() && !dims.is_empty() {
            // The runtime compares each with the size that was sent.
            return received_sizes(op).iter().try_for_each(|size| self.assume(&size.at_least(0))).map_err(at_op);
        }
        if !matches!(op.opcode(), Some(Opcode::Item | Opcode::Assert)) {
            return Ok(());
        }
        match Kind::of(op)? {
            Kind::Item { dim, max: Some(max) } => self.assume(&Expr::dim(&dim).at_most(max)).map_err(at_op),
            Kind::Assert { claim, message } => self.assume(&claim).map_err(|error| at_op(error.with_note(message))),
            _ => Ok(()),
        }
    }

    /// The scope at the start of one of an op's regions; `None` for a branch that is never taken.
    pub fn enter(&self, op: Op<'_>, region: usize) -> Option<Self> {
        let mut inner = self.clone();
        if let Ok(Kind::If { claim: Some(claim) }) = Kind::of(op) {
            inner.assume(&if region == 0 { claim } else { claim.negated() }).ok()?;
        }
        Some(inner)
    }
}

/// What a primitive's destination says of the tensor's shape. It learns the dims in these that it does not know.
fn received_sizes(op: Op<'_>) -> Vec<Expr> {
    let Some(result) = op.received() else { return Vec::new() };
    let written = TensorType::as_written(result.mlir_type()).into_iter().flat_map(|(_, sizes)| sizes).flatten();
    let cut = ["blocks", "block"].into_iter().filter_map(|name| op.get::<String>(name)?.parse().ok());
    written.chain(cut).collect()
}

/// Visits each op that can run, in order and after the ops inside it, with what is known just before it.
/// The visitor may add ops before the one that it is given, but may not erase that one.
pub fn walk<'c>(function: Function<'c>, visit: &mut dyn FnMut(Op<'c>, &Scope) -> Result<()>) -> Result<()> {
    walk_block(function.body(), Scope::at_entry(function)?, visit)
}

fn walk_block<'c>(
    block: Block<'c>,
    mut scope: Scope,
    visit: &mut dyn FnMut(Op<'c>, &Scope) -> Result<()>,
) -> Result<()> {
    for op in block.ops() {
        for (region, inner) in op.blocks().into_iter().enumerate() {
            if let Some(inner_scope) = scope.enter(op, region) {
                walk_block(inner, inner_scope, visit)?;
            }
        }
        visit(op, &scope).map_err(|error| error.at(op.location()))?;
        scope.advance(op)?;
    }
    Ok(())
}
