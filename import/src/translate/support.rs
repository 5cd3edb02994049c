//! Which nodes matter, which of those cannot be translated, and which deserve a warning.

use std::collections::HashSet;

use dynopt_dialects::{Diagnostic, Fault, Origin};

use super::{control, custom, location};
use crate::aten;
use crate::call::target::is_in_place;
use crate::file::schema::{Argument, Graph, Node, Program, Tracer};
use crate::options::{CustomOp, Options};

pub struct Live<'a> {
    pub nodes: Vec<&'a Node>,
    pub names: HashSet<&'a str>,
}

/// The nodes that have an effect or that an output depends on, in order, and the values that they use.
pub fn live_nodes(graph: &Graph) -> Live<'_> {
    let mut names: HashSet<_> = graph.outputs.iter().flat_map(Argument::names).collect();
    names.extend(graph.sizes_read.keys().map(String::as_str));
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
    is_foreign || writes_argument || is_in_place(&node.target) || node.result_names().is_empty()
}

/// Whether there is a handler for a target such as `torch.ops.aten.add.Tensor`. It may still refuse some arguments.
pub fn is_supported(target: &str) -> bool {
    control::find(target).is_some() || aten::find(target).is_some()
}

/// Gives one error for each op that is needed but not supported, at each line that uses it.
pub fn check_support(program: &Program, options: &Options) -> Result<(), Vec<Diagnostic>> {
    let errors = unsupported_ops(&program.graph_module.graph, &options.custom_ops, &Origin::default());
    if errors.is_empty() { Ok(()) } else { Err(errors) }
}

fn unsupported_ops(graph: &Graph, declared: &[CustomOp], outer: &Origin) -> Vec<Diagnostic> {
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

/// Points out the first norm of an export that updates its running statistics. `torch.compile` is used for training,
/// and `dynopt.compile` looks at the modules themselves.
pub fn training_mode_warning(program: &Program) -> Option<Diagnostic> {
    fn first_in(graph: &Graph, outer: &Origin) -> Option<Diagnostic> {
        graph.nodes.iter().find_map(|node| {
            let given = |name| node.inputs.iter().find(|input| input.name == name).map(|input| &input.arg);
            let is_training = matches!(given("training").or(given("use_input_stats")), Some(Argument::Bool(true)))
                || node.target.contains("_with_update");
            if is_training && given("running_mean").is_some_and(|mean| !mean.names().is_empty()) {
                let warning = Diagnostic::warning(
                    "the model was exported in training mode, so this uses and stores the statistics of each batch",
                );
                let warning = warning.with_note("for inference, call model.eval() before the export");
                return Some(location::in_node(warning, node, &location::origin(node, outer)));
            }
            node.subgraphs().find_map(|inner| first_in(inner, &location::origin(node, outer)))
        })
    }
    (program.tracer == Tracer::Export).then(|| first_in(&program.graph_module.graph, &Origin::default()))?
}
