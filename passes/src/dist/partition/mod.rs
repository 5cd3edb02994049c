//! Replaces each entry with a function for each rank, as a policy plans it.

mod custom;
mod fused_weights;
mod interface;
mod local;
mod micro_batches;
mod ranks;
mod splitter;
mod training;

use std::collections::HashMap;
use std::sync::Arc;

use dynopt_dialects::dist::MAX_RANKS;
use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Fault, Function, Kind, Result, Scope, Weights};
use dynopt_shapes::Expr;

use self::interface::{Interface, twin};
use self::micro_batches::MicroBatches;
use self::ranks::Ranks;
use self::splitter::{Held, Splitter, Task};
use self::training::Job;
use super::analysis::analyse;
use super::graph::{Graph, Phase};
use super::overlap::overlap_transfers;
use super::plan::{Plan, Policy, Role};
use super::source::Source;
use super::spread::Mesh;
use crate::origins::keep_through_rebuilding;
use crate::{PassContext, infer_shapes, remove_dead_code};

/// On a partitioned module: the name of its policy, and its plan in words. Of several entries, each has its own plan.
pub const POLICY: &str = "dist.policy";
pub const PLAN: &str = "dist.plan";

#[derive(Clone)]
pub struct Partitioning {
    pub ranks: usize,
    /// Of the policy.
    pub name: String,
    pub policy: Arc<dyn Policy>,
}

/// Where a placed op runs, and what it does along each axis of the mesh there.
#[derive(Clone)]
struct Placement {
    stage: usize,
    roles: Vec<Role>,
}

pub fn partition(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let Some(Partitioning { ranks, name, policy }) = context.partitioning.clone() else { return Ok(()) };
    match Function::of_ranks(module).len() {
        _ if !(1..=MAX_RANKS).contains(&ranks) => {
            return Err(
                Diagnostic::error(format!("there can be 1 to {MAX_RANKS} ranks, not {ranks}")).due_to(Fault::Option)
            );
        }
        0 if ranks > 1 => {}
        written if written == 0 || written == ranks => return Ok(()),
        written => return Err(Diagnostic::error(format!("the program is already for {written} ranks, not {ranks}"))),
    }
    keep_through_rebuilding(module, || write_ranks(module, Partitioning { ranks, name, policy }, context))
}

fn write_ranks(
    module: Op<'_>,
    Partitioning { ranks, name, policy }: Partitioning,
    context: &mut PassContext,
) -> Result<()> {
    let (entries, old_ops) = (Function::entries(module)?, module.blocks()[0].ops());
    let (is_local, has_several) = (context.options.inputs == "local", entries.len() > 1);
    let refuse = |message: &str| Err(Diagnostic::error(message).due_to(Fault::Option));
    if is_local && (!matches!(name.as_str(), "auto" | "data") || context.options.shard_optimizer) {
        return refuse("Options::inputs(\"local\") needs the data policy, and no Options::shard_optimizer(true)");
    }
    // Each entry has a plan of its own, and would hold other pieces of the trained state.
    if !is_local && has_several && entries.iter().any(|entry| entry.trains()) {
        return refuse("a training step can be one of several entries on ranks only with Options::inputs(\"local\")");
    }
    let mut written = Vec::new();
    for entry in entries {
        let (functions, plan) = match is_local {
            true => local::write_local(entry, ranks).map(|all| (all, format!("{ranks} ranks that each bring a batch"))),
            false => write_planned(entry, ranks, &*policy, context),
        }
        .map_err(|error| if has_several { error.with_note(format!("in entry {}", entry.name())) } else { error })?;
        if has_several { functions[0].op() } else { module }.set(PLAN, &plan);
        written.push((functions, entry.trains()));
    }
    old_ops.into_iter().for_each(Op::erase);
    module.set(POLICY, &name);
    written.into_iter().try_for_each(|(functions, trains)| {
        // A rank may know less than the whole program did, and then checks more.
        functions.iter().try_for_each(|&function| infer_shapes(function, context))?;
        if trains { overlap_transfers(functions[0]) } else { Ok(()) }
    })
}

