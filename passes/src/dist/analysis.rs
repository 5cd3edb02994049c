//! Makes the [`Graph`] of a function: follows each splittable name from op to op, and joins those that meet.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Kind, Opcode, Origin, Result, common_factor};
use dynopt_shapes::{Expr, Splittable};
use pathfinding::undirected::connected_components::connected_components;

use super::graph::{DimData, Graph, InputData, NodeData, Phase, Read, Slot, TensorData, WeightUse};
use super::sizes::Estimates;
use super::source::{Source, reads};

struct Analysis<'s, 'c> {
    source: &'s Source<'c>,
    estimates: Estimates,
    tensors: Vec<TensorData>,
    /// Each tensor's number, and the member for its first axis.
    numbers: HashMap<Value<'c>, (usize, usize)>,
    /// The members are slots and the axes of tensors. Each has the sizes that a block must divide.
    members: Vec<Vec<Expr>>,
    links: Vec<(usize, usize)>,
    needed_whole: Vec<usize>,
    /// The inputs that are marked as parameters.
    parameters: HashSet<Value<'c>>,
    trains: bool,
}

/// The graph has a node for each placed op, in order.
pub(super) fn analyse(source: &Source<'_>, ranks: usize) -> Result<Graph> {
    let (function, estimates) = (source.function, Estimates::of(source)?);
    let mut analysis = Analysis {
        source,
        estimates,
        tensors: Vec::new(),
        numbers: HashMap::new(),
        members: Vec::new(),
        links: Vec::new(),
        needed_whole: Vec::new(),
        parameters: HashSet::new(),
        trains: function.trains(),
    };
    let mut inputs = Vec::new();
    for (number, input) in function.inputs().into_iter().enumerate() {
        let first = analysis.add_tensor(input, true).1;
        let is_state = function.is_state(number);
        analysis.tensors[number].is_trained = function.is_trained(number);
        analysis.parameters.extend(function.is_parameter(number).then_some(input));
        inputs.push(InputData {
            name: function.input_name(number),
            is_state,
            dims: (first..first + input.rank()).collect(),
        });
    }
    let placed = source.ops.iter().map(|(op, _)| *op).filter(|&op| source.is_placed(op));
    let nodes = placed.map(|op| analysis.node(op)).collect();
    let is_returned = |result| !function.updated_input(result).is_some_and(|input| function.is_trained(input));
    let results = function.results().into_iter().enumerate().filter(|&(result, _)| is_returned(result));
    let results = results.filter_map(|(_, result)| analysis.numbers.get(&analysis.base(result)));
    let (results, facts) = (results.map(|&(tensor, _)| tensor).collect(), source.last_scope().facts.clone());
    let mut graph = Graph { ranks, nodes, dims: Vec::new(), tensors: Vec::new(), inputs, results, facts };
    analysis.gather_dims(&mut graph);
    graph.tensors = analysis.tensors;
    if graph.trains() {
        find_phases(&mut graph);
    }
    Ok(graph)
}

/// Each node has come with the latest phase that its own op allows.
fn find_phases(graph: &mut Graph) {
    let mut earliest = vec![Phase::Update; graph.tensors.len()];
    graph.results.iter().for_each(|&tensor| earliest[tensor] = Phase::Forward);
    for node in graph.nodes.iter_mut().rev() {
        node.phase = node.results.iter().map(|&tensor| earliest[tensor]).fold(node.phase, Phase::min);
        node.reads.iter().for_each(|read| earliest[read.tensor] = earliest[read.tensor].min(node.phase));
    }
}

