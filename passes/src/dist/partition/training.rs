//! What a training step needs of the partitioner: a home for its state, and transfers that start early.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};

use super::splitter::{Task, shares};
use crate::dist::graph::{Graph, Phase};
use crate::dist::source::{Source, reads};
use crate::dist::spread::{Mesh, Share, Spread};

/// A placed op, with what it does on its stage.
pub(super) struct Job<'s, 'c> {
    pub op: Op<'c>,
    pub stage: usize,
    pub tasks: Vec<Task<'s>>,
}

impl<'c> Job<'_, 'c> {
    /// Each value that the op reads, and how it wants that held.
    fn wants(&self) -> impl Iterator<Item = (Value<'c>, Spread)> {
        let spread = |number| Spread { stage: self.stage, shares: shares(&self.tasks, |task| task.of_operand(number)) };
        reads(self.op).into_iter().enumerate().map(move |(number, value)| (value, spread(number)))
    }
}

/// How each input is held. Trained state lies as the op that updates it wants it, so that it is updated in place.
pub(super) fn homes<'c>(source: &Source<'c>, graph: &Graph, jobs: &[Job<'_, 'c>], mesh: &Mesh) -> Vec<Spread> {
    let mut readers = HashMap::new();
    for is_update in [false, true] {
        let chosen = jobs.iter().zip(&graph.nodes).filter(|(_, node)| (node.phase == Phase::Update) == is_update);
        readers.extend(chosen.flat_map(|(job, _)| job.wants()));
    }
    let is_static = |share: &Share| !matches!(share, Share::Piece { blocks, .. } if blocks.as_int().is_none());
    let home = |(number, input): (usize, Value<'c>)| match readers.remove(&input) {
        _ if !source.function.is_trained(number) => mesh.at_first(),
        Some(spread) if spread.shares.iter().all(is_static) => spread,
        other => mesh.everywhere(other.map_or(0, |spread| spread.stage), Share::Replica),
    };
    source.function.inputs().into_iter().enumerate().map(home).collect()
}

/// For each op, the reads of its results that are best fetched as soon as it has run: those of another stage, and those
/// of a sum whose terms are on several ranks.
pub(super) fn early_reads<'c>(source: &Source<'c>, jobs: &[Job<'_, 'c>]) -> HashMap<Op<'c>, Vec<(Value<'c>, Spread)>> {
    let (mut early, makers) =
        (HashMap::<_, Vec<_>>::new(), jobs.iter().map(|job| (job.op, job)).collect::<HashMap<_, _>>());
    let scopes: HashMap<_, _> = source.ops.iter().map(|(op, scope)| (*op, scope)).collect();
    for (value, wanted) in jobs.iter().flat_map(Job::wants) {
        let behind = |view: &Value<'c>| source.maker(*view).filter(|op| op.operand_count() == 1).map(Op::input);
        let chain: Vec<_> = std::iter::successors(Some(value), behind).collect();
        let Some(maker) = chain.last().and_then(|base| makers.get(&base.producer()?)) else { continue };
        let is_sum = maker.tasks.iter().any(|task| matches!(task, Task::Split { name, .. } if name.is_summed));
        let mut dims = chain.iter().flat_map(|view| view.shape()).flat_map(|size| size.dims());
        if (is_sum || maker.stage != wanted.stage) && dims.all(|dim| scopes[&maker.op].is_bound(&dim)) {
            early.entry(maker.op).or_default().push((value, wanted));
        }
    }
    early
}