/// Each rank's function, and the plan in words.
fn write_planned<'c>(
    main: Function<'c>,
    ranks: usize,
    policy: &dyn Policy,
    context: &mut PassContext,
) -> Result<(Vec<Function<'c>>, String)> {
    fused_weights::part_fused_products(main)?;
    remove_dead_code(main, context)?;

    let mut source = Source::of(main)?;
    let mut graph = analyse(&source, ranks)?;
    let plan = policy.plan(&graph).and_then(|plan| plan.check(&graph).map(|()| plan));
    let plan = plan.map_err(|why| Diagnostic::error(format!("cannot partition the program: {why}")))?;
    let placement = |node| Placement { stage: plan.stage_of[node], roles: plan.roles(&graph, node) };
    let mut placements: Vec<_> = (0..graph.nodes.len()).map(placement).collect();
    let mut unrolled = None;
    if plan.micro_batches > 1 {
        let (function, originals) = unroll(&source, &graph, &plan, &mut context.weights)?;
        source = Source::of(function)?;
        let copies = analyse(&source, ranks)?;
        placements = place_copies(&source, &copies, &originals, &graph, &placements, plan.mesh().0.len());
        (graph, unrolled) = (copies, Some(function.op()));
    }
    let functions = split(&source, &graph, &plan, &placements, &mut context.weights)?;
    unrolled.into_iter().for_each(Op::erase);
    Ok((functions, describe(&plan)))
}

fn tasks<'s, 'c>(
    source: &'s Source<'c>,
    op: Op<'c>,
    graph: &Graph,
    node: usize,
    roles: &[Role],
    mesh: &Mesh,
    scope: &Scope,
) -> Vec<Task<'s>> {
    let task = |(role, &ways): (&Role, &usize)| match *role {
        Role::Replica => Task::Replica,
        Role::Alone => Task::Alone,
        Role::Split(slot) => {
            Task::split(&source.names(op)[slot], &graph.dims[graph.nodes[node].slots[slot].dim].blocks, ways, scope)
        }
    };
    roles.iter().zip(&mesh.0).map(task).collect()
}

/// A copy of the function with its ops repeated for each micro-batch, and the node that each placed op came from.
fn unroll<'c>(
    source: &Source<'c>,
    graph: &Graph,
    plan: &Plan,
    weights: &mut Weights,
) -> Result<(Function<'c>, HashMap<Op<'c>, usize>)> {
    let (function, mesh) = (twin(source.function), Mesh(vec![plan.micro_batches]));
    source.function.entry_name().inspect(|_| function.op().set(Function::ENTRY, &()));
    let sites = MicroBatches::new(function, plan.micro_batches)?;
    let at_first = |input| Held {
        spread: mesh.at_first(),
        parts: (0..mesh.sites()).map(|site| (site == 0).then_some(input)).collect(),
    };
    let mut splitter =
        Splitter::new(source, &mesh, sites, function.inputs().into_iter().map(at_first).collect(), weights);
    let trains = graph.trains();
    let (mut originals, mut nodes) = (HashMap::new(), 0..);
    for (op, scope) in &source.ops {
        splitter.scope = scope;
        if let Some(Kind::Assert { claim, message }) = op.kind() {
            splitter.sites.builder.location = op.location();
            splitter.sites.builder.assert(&claim, &message)?;
        } else if let Some(node) = source.is_placed(*op).then(|| nodes.next()).flatten() {
            let made =
                splitter.run(*op, 0, &tasks(source, *op, graph, node, &[plan.micro_roles[node]], &mesh, scope))?;
            if made.len() >= plan.micro_batches && plan.micro_roles[node] != Role::Alone {
                let stage = plan.stage_of[node];
                let depth =
                    if graph.nodes[node].phase == Phase::Forward { stage } else { 2 * (plan.stages - 1) - stage };
                splitter.sites.own(&made, if trains { depth } else { 0 });
            }
            originals.extend(made.into_iter().map(|copy| (copy, node)));
        }
    }
    let results = splitter.results(vec![mesh.at_first(); source.function.results().len()])?;
    splitter.sites.finish(&results.into_iter().filter_map(|parts| parts[0]).collect::<Vec<_>>());
    Ok((function, originals))
}