impl<'c> Analysis<'_, 'c> {
    fn add_tensor(&mut self, value: Value<'c>, is_stored: bool) -> (usize, usize) {
        let numbers = (self.tensors.len(), self.members.len());
        let (typical_bytes, largest_bytes) = self.estimates.bytes(value);
        self.tensors.push(TensorData { typical_bytes, largest_bytes, is_stored, is_trained: false });
        self.members.extend(value.shape().into_iter().map(|size| vec![size]));
        self.numbers.insert(value, numbers);
        numbers
    }

    /// Slots hold their member's number until the dims are gathered.
    fn node(&mut self, op: Op<'c>) -> NodeData {
        let (kind, names) = (op.kind().expect("a placed op is a dyn op"), self.source.names(op));
        let is_product = kind.is_product() || matches!(kind, Kind::Conv(_) | Kind::Custom(_));
        let has_own_loops = is_product || kind.is_anchor() || !kind.is_pure();
        let mut slots = Vec::new();
        for Splittable { name, size, is_summed, outputs, .. } in names {
            let (name, dim, results) = (name.clone(), self.members.len(), outputs.clone());
            slots.push(Slot { name, dim, is_summed: *is_summed, cuts_parameter: false, results });
            self.members.push(vec![size.clone()]);
        }
        let (mut read, mut weights) = (Vec::new(), Vec::new());
        for (number, value) in reads(op).into_iter().enumerate() {
            let cut = |(name, slot): (&Splittable, &Slot)| self.follow(value, (*name.inputs.get(number)?)?, slot.dim);
            let axes: Vec<_> = names.iter().zip(&slots).map(cut).collect();
            let base = self.base(value);
            let is_static_input = base.producer().is_none() && base.ty().static_shape().is_some();
            // In a program that marks no parameters, a static input where a weight would stand is taken for one.
            let seems_parameter = self.parameters.is_empty() && number > 0 && is_static_input;
            let is_parameter = self.source.is_constant(base) || self.parameters.contains(&base) || seems_parameter;
            slots.iter_mut().zip(&axes).for_each(|(slot, axis)| slot.cuts_parameter |= is_parameter && axis.is_some());
            if let Some(&(tensor, first)) = self.numbers.get(&base) {
                self.links
                    .extend(slots.iter().zip(&axes).filter_map(|(slot, axis)| Some((slot.dim, first + (*axis)?))));
                self.needed_whole
                    .extend((0..base.rank()).filter(|&axis| !axes.contains(&Some(axis))).map(|axis| first + axis));
                self.tensors[tensor].is_stored |= has_own_loops;
                if self.tensors[tensor].is_trained {
                    let (bytes, is_cut) = (self.estimates.bytes(base).0, axes.iter().map(Option::is_some).collect());
                    weights.push(WeightUse { key: format!("input {tensor}"), bytes, is_cut });
                }
                read.push(Read { tensor, axes });
            } else if let Some((Kind::Weight { key, .. }, _)) = base.definition() {
                let (bytes, is_cut) = (self.estimates.bytes(base).0, axes.iter().map(Option::is_some).collect());
                weights.push(WeightUse { key, bytes, is_cut });
            }
        }
        let mut results = Vec::new();
        for (number, result) in op.results().into_iter().enumerate() {
            let (tensor, first) = self.add_tensor(result, has_own_loops);
            self.links.extend(slots.iter().filter_map(|slot| Some((slot.dim, first + slot.results[number]?))));
            results.push(tensor);
        }
        let calls_out = op.descendants().iter().chain([&op]).any(|each| each.is(Opcode::Custom));
        let is_static = reads(op).into_iter().chain(op.results()).all(|value| value.ty().static_shape().is_some());
        let phase = if results.is_empty() || !self.trains {
            Phase::Forward
        } else if is_product || !is_static {
            Phase::Backward
        } else {
            Phase::Update
        };
        NodeData {
            phase,
            name: if let Kind::Custom(custom) = &kind { custom.callee.clone() } else { op.name().to_owned() },
            module: Origin::of(op.location()).and_then(|origin| origin.module_path().map(str::to_owned)),
            flops: self.estimates.flops(op, names),
            runs_once: calls_out || matches!(kind, Kind::Require { .. }),
            slots,
            reads: read,
            results,
            weights,
            is_product,
            takes_offsets: op.takes_offsets(),
        }
    }

    /// The op on demand that makes a value from one other, as a view or a cast of a weight does.
    fn step_back(&self, value: Value<'c>) -> Option<Op<'c>> {
        self.source.maker(value).filter(|op| op.operands().len() == 1)
    }

    fn base(&self, value: Value<'c>) -> Value<'c> {
        self.step_back(value).map_or(value, |op| self.base(op.input()))
    }

    /// The axis of a value's base that is cut when this axis of the value is. Tells `member` of the sizes on the way.
    fn follow(&mut self, value: Value<'c>, axis: usize, member: usize) -> Option<usize> {
        let Some(op) = self.step_back(value) else { return Some(axis) };
        let Some(name) = self.source.names(op).iter().find(|name| name.outputs[0] == Some(axis)) else {
            // A part of a weight is a weight of its own.
            return op.is(Opcode::Slice).then_some(axis);
        };
        self.members[member].push(name.size.clone());
        self.follow(op.input(), name.inputs[0]?, member)
    }

    fn gather_dims(&self, graph: &mut Graph) {
        let mut neighbours = vec![Vec::new(); self.members.len()];
        for &(slot, axis) in &self.links {
            neighbours[slot].push(axis);
            neighbours[axis].push(slot);
        }
        let mut roots = vec![0; self.members.len()];
        let all: Vec<_> = (0..self.members.len()).collect();
        for (root, component) in connected_components(&all, |&member| neighbours[member].clone()).iter().enumerate() {
            component.iter().for_each(|&member| roots[member] = root);
        }
        let (mut numbers, mut dim_of, mut seen) = (HashMap::new(), Vec::new(), HashSet::new());
        for (root, sizes) in roots.into_iter().zip(&self.members) {
            let dim = *numbers.entry(root).or_insert(graph.dims.len());
            if dim == graph.dims.len() {
                let blocks = sizes[0].clone();
                graph.dims.push(DimData { blocks, typical_blocks: 0.0, slots: Vec::new(), is_needed_whole: false });
            }
            // A size with nothing in common is left out. Only the ops that have it then pay, with a change of layout.
            for size in sizes.iter().filter(|&size| seen.insert((dim, size))) {
                let common = common_factor(&graph.dims[dim].blocks, size, &graph.facts);
                if common.as_int() != Some(1) {
                    graph.dims[dim].blocks = common;
                }
            }
            dim_of.push(dim);
        }
        self.needed_whole.iter().for_each(|&member| graph.dims[dim_of[member]].is_needed_whole = true);
        graph.dims.iter_mut().for_each(|dim| dim.typical_blocks = self.estimates.typical(&dim.blocks));
        graph.inputs.iter_mut().flat_map(|input| &mut input.dims).for_each(|dim| *dim = dim_of[*dim]);
        for (node, data) in graph.nodes.iter_mut().enumerate() {
            for (number, slot) in data.slots.iter_mut().enumerate() {
                slot.dim = dim_of[slot.dim];
                let dim = &mut graph.dims[slot.dim];
                match dim.slots.last() {
                    Some(&(earlier, _)) if earlier == node => dim.is_needed_whole = true,
                    _ => dim.slots.push((node, number)),
                }
            }
        }
    }
}
