//! Warns of checks that are left on input dims, with the options that would settle them at compile time.

use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, DimDeclaration, Function, Kind, Opcode, Result, Scope, walk};
use dynopt_shapes::{BinaryOp, Claim, Comparison, Constraint, Expr, Facts, Node, is_dim_name};

use crate::dims::input_axes;

/// The search for constraints is slow, so a warning's later checks are each settled by assuming the claim itself.
const MAX_SEARCHES: usize = 8;

pub(crate) fn suggest_fixes(function: Function<'_>) -> Result<Vec<Diagnostic>> {
    let adviser = Adviser::of(function)?;
    let (mut warnings, mut by_wording) = (Vec::new(), HashMap::new());
    walk(function, &mut |op, scope| {
        if op.is(Opcode::Assert)
            && let Kind::Assert { claim, message } = Kind::of(op)?
            && adviser.deserves_warning(&claim, scope)
        {
            let number = *by_wording.entry(adviser.without_sizes(&message)).or_insert_with(|| {
                warnings.push(Warning {
                    op,
                    text: format!("{claim} is checked at run time: {message}"),
                    fixes: Vec::new(),
                });
                warnings.len() - 1
            });
            let fixes = &mut warnings[number].fixes;
            let constraints = (fixes.len() < MAX_SEARCHES).then(|| adviser.constraints_for(&claim, scope)).flatten();
            fixes.push(constraints.unwrap_or_else(|| adviser.assumption_for(&claim)));
        }
        Ok(())
    })?;
    Ok(warnings.into_iter().map(Warning::into_diagnostic).collect())
}

/// One for all checks that are made for the same reason, as in each layer of a model. It points at the first.
struct Warning<'c> {
    op: Op<'c>,
    text: String,
    /// For each check, calls of methods of `Options`.
    fixes: Vec<String>,
}

impl Warning<'_> {
    fn into_diagnostic(self) -> Diagnostic {
        let warning = Diagnostic::warning(self.text).at(self.op.location());
        let warning = match self.fixes.len() {
            1 => warning,
            count => warning.with_note(format!("this is the first of {count} such checks")),
        };
        warning.with_note(format!("to settle it now, add Options::{}", self.fixes.join(".")))
    }
}

struct Adviser {
    declared: BTreeMap<String, DimDeclaration>,
    /// For a dim, an input axis of just that size, if one has a name that can be written in a claim.
    axes: HashMap<String, String>,
    entry: Scope,
    /// What holds in every run that succeeds. Advice must not contradict it.
    at_end: Facts,
}

impl Adviser {
    fn of(function: Function<'_>) -> Result<Self> {
        let entry = Scope::at_entry(function)?;
        let mut at_end = entry.clone();
        function.body().ops().into_iter().try_for_each(|op| at_end.advance(op))?;
        let safe = input_axes(function).into_iter().rev().filter(|axis| is_dim_name(&axis.input));
        let axes = safe.filter_map(|axis| Some((axis.size.as_dim()?.to_owned(), axis.to_string()))).collect();
        Ok(Self { declared: function.dims()?, axes, entry, at_end: at_end.facts })
    }

    /// No option settles a check on data. Nobody is surprised that an input must not be empty, or that a traced model
    /// needs what it needed before it was traced.
    fn deserves_warning(&self, claim: &Claim, scope: &Scope) -> bool {
        let dims = claim.dims();
        let is_traced = || dims.iter().all(|dim| self.declared.get(dim).is_some_and(|dim| dim.example.is_some()));
        let only_refuses_empty_inputs = || {
            let (mut facts, not_empty) = (scope.facts.clone(), Constraint { min: 1, ..Constraint::default() });
            dims.iter().all(|dim| facts.declare(dim, &not_empty).is_ok()) && facts.holds_quickly(claim)
        };
        dims.iter().all(|dim| self.entry.is_bound(dim))
            && !(is_traced() && is_bound_or_agreement(claim))
            && !only_refuses_empty_inputs()
    }

    /// The words of a message, other than dims and numbers.
    fn without_sizes(&self, message: &str) -> Vec<String> {
        let words = message.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        words.filter(|word| is_dim_name(word) && !self.entry.is_bound(word)).map(str::to_owned).collect()
    }

    fn constraints_for(&self, claim: &Claim, scope: &Scope) -> Option<String> {
        let mut at_end = self.at_end.clone();
        let mut options = Vec::new();
        for (dim, constraint) in scope.facts.suggest(claim)? {
            let allowed = constraint.claim_on(&Expr::dim(&dim));
            if !self.entry.is_bound(&dim) || at_end.holds(&allowed.negated()) {
                return None;
            }
            at_end.declare(&dim, &constraint).ok()?;
            options.push(format!("dim({:?}, \"{constraint}\")", self.spelling(&dim)));
        }
        (!options.is_empty()).then(|| options.join("."))
    }

    fn assumption_for(&self, claim: &Claim) -> String {
        format!("assume(\"{}\")", claim.substitute(&|dim| Some(Expr::dim(self.spelling(dim)))))
    }

    fn spelling<'a>(&'a self, dim: &'a str) -> &'a str {
        self.axes.get(dim).map_or(dim, String::as_str)
    }
}

/// Whether a claim only keeps a size from being too small or too large, or makes the sizes of different axes agree.
/// The other claims, such as `n%4 == 0`, fail at most sizes near the example's.
fn is_bound_or_agreement(claim: &Claim) -> bool {
    match claim {
        Claim::Compare(Comparison::Eq, left, right) => {
            let (these, those) = (left.dims(), right.dims());
            let agrees = !these.is_empty() && !those.is_empty() && these != those;
            // `min(n, 512) == n` is a bound.
            agrees || has_extremum(left) || has_extremum(right)
        }
        Claim::Bool(_) | Claim::Compare(..) => true,
        Claim::And(parts) => parts.iter().all(is_bound_or_agreement),
        Claim::Or(parts) => parts.iter().any(is_bound_or_agreement),
        Claim::Not(inner) => is_bound_or_agreement(&inner.negated()),
    }
}

fn has_extremum(size: &Expr) -> bool {
    match size.node() {
        Node::Binary(BinaryOp::Min | BinaryOp::Max, ..) => true,
        Node::Binary(_, left, right) => has_extremum(left) || has_extremum(right),
        Node::Int(_) | Node::Dim(_) => false,
    }
}