/// A copy goes where its original would. What cuts or joins micro-batches runs on one rank, beside its operand.
fn place_copies<'c>(
    source: &Source<'c>,
    copies: &Graph,
    originals: &HashMap<Op<'c>, usize>,
    graph: &Graph,
    planned: &[Placement],
    axes: usize,
) -> Vec<Placement> {
    let mut stage_of_tensor = vec![0; copies.tensors.len()];
    let ops = source.ops.iter().map(|(op, _)| op).filter(|&&op| source.is_placed(op));
    let place = |(op, copy): (&Op<'c>, &super::graph::NodeData)| {
        let placement = match originals.get(op).map(|&node| (&graph.nodes[node], &planned[node])) {
            Some((original, Placement { stage, roles })) => {
                let whole = if copy.runs_once { Role::Alone } else { Role::Replica };
                let role = |role: &Role| match *role {
                    Role::Split(slot) => copy
                        .slots
                        .iter()
                        .position(|own| own.name == original.slots[slot].name)
                        .map_or(whole, Role::Split),
                    other => other,
                };
                Placement { stage: *stage, roles: roles.iter().map(role).collect() }
            }
            None => {
                let stage = copy.reads.iter().map(|read| stage_of_tensor[read.tensor]).max().unwrap_or(0);
                Placement { stage, roles: vec![Role::Alone; axes] }
            }
        };
        copy.results.iter().for_each(|&tensor| stage_of_tensor[tensor] = placement.stage);
        placement
    };
    ops.zip(&copies.nodes).map(place).collect()
}

fn split<'c>(
    source: &Source<'c>,
    graph: &Graph,
    plan: &Plan,
    placements: &[Placement],
    weights: &mut Weights,
) -> Result<Vec<Function<'c>>> {
    let (main, mesh) = (source.function, plan.mesh());
    let placed = source.ops.iter().filter(|(op, _)| source.is_placed(*op)).zip(placements).enumerate();
    let jobs: Vec<_> = placed
        .map(|(node, ((op, scope), Placement { stage, roles }))| Job {
            op: *op,
            stage: *stage,
            tasks: tasks(source, *op, graph, node, roles, &mesh, scope),
        })
        .collect();
    let interface = Interface::new(main, &mesh, graph.ranks, training::homes(source, graph, &jobs, &mesh), weights)?;
    let mut early_reads = if graph.trains() { training::early_reads(source, &jobs) } else { HashMap::new() };

    let sites = Ranks::new(&mesh, &interface.functions)?;
    let mut splitter = Splitter::new(source, &mesh, sites, interface.inputs.clone(), weights);
    for claim in main.assumptions()? {
        splitter.sites.require(&claim, "the inputs must meet the program's assumptions", main.op().location())?;
    }
    let mut jobs = jobs.iter().peekable();
    for (op, scope) in &source.ops {
        splitter.scope = scope;
        if let Some(job) = jobs.next_if(|job| job.op == *op) {
            splitter.run(*op, job.stage, &job.tasks)?;
            splitter.fetch_all(early_reads.remove(op).unwrap_or_default())?;
        }
        match op.kind() {
            Some(Kind::Assert { claim, message }) => splitter.sites.require(&claim, &message, op.location())?,
            Some(Kind::Item { dim, max: Some(max) }) => {
                splitter.sites.require(
                    &Expr::dim(&dim).at_most(max),
                    "a data-dependent size is too large",
                    op.location(),
                )?;
            }
            _ => {}
        }
    }
    let results = splitter.results(interface.result_spreads())?;
    splitter.sites.wait_for_sends();
    interface.finish(&results);
    Ok(interface.functions)
}

fn describe(plan: &Plan) -> String {
    let mut parts = Vec::new();
    if plan.stages > 1 {
        parts.push(format!("{} stages", plan.stages));
    }
    if plan.micro_batches > 1 {
        parts.push(format!("{} micro-batches", plan.micro_batches));
    }
    for (axis, ways) in plan.long_axes().zip(plan.mesh().0) {
        parts.push(match plan.labels[axis].join(", ") {
            dims if dims.is_empty() => format!("{ways} ranks that split nothing"),
            dims => format!("{ways} ranks that split {dims}"),
        });
    }
    parts.join("; ")
}
