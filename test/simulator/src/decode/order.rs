//! Ranks steps so that running the lowest rank first brings diverged lanes together again.
//!
//! The order in the text will not do: LLVM puts a loop's latch before its header, and cold blocks at the end.
//! Here every step comes after those that lead to it, back edges aside, and a loop before its exits.

use petgraph::Direction::Incoming;
use petgraph::algo::kosaraju_scc;
use petgraph::graphmap::DiGraphMap;

use crate::program::{Action, Step};

/// Nodes are the first steps of basic blocks.
type Flow = DiGraphMap<usize, ()>;

pub fn ranks(steps: &[Step]) -> Vec<usize> {
    let mut starts = vec![0, steps.len()];
    for (index, step) in steps.iter().enumerate() {
        if !jumps(step).is_empty() || matches!(step.action, Action::Exit | Action::Trap) {
            starts.push(index + 1);
            starts.extend(jumps(step));
        }
    }
    starts.sort_unstable();
    starts.dedup();

    let mut flow = Flow::new();
    for &[start, end] in starts.array_windows() {
        let last = &steps[end - 1];
        let leaves = matches!(last.action, Action::Exit | Action::Trap) || !jumps(last).is_empty();
        let next = (last.guard.is_some() || !leaves).then_some(end);
        flow.add_node(start);
        flow.extend(jumps(last).iter().copied().chain(next).map(|target| (start, target)));
    }
    let mut blocks = Vec::new();
    order(&flow, &mut blocks);

    let end_of = |start| starts[starts.partition_point(|&other| other <= start)];
    let mut ranks = vec![0; steps.len()];
    for (rank, step) in blocks.into_iter().flat_map(|start| start..end_of(start)).enumerate() {
        ranks[step] = rank;
    }
    ranks
}

fn jumps(step: &Step) -> &[usize] {
    match &step.action {
        Action::Branch(target) => std::slice::from_ref(target),
        Action::IndexedBranch { targets, .. } => targets,
        _ => &[],
    }
}

fn order(flow: &Flow, blocks: &mut Vec<usize>) {
    for component in kosaraju_scc(flow).into_iter().rev() {
        if let [block] = component[..] {
            blocks.push(block);
            continue;
        }
        let is_entered = |block| flow.neighbors_directed(block, Incoming).any(|from| !component.contains(&from));
        let header = component.iter().copied().min_by_key(|&block| (!is_entered(block), block));
        // Without its back edges, a loop falls apart into its own blocks and inner loops.
        let is_forward = |&(_, to, _): &(usize, usize, &())| Some(to) != header && component.contains(&to);
        let edges = component.iter().flat_map(|&block| flow.edges(block)).filter(is_forward);
        order(&edges.collect(), blocks);
    }
}
