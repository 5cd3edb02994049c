//! Leaves as few `dyn.assert` ops as it can, each as early as its dims are known, and warns of those that a
//! declaration would remove.

use std::collections::HashMap;

use dynopt_dialects::ir::{Block, Op};
use dynopt_dialects::{Function, Kind, Opcode, Result, Scope};
use dynopt_shapes::{Claim, Facts};

use crate::manager::PassOption;
use crate::suggestions::suggest_fixes;
use crate::{PassContext, infer_shapes};

/// What a moved check teaches may decide a branch, whose checks can then move too. Stopping early is safe.
const MAX_ROUNDS: usize = 4;
/// A check moves past at most this many checks on one of its dims that are inside regions.
const MAX_PASSED_CHECKS: usize = 16;
const SUGGEST: PassOption = PassOption::new("suggest", "true", "Warn of checks that a declaration would remove");
pub static CHECK_OPTIONS: [PassOption; 1] = [SUGGEST];

pub fn place_checks(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    for _ in 0..MAX_ROUNDS {
        if !place_in_block(function.body(), Scope::at_entry(function)?)? {
            break;
        }
        infer_shapes(function, context)?;
    }
    if SUGGEST.get(context) {
        context.diagnostics.extend(suggest_fixes(function)?);
    }
    Ok(())
}

struct Check<'c> {
    op: Op<'c>,
    claim: Claim,
    /// The position of the op that it came before, counting ops other than checks.
    place: usize,
}

type ChecksByPlace<'c> = HashMap<usize, Vec<Check<'c>>>;
/// For each dim, the checks on it that are inside regions, each with the place just after its region.
type Guarded = HashMap<String, Vec<(Claim, usize)>>;

fn claim_of(op: Op<'_>) -> Option<Claim> {
    match op.is(Opcode::Assert).then(|| op.kind())? {
        Some(Kind::Assert { claim, .. }) => Some(claim),
        _ => None,
    }
}

/// Tells whether a check now comes before an op that it came after.
fn place_in_block(block: Block<'_>, mut scope: Scope) -> Result<bool> {
    let (ops, mut checks_before) = earliest_places(block, scope.clone())?;
    let mut moved = false;
    for (place, op) in ops.into_iter().enumerate() {
        let checks = checks_before.remove(&place).unwrap_or_default();
        let mut checks = without_implied(checks, &scope)?;
        checks.reverse();
        for check in without_implied(checks, &scope)?.into_iter().rev() {
            check.op.move_before(op);
            scope.advance(check.op)?;
            moved |= check.place != place;
        }
        for (region, inner) in op.blocks().into_iter().enumerate() {
            if let Some(inner_scope) = scope.enter(op, region) {
                moved |= place_in_block(inner, inner_scope)?;
            }
        }
        scope.advance(op)?;
    }
    Ok(moved)
}

/// The block's other ops, and the checks that belong just before each.
fn earliest_places(block: Block<'_>, mut scope: Scope) -> Result<(Vec<Op<'_>>, ChecksByPlace<'_>)> {
    let mut ops = Vec::new();
    let mut checks_before = ChecksByPlace::new();
    let mut known_from = HashMap::new();
    let mut guarded = Guarded::new();
    for op in block.ops() {
        if let Some(claim) = claim_of(op) {
            let dims_known = claim.dims().iter().filter_map(|dim| known_from.get(dim).copied()).max();
            let earliest = dims_known.max(after_last_refuted(&claim, &guarded)).unwrap_or(0);
            checks_before.entry(earliest).or_default().push(Check { op, claim, place: ops.len() });
            continue;
        }
        ops.push(op);
        known_from.extend(scope.dims_defined_by(op).into_iter().map(|dim| (dim, ops.len())));
        for claim in op.descendants().into_iter().filter_map(claim_of) {
            claim.dims().into_iter().for_each(|dim| guarded.entry(dim).or_default().push((claim.clone(), ops.len())));
        }
        scope.advance(op)?;
    }
    Ok((ops, checks_before))
}

/// A check stays after a region with a check that it refutes: the program is valid while that region does not run.
fn after_last_refuted(claim: &Claim, guarded: &Guarded) -> Option<usize> {
    let mut facts = Facts::default();
    facts.assume(claim).ok()?;
    let refutes = |inner: &Claim| facts.clone().assume(inner).is_err() || facts.holds(&inner.negated());
    let last_refuted = |on_dim: &Vec<(Claim, usize)>| {
        let mut newest = on_dim.iter().rev().enumerate();
        newest.find(|(passed, (inner, _))| *passed == MAX_PASSED_CHECKS || refutes(inner)).map(|(_, entry)| entry.1)
    };
    claim.dims().iter().filter_map(|dim| guarded.get(dim)).filter_map(last_refuted).max()
}

/// Erases each check that follows from the scope and the checks listed before it.
fn without_implied<'c>(checks: Vec<Check<'c>>, scope: &Scope) -> Result<Vec<Check<'c>>> {
    let mut scope = scope.clone();
    let mut kept: Vec<Check> = Vec::new();
    let mut kept_by_claim = HashMap::new();
    let mut repeats: HashMap<Op<'c>, Vec<_>> = HashMap::new();
    for check in checks {
        if let Some(&same) = kept_by_claim.get(&check.claim) {
            repeats.entry(same).or_default().push(check.op.location());
            check.op.erase();
        } else if scope.facts.holds(&check.claim) {
            check.op.erase();
        } else {
            scope.advance(check.op)?;
            kept_by_claim.insert(check.claim.clone(), check.op);
            kept.push(check);
        }
    }
    repeats.into_iter().for_each(|(op, locations)| op.add_origins(locations));
    Ok(kept)
}
