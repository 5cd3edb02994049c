//! What the picture shows of a function: a node for each input, result, kernel and other op that does something.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Function, Kind, Opcode, Origin, Result, Role as OpRole, Scope};
use dynopt_shapes::Expr;

use crate::report::provenance::{distinct, op_names, ranges, short_op_name, working_ops, working_origins};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Role {
    /// An input, a result, or an argument of a region.
    Interface,
    /// A matrix product, a convolution or attention, with what is fused around it.
    Contraction,
    Reduction,
    #[default]
    Plain,
    Check,
    Transfer,
    Control,
}

#[derive(Default)]
pub(super) struct Node {
    pub id: usize,
    pub role: Role,
    pub ops: String,
    pub types: Vec<String>,
    pub module: String,
    pub class: String,
    pub source_ops: String,
    pub lines: String,
    pub weights: Vec<String>,
    /// The nodes whose results it reads.
    pub reads: Vec<usize>,
    pub regions: Vec<(&'static str, Vec<Node>)>,
    /// Equal for nodes that do the same in different layers.
    pub likeness: u64,
}

/// Where a value comes from. Weights and constants would double the nodes, so their readers list them instead.
#[derive(Clone)]
enum Source {
    Node(usize),
    Weight(String),
    Constant,
}

pub(super) struct Collector<'c> {
    entry: Scope,
    is_fused: bool,
    sources: HashMap<Value<'c>, Source>,
    next_id: usize,
}

impl<'c> Collector<'c> {
    /// The ids start at `next_id`, which is moved past them.
    pub fn collect(function: Function<'c>, next_id: &mut usize) -> Result<Vec<Node>> {
        let is_fused = function.op().descendants().iter().any(|op| op.is(Opcode::Group));
        let mut collector =
            Self { entry: Scope::at_entry(function)?, is_fused, sources: HashMap::new(), next_id: *next_id };
        let mut nodes = collector.block(function.body(), &|index| function.input_name(index));
        let mut numbers = 0..;
        for (index, result) in function.results().into_iter().enumerate() {
            let name = match function.result_attribute::<i64>(index, Function::UPDATES) {
                Some(input) => format!("new {}", function.input_name(input as usize)),
                None => format!("out{}", numbers.next().unwrap_or(index)),
            };
            nodes.push(Node { types: vec![result.ty().to_string()], ..collector.interface(name, &[result], &[]) });
        }
        *next_id = collector.next_id;
        Ok(nodes)
    }

    fn block(&mut self, block: Block<'c>, name_argument: &dyn Fn(usize) -> String) -> Vec<Node> {
        let arguments = block.arguments().into_iter().enumerate();
        let mut nodes: Vec<_> =
            arguments.map(|(index, value)| self.interface(name_argument(index), &[], &[value])).collect();
        for op in block.ops().into_iter().filter(|&op| Some(op) != block.terminator()) {
            match self.stand_in(op) {
                Some(source) => drop(self.sources.insert(op.result(), source)),
                None => nodes.push(self.op(op)),
            }
        }
        nodes
    }

    /// For an op that gets no node.
    fn stand_in(&self, op: Op<'c>) -> Option<Source> {
        match op.kind()? {
            Kind::Weight { key, .. } => Some(Source::Weight(key)),
            Kind::Constant { .. } => Some(Source::Constant),
            kind if kind.is_view() => match &self.sources[&op.input()] {
                // Between kernels, a reshape only renames a buffer.
                Source::Node(_) if !self.is_fused => None,
                source => Some(source.clone()),
            },
            _ => None,
        }
    }

    fn interface(&mut self, name: String, operands: &[Value<'c>], results: &[Value<'c>]) -> Node {
        Node { role: Role::Interface, likeness: hash_of(&name), ops: name, ..self.wired(operands, results) }
    }

    fn wired(&mut self, operands: &[Value<'c>], results: &[Value<'c>]) -> Node {
        let types = results.iter().map(|result| result.ty().to_string()).collect();
        let mut node = Node { id: self.next_id, types, ..Node::default() };
        self.next_id += 1;
        for operand in operands {
            match &self.sources[operand] {
                Source::Node(id) => node.reads.push(*id),
                Source::Weight(key) => node.weights.push(key.clone()),
                Source::Constant => {}
            }
        }
        self.sources.extend(results.iter().map(|&result| (result, Source::Node(node.id))));
        node
    }

