//! Where in the model's source a node comes from.

use dynopt_dialects::Diagnostic;
use melior::Context;
use melior::ir::Location;

use crate::file::schema::Node;

/// Deeper Python stacks lose their outermost frames.
const MAX_FRAMES: usize = 32;

/// `"aten.op"("module.path"(callsite(innermost at ... at outermost)))`, without the parts that the file lacks.
pub fn of_node<'c>(node: &Node, context: &'c Context) -> Location<'c> {
    let frames: Vec<_> = frames(node).take(MAX_FRAMES).collect();
    let outermost_first = frames.into_iter().rev().map(|(file, line)| Location::new(context, file, line, 0));
    let stack = outermost_first.reduce(|caller, callee| Location::call_site(callee, caller));
    let stack = stack.unwrap_or_else(|| Location::unknown(context));
    let in_module = module_path(node).map_or(stack, |path| Location::name(context, path, stack));
    Location::name(context, node.op_name(), in_module)
}

/// Says which op a message is about, and where.
pub fn in_node(error: Diagnostic, node: &Node, location: Location<'_>) -> Diagnostic {
    let error = Diagnostic { message: format!("{}: {}", node.op_name(), error.message), ..error }.at(location);
    let module = module_path(node).map(|path| format!("in module {path}"));
    // The innermost frame is often PyTorch's own, so the callers matter.
    let callers = frames(node).skip(1).take(3).map(|(file, line)| format!("called from {file}:{line}"));
    module.into_iter().chain(callers).fold(error, Diagnostic::with_note)
}

/// Files and lines, innermost first.
fn frames(node: &Node) -> impl Iterator<Item = (&str, usize)> {
    node.metadata.stack_trace.as_deref().unwrap_or_default().lines().rev().filter_map(|text| {
        let (file, rest) = text.trim_start().strip_prefix("File \"")?.rsplit_once("\", line ")?;
        // PyTorch's generated code is in no file.
        let file = Some(file).filter(|file| !file.starts_with("<eval_with_key>"))?;
        Some((file, rest.split(',').next()?.parse::<u32>().ok()? as usize))
    })
}

/// The stack has one `key,path,class` for each module, parted by semicolons.
fn module_path(node: &Node) -> Option<&str> {
    let innermost = node.metadata.nn_module_stack.as_deref()?.rsplit(';').next()?;
    innermost.rsplit(',').nth(1).filter(|path| !path.is_empty())
}
