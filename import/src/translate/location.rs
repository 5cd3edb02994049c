//! Where in the model's source a node comes from.

use dynopt_dialects::{Diagnostic, Frame, ModuleCall, Origin, SourceOp, SourcePoint};
use serde::Deserialize;

use crate::file::schema::Node;

/// Strict export puts this module around the model, and leaves it in the paths inside subgraphs.
const EXPORT_ROOT: &str = "_export_root";

/// `outer` is the origin of the node whose subgraph holds this one. PyTorch repeats only some of it on inner nodes.
pub fn origin(node: &Node, outer: &Origin) -> Origin {
    let own_frames = frames(node);
    let is_whole = own_frames.first().is_some_and(|first| outer.stack.first() == Some(first));
    let stack = if is_whole { own_frames } else { [outer.stack.clone(), own_frames].concat() };
    let is_new = |module: &ModuleCall| outer.modules.iter().all(|known| known.path != module.path);
    let modules = outer.modules.iter().cloned().chain(modules(node).filter(is_new)).collect();
    Origin { stack, modules, ops: [outer.ops.clone(), source_ops(node)].concat() }
}

/// Says which op a message is about, and where.
pub fn in_node(error: Diagnostic, node: &Node, origin: &Origin) -> Diagnostic {
    Diagnostic { message: format!("{}: {}", node.op_name(), error.message), ..error }.of_origin(origin)
}

fn frames(node: &Node) -> Vec<Frame> {
    let frame = |text: &str| {
        let (file, rest) = text.trim_start().strip_prefix("File \"")?.rsplit_once("\", line ")?;
        // PyTorch's generated code is in no file.
        let file = Some(file).filter(|file| !file.starts_with("<eval_with_key>"))?;
        let (line, function) = rest.split_once(", in ").unwrap_or((rest, ""));
        let point = SourcePoint { file: file.to_owned(), line: line.parse::<u32>().ok()? as usize, column: 0 };
        Some(Frame { point, function: function.to_owned() })
    };
    node.metadata.stack_trace.as_deref().unwrap_or_default().lines().filter_map(frame).collect()
}

/// The stack has one `key,path,class` for each module, parted by semicolons. A later call's key ends in `@N`.
fn modules(node: &Node) -> impl Iterator<Item = ModuleCall> {
    node.metadata.nn_module_stack.as_deref().unwrap_or_default().split(';').filter_map(|entry| {
        let mut fields = entry.rsplitn(3, ',');
        let (class, path, key) = (fields.next()?, fields.next()?, fields.next()?);
        let inside_root = path.strip_prefix(EXPORT_ROOT).filter(|rest| rest.is_empty() || rest.starts_with('.'));
        let path = inside_root.map_or(path, |rest| rest.trim_start_matches('.'));
        let call = key.rsplit_once('@').and_then(|(_, call)| call.parse().ok()).unwrap_or(0);
        Some(ModuleCall { path: path.to_owned(), class: class.to_owned(), call })
    })
}

/// The node from which one of PyTorch's passes made another.
#[derive(Deserialize)]
struct Ancestor {
    name: String,
    target: String,
    #[serde(default)]
    from_node: Vec<Ancestor>,
}

/// What the model called, the ATen ops that this was decomposed through, and the node's own op.
fn source_ops(node: &Node) -> Vec<SourceOp> {
    let op = |name: &str, call: &str| SourceOp {
        name: name.strip_prefix("torch.ops.").unwrap_or(name).to_owned(),
        call: call.to_owned(),
    };
    let metadata = &node.metadata;
    let source = metadata.source_fn_stack.as_deref().and_then(|stack| stack.rsplit(';').next()?.split_once(','));
    let function = metadata.torch_fn.as_deref().and_then(|function| function.split_once(';'));
    let parents: Vec<Ancestor> =
        metadata.from_node.as_deref().and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let ancestors = std::iter::successors(parents.first(), |ancestor| ancestor.from_node.first());

    let mut innermost_first = vec![op(node.op_name(), node.result_names().first().unwrap_or(&""))];
    let outer = (ancestors.filter(|ancestor| ancestor.target.starts_with("aten.")))
        .map(|ancestor| op(&ancestor.target, &ancestor.name))
        .chain(function.map(|(call, name)| op(name.split_once('.').map_or(name, |(_, name)| name), call)))
        .chain(source.map(|(call, name)| op(name, call)));
    for each in outer {
        if innermost_first.iter().all(|inner| inner.name != each.name) {
            innermost_first.push(each);
        }
    }
    innermost_first.into_iter().rev().collect()
}