    fn op(&mut self, op: Op<'c>) -> Node {
        let names = op_names(op);
        let region_names = match op.opcode() {
            Some(Opcode::If) => &["then", "else"][..],
            Some(Opcode::While) => &["test", "body"],
            _ => &[],
        };
        let (mut regions, mut operands) = (Vec::new(), op.operands());
        for (&name, block) in region_names.iter().zip(op.blocks()) {
            regions.push((name, self.block(block, &|index| format!("carried {index}"))));
            operands.extend(block.yielded());
        }
        let origins = working_origins(op);
        let module = origins.first().and_then(|origin| origin.modules.last()).filter(|module| !module.path.is_empty());
        let mut node = Node {
            role: role(op),
            ops: detail(op).map_or(names.join(" "), |detail| format!("{} {detail}", names.join(" "))),
            module: module.map(|module| module.path.clone()).unwrap_or_default(),
            class: module.and_then(|module| module.class.rsplit('.').next()).unwrap_or_default().to_owned(),
            source_ops: distinct(origins.iter().filter_map(Origin::op_name).map(short_op_name)).join(", "),
            lines: lines(&origins),
            regions,
            ..self.wired(&operands, &op.results())
        };
        node.likeness = self.likeness(op, &node);
        node
    }

    fn likeness(&self, op: Op<'c>, node: &Node) -> u64 {
        // Each layer has data-dependent dims of its own.
        let general =
            |size: &Expr| size.substitute(&|dim| (!self.entry.is_bound(dim)).then(|| Expr::dim("u"))).to_string();
        let shapes: Vec<Vec<_>> =
            op.results().iter().map(|result| result.shape().iter().map(general).collect()).collect();
        let elements: Vec<_> = op.results().into_iter().map(Value::element).collect();
        let inside: Vec<Vec<_>> =
            node.regions.iter().map(|(_, nodes)| nodes.iter().map(|node| &node.likeness).collect()).collect();
        // A model's layers come from the same lines, even where their sizes differ. IR that was written out has lines of
        // its own for each, so its sizes must tell.
        let kin = if node.source_ops.is_empty() { hash_of((shapes, node.reads.len())) } else { hash_of(&node.lines) };
        let ops = if node.role == Role::Check { op.name() } else { &node.ops };
        hash_of((ops, &node.class, kin, elements, inside))
    }
}

fn role(op: Op<'_>) -> Role {
    let has = |is_wanted: fn(Op<'_>) -> bool| working_ops(op).into_iter().any(is_wanted);
    match op.opcode() {
        Some(Opcode::Assert | Opcode::Require | Opcode::Item) => Role::Check,
        Some(Opcode::If | Opcode::While) => Role::Control,
        None if op.name().starts_with("dist.") => Role::Transfer,
        _ if has(|op| op.role() == Some(OpRole::Product) || op.is_attention() || op.is(Opcode::Conv)) => {
            Role::Contraction
        }
        _ if has(|op| op.role() == Some(OpRole::Reduction) || op.is(Opcode::Scan) || op.is(Opcode::Argsort)) => {
            Role::Reduction
        }
        _ => Role::Plain,
    }
}

fn detail(op: Op<'_>) -> Option<String> {
    match op.kind()? {
        Kind::Assert { claim, .. } | Kind::If { claim: Some(claim) } => Some(claim.to_string()),
        Kind::Item { dim, .. } => Some(format!("as {dim}")),
        Kind::Require { message } => Some(message),
        Kind::Custom(custom) => Some(custom.callee),
        _ => None,
    }
}

/// As in `model.py:12, 14; layers.py:3`.
fn lines(origins: &[Origin]) -> String {
    let points = origins.iter().filter_map(Origin::model_point);
    let points = points.map(|point| (point.file.rsplit(['/', '\\']).next().unwrap_or_default(), point.line));
    let points = Vec::from_iter(points.collect::<BTreeSet<_>>());
    let in_file = |points: &[(&str, usize)]| format!("{}:{}", points[0].0, ranges(points.iter().map(|point| point.1)));
    points.chunk_by(|a, b| a.0 == b.0).map(in_file).collect::<Vec<_>>().join("; ")
}

fn hash_of(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}
