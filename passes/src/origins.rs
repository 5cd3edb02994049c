//! Keeps origins through passes that know nothing of them.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value, location_id};
use dynopt_dialects::{Function, Result};
use melior::ir::Location;

/// An op as it was. Its handle may dangle by now, so it is only compared.
struct Former<'c> {
    location: Location<'c>,
    name: &'c str,
    producers: Vec<Option<Op<'c>>>,
}

/// MLIR's `cse` drops the location of an op that gives way to an equal one. The op's users show where it went.
pub(crate) fn keep_through_merges<'c>(module: Op<'c>, pass: impl FnOnce() -> Result<()>) -> Result<()> {
    let ops = || Function::all(module).into_iter().flat_map(|function| function.op().descendants());
    let producers = |op: Op<'c>| op.operands().into_iter().map(Value::producer).collect::<Vec<_>>();
    let former: HashMap<_, _> =
        ops().map(|op| (op, Former { location: op.location(), name: op.name(), producers: producers(op) })).collect();
    pass()?;

    let is_survivor =
        |op: &Op<'c>| former.get(op).is_some_and(|was| location_id(was.location) == location_id(op.location()));
    let mut pending: Vec<_> = ops().filter(is_survivor).map(|op| (op, op)).collect();
    let mut seen: HashSet<_> = pending.iter().map(|&(op, _)| op).collect();
    let mut gifts: HashMap<Op<'c>, Vec<Location<'c>>> = HashMap::new();
    while let Some((old, new)) = pending.pop() {
        for pair in former[&old].producers.iter().copied().zip(producers(new)) {
            if let (Some(old), Some(new)) = pair
                && let Some(was) = former.get(&old).filter(|was| was.name == new.name())
                && seen.insert(old)
            {
                gifts.entry(new).or_default().push(was.location);
                pending.push((old, new));
            }
        }
    }
    gifts.into_iter().for_each(|(heir, locations)| heir.add_origins(locations));
    Ok(())
}
