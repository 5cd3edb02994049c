//! A first look at the whole model: what it needs that we lack, and whether it keeps to the limits.

use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::{Diagnostic, Result};

use super::control;
use crate::onnx::file::data_type::DataType;
use crate::onnx::file::order::Body;
use crate::onnx::file::schema::{Function, Graph, Model, Node, Opset, plain_domain};
use crate::onnx::file::{MAX_DEPTH, too_deep, unsupported};
use crate::onnx::ops;

const NEWEST_OPSET: i64 = 29;
/// With every call of a function expanded.
const MAX_NODES: usize = 1 << 20;

/// The ops that meant something else before an opset up to 7.
const CHANGED: &[(i64, &str)] = &[
    (2, "GlobalLpPool LpPool Pad Split"),
    (4, "Concat"),
    (5, "Reshape"),
    (6, "Cast Selu Tile"),
    (
        7,
        "Add And BatchNormalization Div Dropout Equal GRU Gemm Greater LSTM Less Mul Or PRelu Pow RNN Sub Upsample Xor",
    ),
];

type FunctionName<'m> = (&'m str, &'m str, &'m str);

#[derive(Default)]
pub struct Survey<'m> {
    /// One error for each op or type that we lack.
    pub unsupported: Vec<Diagnostic>,
    pub is_random: bool,
    pub nodes: usize,
    functions: HashMap<FunctionName<'m>, &'m Function>,
    /// `None` while the function is being surveyed.
    extents: HashMap<FunctionName<'m>, Option<Extent>>,
    /// For each message, the first node with it and their number.
    lacking: BTreeMap<String, (&'m str, usize)>,
}

#[derive(Clone, Copy, Default)]
struct Extent {
    nodes: usize,
    depth: usize,
}

/// The opset of a node's domain. A function that names none has the model's.
pub fn version(node: &Node, opsets: [&[Opset]; 2]) -> Option<i64> {
    let is_own = |opset: &&Opset| plain_domain(&opset.domain) == plain_domain(&node.domain);
    opsets.into_iter().flatten().find(is_own).map(|opset| opset.version)
}

impl<'m> Survey<'m> {
    pub fn of(model: &'m Model) -> Result<Self> {
        let name = |function: &'m Function| (plain_domain(&function.domain), &*function.name, &*function.overload);
        let functions = model.functions.iter().map(|function| (name(function), function)).collect();
        let mut survey = Self { functions, ..Self::default() };
        let graph = model.graph.as_ref().expect("a decoded model has a graph");
        ensure!(!graph.outputs.is_empty(), "the graph has no outputs");
        let body = survey.body_of(graph)?;
        survey.nodes = survey.visit(&body, [&[], &model.opsets], 0)?.nodes;
        for (message, (first, count)) in std::mem::take(&mut survey.lacking) {
            let others = if count > 1 { format!(" and {} more", count - 1) } else { String::new() };
            survey.unsupported.push(unsupported(message).with_note(format!("in node `{first}`{others}")));
        }
        survey.check_interface(graph, &body);
        Ok(survey)
    }

    /// The function that a node calls. An op that we have comes first, since exporters define some as functions too.
    pub fn callee(&self, node: &'m Node) -> Option<&'m Function> {
        let function = self.functions.get(&(plain_domain(&node.domain), &node.op_type, &node.overload));
        function.copied().filter(|_| !plain_domain(&node.domain).is_empty() || !is_supported(node))
    }

    fn body_of(&self, graph: &'m Graph) -> Result<Body<'m>> {
        if !graph.sparse_initializers.is_empty() {
            return Err(unsupported("sparse initialisers are not supported".to_owned()));
        }
        Body::of_graph(graph)
    }

    fn visit(&mut self, body: &Body<'m>, opsets: [&'m [Opset]; 2], level: usize) -> Result<Extent> {
        let mut extent = Extent { nodes: body.nodes.len(), depth: 0 };
        if level > MAX_DEPTH {
            return Err(too_deep());
        }
        for &node in &body.nodes {
            let mut inner = Vec::new();
            for graph in node.subgraphs() {
                inner.push(self.visit(&self.body_of(graph)?, opsets, level + 1)?);
            }
            match self.callee(node) {
                Some(function) => inner.push(self.visit_function(function, opsets[1], level + 1)?),
                None => self.check(node, version(node, opsets)),
            }
            for Extent { nodes, depth } in inner {
                extent = Extent { nodes: extent.nodes + nodes, depth: extent.depth.max(depth + 1) };
            }
            ensure!(extent.nodes <= MAX_NODES, "with its functions expanded, the model has over {MAX_NODES} nodes");
        }
        if level + extent.depth > MAX_DEPTH { Err(too_deep()) } else { Ok(extent) }
    }

    fn visit_function(&mut self, function: &'m Function, opsets: &'m [Opset], level: usize) -> Result<Extent> {
        let name = (plain_domain(&function.domain), &*function.name, &*function.overload);
        match self.extents.get(&name) {
            Some(None) => bail!("the function {} calls itself", function.name),
            Some(&Some(extent)) => return Ok(extent),
            None => self.extents.insert(name, None),
        };
        let extent = self.visit(&Body::of_function(function)?, [&function.opsets, opsets], level)?;
        self.extents.insert(name, Some(extent));
        Ok(extent)
    }

    fn check(&mut self, node: &'m Node, version: Option<i64>) {
        let (name, is_standard) = (node.op_name(), plain_domain(&node.domain).is_empty());
        let has_changed =
            |version| CHANGED.iter().any(|(since, ops)| version < *since && ops.split(' ').any(|op| op == name));
        self.is_random |= ops::is_random(&name);
        let why = match version {
            _ if !is_supported(node) => "this op is not supported".to_owned(),
            None if is_standard => "the model names no opset for this op".to_owned(),
            Some(version) if is_standard && (version > NEWEST_OPSET || has_changed(version)) => {
                format!("this op is not supported in opset {version}, but only in opsets 7 to {NEWEST_OPSET}")
            }
            _ => return,
        };
        self.lacking.entry(format!("{name}: {why}")).or_insert((node.label(), 0)).1 += 1;
    }

    fn check_interface(&mut self, graph: &Graph, body: &Body<'_>) {
        let stored: std::collections::HashSet<_> = graph.initializers.iter().map(|tensor| &tensor.name).collect();
        for input in graph.inputs.iter().filter(|input| !stored.contains(&input.name)) {
            let outcome = match input.tensor_type() {
                None => Err(unsupported("only tensors are supported, not sequences, maps or optionals".to_owned())),
                Some(ty) if ty.shape.is_none() => Err(unsupported("the file does not give its rank".to_owned())),
                Some(ty) => DataType(ty.data_type.into()).element(),
            };
            self.unsupported.extend(outcome.err().map(|error| error.about(format_args!("input `{}`", input.name))));
        }
        for (output, name) in graph.outputs.iter().zip(&body.outputs) {
            let declared = output.tensor_type().filter(|ty| ty.data_type != 0);
            let error = declared.and_then(|ty| DataType(ty.data_type.into()).element().err());
            self.unsupported.extend(error.map(|error| error.about(format_args!("output `{name}`"))));
        }
    }
}

fn is_supported(node: &Node) -> bool {
    let name = node.op_name();
    ops::find(&name).is_some() || control::OPS.iter().any(|(own, _)| *own == name)
}

/// Such as `Conv` and `com.microsoft.Attention`, in order.
pub fn supported_onnx_ops() -> Vec<&'static str> {
    let mut names: Vec<_> = ops::names().chain(control::OPS.iter().map(|(name, _)| *name)).collect();
    names.sort_unstable();
    names
}
