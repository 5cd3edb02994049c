//! Symbols that tell a profiler's reader where a kernel comes from.

use std::path::Path;

use dynopt_dialects::Origin;
use dynopt_dialects::ir::Op;

const MODULES_NAMED: usize = 3;
const LONGEST_WORD: usize = 32;

/// What a group does and where, as in `matmul_2_attention_self_query_linear_modeling_bert_177`.
///
/// Equal groups share a kernel, which is named after the first. So a layer's number is left out.
pub fn symbol(group: Op<'_>, number: usize) -> String {
    let mut words = vec![super::describe(group), number.to_string()];
    if let Some(origin) = Origin::of(group.location()) {
        let path = origin.module_path().unwrap_or_default().split('.');
        let modules: Vec<_> = path.filter(|name| name.parse::<u64>().is_err()).map(str::to_owned).collect();
        words.extend_from_slice(&modules[modules.len().saturating_sub(MODULES_NAMED)..]);
        // `aten.linear.default` is `linear`.
        words.extend(origin.op_name().map(|name| name.split('.').nth(1).unwrap_or(name).to_owned()));
        if let Some(point) = origin.model_point() {
            let stem = Path::new(&point.file).file_stem().unwrap_or_default();
            words.extend([stem.to_string_lossy().into_owned(), point.line.to_string()]);
        }
    }
    let words = words.iter().map(|word| as_identifier(word)).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_")
}

/// PTX, assemblers and linkers all take letters, digits and `_`.
fn as_identifier(text: &str) -> String {
    let runs = text.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|run| !run.is_empty());
    let mut word = runs.collect::<Vec<_>>().join("_");
    word.truncate(LONGEST_WORD);
    word
}
