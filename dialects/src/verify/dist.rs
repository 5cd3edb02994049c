//! Checks each rank's own view of communication. `--verify-communication` compares the ranks.

use std::collections::{BTreeMap, BTreeSet};

use dynopt_shapes::Expr;

use super::{check_same_types, fail, known_types, shown};
use crate::dist::{Layout, Primitive, Transfer, WAIT};
use crate::ir::Op;
use crate::{Diagnostic, Element, Function, Result, Scope, TensorType};

/// With ranks, an entry is a function of rank 0, and all entries have the same ranks.
pub(super) fn check_ranks(functions: &[Function<'_>]) -> Result<()> {
    let mut entries = BTreeMap::<_, Vec<_>>::new();
    for &function in functions.iter().filter(|function| function.op().has(Function::RANK)) {
        entries.entry(function.entry_name()).or_default().push(function);
    }
    for function in functions.iter().filter(|_| !entries.is_empty()) {
        let (name, has_ranks) = (function.entry_name(), function.op().has(Function::RANK));
        let own = entries.get(&name).map_or(&[][..], Vec::as_slice);
        let is_marked = |function: &Function<'_>| function.op().has(Function::ENTRY);
        let problem = match name {
            Some(name) if is_marked(function) && function.rank() != Some(0) => {
                format!("entry {name} must be rank 0's function, since the program is for several ranks")
            }
            Some(name) if !own.iter().any(is_marked) => {
                format!("{} names {name}, which is no entry", Function::PART_OF)
            }
            None if has_ranks && entries.len() > 1 && !own.iter().any(|first| first.name() == "main") => {
                format!("the function needs {}, with the name of its entry", Function::PART_OF)
            }
            _ => match entries.values().find(|other| has_ranks && other.len() != own.len()) {
                Some(other) => format!("one entry is for {} ranks, and another for {}", own.len(), other.len()),
                None => continue,
            },
        };
        return Err(Diagnostic::error(problem).at(function.op().location()));
    }
    entries.values().try_for_each(|marked| check_ranks_of_entry(marked))
}

/// The ranks are numbered from 0, and only the first has inputs and results that are not trained state.
fn check_ranks_of_entry(marked: &[Function<'_>]) -> Result<()> {
    let mut seen = BTreeSet::new();
    for function in marked {
        let has_interface = !function.op().has(Function::LOCAL)
            && ((0..function.inputs().len()).any(|input| !function.is_trained(input))
                || function.updates().len() < function.results().len());
        let problem = match function.rank().filter(|&rank| rank < marked.len()) {
            None => format!(
                "there are {} ranks, so {} must be from 0 to {}",
                marked.len(),
                Function::RANK,
                marked.len() - 1
            ),
            Some(rank) if !seen.insert(rank) => format!("two functions are for rank {rank}"),
            Some(rank @ 1..) if has_interface => format!("rank {rank} has inputs or results, but only rank 0 may"),
            Some(_) => continue,
        };
        return Err(Diagnostic::error(problem).at(function.op().location()));
    }
    for op in marked.iter().flat_map(|function| function.body().ops()).filter(|op| op.is_transfer()) {
        if let Some(rank) = Transfer::of(op)?.participants().into_iter().find(|&rank| rank >= marked.len()) {
            let message = format!("{} names rank {rank}, but no function is marked as that rank's", op.name());
            return Err(Diagnostic::error(message).at(op.location()));
        }
    }
    Ok(())
}

/// What needs no reasoning about sizes.
pub(super) fn check_structure(op: Op<'_>, parent: Op<'_>) -> Result<()> {
    if parent.name() != "func.func" {
        return fail(format!("{} cannot be in a {}: ranks could part ways there", op.name(), parent.name()));
    }
    let Some(rank) = rank_at(op) else {
        return fail(format!("{} must be in a function that has the attribute {}", op.name(), Function::RANK));
    };
    if op.name() == WAIT {
        let is_pending = op.operand(0).producer().is_some_and(|start| start.is_transfer() && start.has("async"));
        return if is_pending { Ok(()) } else { fail("dist.wait takes what an async primitive returns") };
    }
    let transfer = Transfer::of(op)?;
    check_lists(&transfer)?;
    check_roles(op, &transfer, rank)?;
    let types: Vec<_> = op.operands().into_iter().chain(op.results()).collect();
    let (element, sizes) = TensorType::as_written(types[0].mlir_type())?;
    let (last_element, last_sizes) = TensorType::as_written(types[types.len() - 1].mlir_type())?;
    if (element, sizes.len()) != (last_element, last_sizes.len()) {
        return fail(format!("{} keeps the element type and the number of axes", op.name()));
    }
    let makes_sums = matches!(transfer.primitive, Primitive::Vchunk | Primitive::Rvscatter);
    if element == Element::Bool && (transfer.primitive.adds() || makes_sums) {
        return fail(format!("{} works on sums, which i1 does not have", op.name()));
    }
    check_axes(&transfer, sizes.len(), op.operands().is_empty())?;
    check_layouts(op, &transfer, sizes.len())
}

fn rank_at(op: Op<'_>) -> Option<usize> {
    usize::try_from(op.block()?.parent().get::<i64>(Function::RANK)?).ok()
}

fn check_lists(transfer: &Transfer) -> Result<()> {
    use Primitive::*;
    let Transfer { primitive, sources, destinations, .. } = transfer;
    for ranks in [sources, destinations] {
        if ranks.is_empty() || ranks.iter().collect::<BTreeSet<_>>().len() != ranks.len() {
            return fail(format!("dist.{primitive} needs a list of different ranks, not {ranks:?}"));
        }
    }
    if matches!(primitive, Move | Broadcast | Rdscatter | Rvscatter) && sources.len() > 1 {
        return fail(format!("dist.{primitive} has one source, not {}", sources.len()));
    }
    if matches!(primitive, Move | Rdgather | Rvgather) && destinations.len() > 1 {
        return fail(format!("dist.{primitive} has one destination, not {}", destinations.len()));
    }
    match transfer.sync.iter().flat_map(|sync| &sync.informed).find(|rank| !destinations.contains(rank)) {
        Some(rank) => fail(format!("`except` names rank {rank}, which is no destination")),
        None => Ok(()),
    }
}

fn check_roles(op: Op<'_>, transfer: &Transfer, rank: usize) -> Result<()> {
    let name = op.name();
    let (is_source, is_destination) = (transfer.sources.contains(&rank), transfer.destinations.contains(&rank));
    if !is_source && !is_destination {
        return fail(format!("this is the function of rank {rank}, which takes no part in this {name}"));
    }
    if op.operands().is_empty() == is_source {
        let (is, takes) = if is_source { ("a", "an") } else { ("no", "no") };
        return fail(format!("rank {rank} is {is} source, so its {name} takes {takes} operand"));
    }
    let mut last = op;
    if transfer.is_async {
        if !transfer.primitive.has_traffic() {
            return fail(format!("{name} sends nothing, so it cannot be async"));
        }
        match op.results().pop().map(|pending| pending.users()).as_deref() {
            Some(&[wait]) if wait.name() == WAIT => last = wait,
            _ => return fail(format!("an async {name} returns a value, whose only use is one dist.wait")),
        }
    }
    if last.results().is_empty() == is_destination {
        let has = if is_destination { "a" } else { "no" };
        return fail(format!("rank {rank} is {has} destination, so its {} has {has} result", last.name()));
    }
    Ok(())
}

fn check_axes(transfer: &Transfer, axes: usize, has_no_operand: bool) -> Result<()> {
    let (name, join, cut) = (transfer.primitive, transfer.join.as_ref(), transfer.cut.as_ref());
    let named = [join.map(|join| join.axis), cut.map(|cut| cut.axis)];
    if let Some(axis) = named.into_iter().flatten().find(|&axis| axis >= axes) {
        return fail(format!("dist.{name} names axis {axis} of a tensor with {axes} axes"));
    }
    if named[0].is_some() && named[0] == named[1] {
        return fail(format!("dist.{name} joins one axis and cuts another"));
    }
    if join.is_some_and(|join| ![0, transfer.sources.len()].contains(&join.pieces.len())) {
        return fail(format!("`pieces` needs a size for each of the {} sources", transfer.sources.len()));
    }
    if has_no_operand && cut.is_some_and(|cut| cut.blocks.is_none()) {
        return fail(format!("with no operand, dist.{name} must say what it cuts, as in `cut 0 of \"n\"`"));
    }
    Ok(())
}

fn check_layouts(op: Op<'_>, transfer: &Transfer, axes: usize) -> Result<()> {
    let (before, after) = match (&transfer.before, &transfer.after) {
        (None, None) => return Ok(()),
        (Some(before), Some(after)) => (before, after),
        _ => return fail("`before` and `after` go together"),
    };
    if let Some(bad) =
        [before, after].iter().find(|layout| layout.pieces.len() != axes || layout.group_size().is_none())
    {
        return fail(format!("the layout {bad} needs positive numbers, and one in D for each of {axes} axes"));
    }
    match before.after(transfer) {
        None => return fail(format!("{} over {} ranks cannot start from {before}", op.name(), transfer.sources.len())),
        Some(given) if given != *after => {
            return fail(format!("{} turns {before} into {given}, not {after}", op.name()));
        }
        Some(_) => {}
    }
    let started = |op: Op<'_>| if op.name() == WAIT { op.operand(0).producer()?.get("after") } else { op.get("after") };
    let earlier: Option<Layout> = op.operands().pop().and_then(|operand| started(operand.producer()?));
    // A rank may leave replicas out, by sending just one of them.
    let follows = |earlier: &Layout| {
        (earlier.sums, &earlier.pieces) == (before.sums, &before.pieces) && earlier.replicas % before.replicas == 0
    };
    match earlier.filter(|earlier| !follows(earlier)) {
        Some(earlier) => fail(format!("the operand has the layout {earlier}, not {before}")),
        None => Ok(()),
    }
}

/// `scope` is what is known just before the op.
pub(super) fn check_sizes(op: Op<'_>, scope: &Scope) -> Result<()> {
    let (before, mut scope) = (scope, scope.clone());
    scope.advance(op)?;
    if op.name() == WAIT {
        let results = op.results();
        return check_same_types(&op.operands()[..results.len()], &results, &scope, "what dist.wait takes and gives");
    }
    let operand = known_types(&op.operands()).and_then(|mut types| types.pop()).map(|ty| ty.shape);
    let transfer = Transfer::of(op)?;
    // Only a rank that has no operand may learn how the tensor is cut.
    let is_learning = op.operands().is_empty() && transfer.cut.is_some();
    let knowing = if is_learning { &scope } else { before };
    knowing.check_bound(transfer.sizes().iter().flat_map(Expr::dims))?;
    let transfer = transfer.with_blocks(operand.as_deref(), &scope.facts);
    for (claim, _) in transfer.conditions(operand.as_deref(), &scope.facts)? {
        scope.assume(&claim)?;
    }
    let (Some(result), Some(rank)) = (op.received(), rank_at(op)) else {
        let pending = op.results();
        return check_same_types(
            &op.operands()[..pending.len()],
            &pending,
            &scope,
            "a sender's operand and its result",
        );
    };
    let written = TensorType::as_written(result.mlir_type())?.1;
    let sizes = transfer.result_sizes(rank, operand.as_deref(), written.len(), &scope.facts);
    for (axis, pair) in written.into_iter().zip(sizes).enumerate() {
        let is_told = op.operands().is_empty() || transfer.join.as_ref().is_some_and(|join| join.axis == axis);
        match pair {
            (Some(written), Some(size)) if !scope.facts.equal(&written, &size) => {
                return fail(format!("{} gives axis {axis} the size {size}, not that of {}", op.name(), shown(result)));
            }
            (None, None) if is_told => {
                return fail(format!("the result type of {} must give the size of axis {axis}", op.name()));
            }
            _ => {}
        }
    }
    Ok(())
}
