//! How a model's flat inputs and outputs are nested in tuples, lists and dicts.

use dynopt_dialects::{Diagnostic, Result};
use serde::Deserialize;
use serde_json::Value;

use super::schema::{GraphModule, Program};

/// The keys and positions that lead to one leaf.
pub type KeyPath = Vec<String>;

#[derive(Deserialize)]
struct Tree {
    /// A leaf has none.
    #[serde(rename = "type")]
    container: Option<String>,
    context: Value,
    children_spec: Vec<Tree>,
}

/// The path of each user input, which starts with an argument of `forward`, and of each output.
pub fn leaf_paths(program: &Program) -> Result<(Vec<KeyPath>, Vec<KeyPath>)> {
    if let Some(in_memory) = &program.in_memory {
        return Ok(in_memory.paths.clone());
    }
    let module = &program.graph_module;
    let Some(signature) = module.module_call_graph.first().and_then(|call| call.signature.as_ref()) else {
        return Ok(Default::default());
    };
    let (inputs, outputs) = (Tree::parse(&signature.in_spec)?, Tree::parse(&signature.out_spec)?);
    let mut input_paths = Vec::new();
    if let ([positional, keywords], Some(names)) = (&inputs.children_spec[..], &signature.forward_arg_names) {
        let names = names.iter().take(positional.children_spec.len()).cloned().chain(keywords.keys(module));
        for (name, argument) in names.zip(positional.children_spec.iter().chain(&keywords.children_spec)) {
            argument.collect(vec![name], module, &mut input_paths);
        }
    }
    let mut output_paths = Vec::new();
    outputs.collect(Vec::new(), module, &mut output_paths);
    Ok((input_paths, output_paths))
}

impl Tree {
    fn parse(text: &str) -> Result<Self> {
        let versioned = serde_json::from_str::<(i64, Self)>(text);
        let malformed = |error| Diagnostic::error(format!("the nesting of inputs or outputs is malformed: {error}"));
        Ok(versioned.map_err(malformed)?.1)
    }

    fn collect(&self, path: KeyPath, module: &GraphModule, paths: &mut Vec<KeyPath>) {
        if self.container.is_none() {
            return paths.push(path);
        }
        for (key, child) in self.keys(module).into_iter().zip(&self.children_spec) {
            child.collect([path.clone(), vec![key]].concat(), module, paths);
        }
    }

    /// Each child's key or field name, or else its position.
    fn keys(&self, module: &GraphModule) -> Vec<String> {
        let count = self.children_spec.len();
        let keys = self.written_keys(module).filter(|keys| keys.len() == count);
        keys.unwrap_or_else(|| (0..count).map(|position| position.to_string()).collect())
    }

    fn written_keys(&self, module: &GraphModule) -> Option<Vec<String>> {
        let context = match &self.context {
            Value::String(text) => match module.treespec_namedtuple_fields.get(text) {
                Some(tuple) => return Some(tuple.field_names.clone()),
                None => serde_json::from_str(text).ok()?,
            },
            default_dict => default_dict.get("dict_context")?.clone(),
        };
        // A dataclass lists the fields that are set, then those that are None.
        let keys = context.get(0).and_then(Value::as_array).or(context.as_array())?;
        Some(keys.iter().map(|key| key.as_str().map_or_else(|| key.to_string(), str::to_owned)).collect())
    }
}
