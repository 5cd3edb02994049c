//! Keeps origins through passes that know nothing of them.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value, location_id};
use dynopt_dialects::{Function, Result, split_origins};
use melior::ir::Location;

/// An op as it was. Its handle may dangle by now, so it is only compared.
struct Former<'c> {
    location: Location<'c>,
    name: &'c str,
    producers: Vec<Option<Op<'c>>>,
}

/// MLIR's `cse` drops the location of an op that gives way to an equal one. The op's users show where it went.
pub(crate) fn keep_through_merges<'c>(module: Op<'c>, pass: impl FnOnce() -> Result<()>) -> Result<()> {
    let producers = |op: Op<'c>| op.operands().into_iter().map(Value::producer).collect::<Vec<_>>();
    let former: HashMap<_, _> = all_ops(module)
        .map(|op| (op, Former { location: op.location(), name: op.name(), producers: producers(op) }))
        .collect();
    pass()?;

    let is_survivor =
        |op: &Op<'c>| former.get(op).is_some_and(|was| location_id(was.location) == location_id(op.location()));
    let mut pending: Vec<_> = all_ops(module).filter(is_survivor).map(|op| (op, op)).collect();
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

/// For a pass that writes the program anew, and may find that an op needs no copy. The origins of such an op go to the
/// copy of a user, or failing that of an operand.
pub(crate) fn keep_through_rebuilding<'c>(module: Op<'c>, pass: impl FnOnce() -> Result<()>) -> Result<()> {
    let origins = |op: Op<'c>| split_origins(op.location());
    let with_neighbours = |op: Op<'c>| {
        let users = op.results().into_iter().flat_map(Value::users);
        let neighbours = users.chain(op.operands().into_iter().filter_map(Value::producer));
        (origins(op), neighbours.filter_map(|it| origins(it).first().copied().map(location_id)).collect::<Vec<_>>())
    };
    let former: Vec<_> = all_ops(module).map(with_neighbours).collect();
    pass()?;

    let held = |op| origins(op).into_iter().map(move |origin| (location_id(origin), op));
    let mut holders: HashMap<_, _> = all_ops(module).flat_map(held).collect();
    let mut gifts: HashMap<Op<'c>, Vec<Location<'c>>> = HashMap::new();
    // Backwards along a chain of such ops, and then forwards for one that ends the program.
    for (own, neighbours) in former.iter().rev().chain(&former) {
        let Some(heir) = neighbours.iter().find_map(|neighbour| holders.get(neighbour).copied()) else { continue };
        for &origin in own {
            holders.entry(location_id(origin)).or_insert_with(|| {
                gifts.entry(heir).or_default().push(origin);
                heir
            });
        }
    }
    gifts.into_iter().for_each(|(heir, locations)| heir.add_origins(locations));
    Ok(())
}

fn all_ops(module: Op<'_>) -> impl Iterator<Item = Op<'_>> {
    Function::all(module).into_iter().flat_map(|function| function.op().descendants())
}
