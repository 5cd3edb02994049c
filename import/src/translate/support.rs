//! Which nodes matter, and which of those cannot be translated.

use std::collections::HashSet;

use dynopt_dialects::{Diagnostic, Fault, Origin};

use super::{control, custom, location};
use crate::file::schema::{Argument, Graph, Node};
use crate::{CustomOp, aten};

pub struct Live<'a> {
    pub nodes: Vec<&'a Node>,
    pub names: HashSet<&'a str>,
}

/// The nodes that have an effect or that an output depends on, in order, and the values that they use.
pub fn live_nodes(graph: &Graph) -> Live<'_> {
    let mut names: HashSet<_> = graph.outputs.iter().flat_map(Argument::names).collect();
    let (mut nodes, offsets) = (Vec::new(), storage_offsets(graph));
    for node in graph.nodes.iter().rev() {
        let checks_offset = node.op_name() == "aten._assert_scalar.default" && reads_any(node, &offsets);
        let is_used = node.result_names().iter().any(|name| names.contains(name));
        if is_used || (may_have_effect(node) && !checks_offset) {
            names.extend(node.inputs.iter().flat_map(|input| input.arg.names()));
            nodes.push(node);
        }
    }
    nodes.reverse();
    Live { nodes, names }
}

/// The numbers that are computed from places in PyTorch's memory. Tracing asserts their ranges after it indexes by
/// a data-dependent integer, which says nothing that our own index checks do not.
fn storage_offsets(graph: &Graph) -> HashSet<&str> {
    let mut offsets = HashSet::new();
    for node in &graph.nodes {
        let is_derived = node.target.starts_with("_operator.") && reads_any(node, &offsets);
        if is_derived || node.op_name() == "aten.sym_storage_offset.default" {
            offsets.extend(node.result_names());
        }
    }
    offsets
}

fn reads_any(node: &Node, names: &HashSet<&str>) -> bool {
    node.inputs.iter().flat_map(|input| input.arg.names()).any(|name| names.contains(name))
}

fn may_have_effect(node: &Node) -> bool {
    if control::find(&node.target).is_some() {
        return node.subgraphs().any(|graph| graph.nodes.iter().any(may_have_effect));
    }
    if node.op_name() == "aten._assert_tensor_metadata.default" {
        // The translator compares every tensor with its metadata anyway.
        return false;
    }
    // The file does not say which arguments an op writes, so that of another library may write any.
    let is_foreign = node.target.starts_with("torch.ops.") && !node.target.starts_with("torch.ops.aten.");
    let writes_argument = node.inputs.iter().any(|input| matches!(input.name.as_str(), "out" | "running_mean"));
    is_foreign || writes_argument || aten::is_in_place(&node.target) || node.result_names().is_empty()
}

/// Whether there is a handler for a target such as `torch.ops.aten.add.Tensor`. It may still refuse some arguments.
pub fn is_supported(target: &str) -> bool {
    control::find(target).is_some() || aten::find(target).is_some()
}

/// One error for each op that is needed but not supported, at each line that uses it.
pub fn unsupported_ops(graph: &Graph, declared: &[CustomOp], outer: &Origin) -> Vec<Diagnostic> {
    let mut errors = Vec::new();
    for node in live_nodes(graph).nodes {
        if !is_supported(&node.target) && custom::find(declared, node).is_none() {
            let error = Diagnostic::error("this op is not supported").due_to(Fault::Unsupported);
            let error = custom::advice(node).into_iter().fold(error, Diagnostic::with_note);
            errors.push(location::in_node(error, node, &location::origin(node, outer)));
        }
        errors.extend(
            node.subgraphs().flat_map(|inner| unsupported_ops(inner, declared, &location::origin(node, outer))),
        );
    }
    let mut seen = HashSet::new();
    errors.retain(|error| seen.insert((error.message.clone(), error.point.clone())));
    errors
}
