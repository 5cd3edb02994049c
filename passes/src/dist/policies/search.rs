//! The `auto` policy: tries every way to factor the ranks into stages, data and weights, and keeps the fastest plan
//! that fits in memory.

use super::cost::estimate;
use super::{BuiltIn, DATA_AXIS, Outline, data, stages};
use crate::dist::graph::Graph;
use crate::dist::plan::Plan;

/// Of the inputs' dims, only so many are tried as the batch.
const MOST_BATCH_DIMS: usize = 4;

pub(super) fn best(graph: &Graph, policy: &BuiltIn) -> Result<Plan, String> {
    let divisors = |number: usize| (1..=number).filter(move |&divisor| number.is_multiple_of(divisor));
    let mut batches: Vec<_> = data::input_dims(graph).into_iter().take(MOST_BATCH_DIMS).map(Some).collect();
    batches.extend(batches.is_empty().then_some(None));
    let mut outlines = Vec::new();
    for stages in divisors(graph.ranks()) {
        let counts = match policy.micro_batches {
            _ if stages == 1 => vec![1],
            Some(count) => vec![count],
            None => vec![1, 2, stages::usual_micro_batches(stages)],
        };
        for tensor in divisors(graph.ranks() / stages) {
            let data = graph.ranks() / stages / tensor;
            for &batch in &batches {
                outlines.extend(counts.iter().map(|&micro_batches| Outline {
                    stages,
                    data,
                    tensor,
                    batch,
                    micro_batches,
                }));
            }
        }
    }
    let plans = outlines.into_iter().map(|outline| outline.fill_in(graph, policy));
    within_limit(graph, policy, plans.chain([on_one_rank(graph)]))
}

/// For a program too small to gain from any traffic.
fn on_one_rank(graph: &Graph) -> Plan {
    let mut plan = Plan::new(graph, 1, &[graph.ranks()]);
    graph.nodes().for_each(|node| plan.run_alone(DATA_AXIS, node));
    plan
}

/// The fastest of the plans that fit; of equals, the first.
pub(super) fn within_limit(
    graph: &Graph,
    policy: &BuiltIn,
    plans: impl IntoIterator<Item = Plan>,
) -> Result<Plan, String> {
    let limit = policy.memory_limit.map_or(f64::INFINITY, |bytes| bytes as f64);
    let (mut fastest, mut least_bytes) = (None::<(f64, Plan)>, f64::INFINITY);
    for plan in plans {
        plan.check(graph)?;
        let cost = estimate(graph, &plan, &policy.machine);
        least_bytes = least_bytes.min(cost.bytes);
        if cost.bytes <= limit && fastest.as_ref().is_none_or(|(seconds, _)| cost.seconds < *seconds) {
            fastest = Some((cost.seconds, plan));
        }
    }
    fastest.map(|(_, plan)| plan).ok_or_else(|| {
        format!(
            "no plan fits in the memory limit of {limit} bytes: at the largest sizes, the smallest needs about {least_bytes:.0} \
             on one rank. Use more ranks, or lower the dims' max"
        )
    })
}
