//! Replaces `@main` with a function for each rank, as a policy plans it.

mod custom;
mod fused_weights;
mod micro_batches;
mod ranks;
mod splitter;

use std::collections::HashMap;
use std::sync::Arc;

use dynopt_dialects::dist::MAX_RANKS;
use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Fault, Function, Kind, Result, Scope, Weights};
use dynopt_shapes::Expr;

use self::micro_batches::MicroBatches;
use self::ranks::Ranks;
use self::splitter::{Splitter, Task};
use super::analysis::analyse;
use super::graph::Graph;
use super::plan::{Plan, Policy, Role};
use super::source::Source;
use super::spread::Mesh;
use crate::origins::keep_through_rebuilding;
use crate::{PassContext, infer_shapes, remove_dead_code};

/// On a partitioned module: the name of its policy, and its plan in words.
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
    let (main, old_ops) = (Function::main(module)?, module.blocks()[0].ops());
    if Function::entries(module)?.len() > 1 {
        return Err(Diagnostic::error("a program with several entries cannot be partitioned").due_to(Fault::Option));
    }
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
    old_ops.into_iter().chain(unrolled).for_each(Op::erase);
    module.set(POLICY, &name);
    module.set(PLAN, &describe(&plan));
    // A rank may know less than the whole program did, and then checks more.
    functions.into_iter().try_for_each(|function| infer_shapes(function, context))
}

/// An empty function with the inputs, dims and assumptions of another.
fn twin(function: Function<'_>) -> Function<'_> {
    let module = function.op().block().expect("a function is in a module").parent();
    let twin = Function::create(module, &function.name(), function.op().location());
    for input in function.inputs() {
        twin.body().add_argument(input.mlir_type(), input.location());
    }
    twin.copy_attributes(function);
    twin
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
    let sites = MicroBatches::new(function, plan.micro_batches)?;
    let mut splitter = Splitter::new(source, &mesh, sites, function.inputs(), weights);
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
                splitter.sites.own(&made);
            }
            originals.extend(made.into_iter().map(|copy| (copy, node)));
        }
    }
    let results = splitter.results()?;
    splitter.sites.finish(&results);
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
    let module = main.op().block().expect("a function is in a module").parent();
    let mut functions = vec![twin(main)];
    functions[0].op().set("sym_name", &"main".to_owned());
    for rank in 1..graph.ranks {
        functions.push(Function::create(module, &format!("rank{rank}"), main.op().location()));
        functions[rank].set_dims(&main.dims()?);
    }
    (0..).zip(&functions).for_each(|(rank, function): (i64, _)| function.op().set(Function::RANK, &rank));

    let mut splitter = Splitter::new(source, &mesh, Ranks::new(&mesh, &functions)?, functions[0].inputs(), weights);
    for claim in main.assumptions()? {
        splitter.sites.require(&claim, "the inputs must meet the program's assumptions", main.op().location())?;
    }
    let mut nodes = placements.iter().enumerate();
    for (op, scope) in &source.ops {
        splitter.scope = scope;
        if let Some((node, Placement { stage, roles })) = source.is_placed(*op).then(|| nodes.next()).flatten() {
            splitter.run(*op, *stage, &tasks(source, *op, graph, node, roles, &mesh, scope))?;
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
    let results = splitter.results()?;
    splitter.sites.finish(&results);
    Ok(functions)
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
