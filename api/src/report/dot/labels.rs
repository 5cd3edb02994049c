//! Nodes and text in Graphviz's language.

use super::nodes::{Node, Role};
use crate::messages::printable;
use crate::report::provenance::{distinct, merged_paths};

/// In characters. Longer text wraps at a space, and a longer word is cut.
const WIDTH: usize = 72;
const LONGEST_WORD: usize = 100;
const MOST_LINES: usize = 4;
const MOST_WEIGHTS: usize = 2;

/// The attributes of the node that is drawn for all of `copies`. `layer` is the module that a box around it names.
pub(super) fn attributes(copies: &[&Node], layer: &str) -> String {
    let (node, module) = (copies[0], module_of(copies));
    let module = module.strip_prefix(layer).map_or(module.as_str(), |inside| inside.trim_start_matches('.'));
    let title = match (module, node.class.as_str()) {
        ("", text) | (text, "") => text.to_owned(),
        (module, class) => format!("{module} ({class})"),
    };
    let weights = match &distinct(node.weights.iter().map(|key| weight_name(key, &node.module)))[..] {
        [] => String::new(),
        many if many.len() > MOST_WEIGHTS => format!("reads {} weights", many.len()),
        few => format!("reads {}", few.join(", ")),
    };
    let mut types = distinct(copies.iter().map(|copy| copy.types.join(", ")));
    if types.len() > MOST_LINES {
        types.splice(1..types.len() - 1, ["...".to_owned()]);
    }
    let origin = [node.source_ops.as_str(), &node.lines].into_iter().filter(|part| !part.is_empty());
    let small = "<font point-size=\"9\" color=\"#555555\">";
    let mut rows = vec![("<b>", title, "</b>"), ("", node.ops.clone(), "")];
    rows.extend(types.into_iter().map(|ty| ("<font color=\"#1f4e96\">", ty, "</font>")));
    rows.extend([weights, origin.collect::<Vec<_>>().join(" at ")].map(|text| (small, text, "</font>")));
    let lines = rows
        .iter()
        .flat_map(|(open, text, close)| wrapped(text).into_iter().map(move |line| format!("{open}{line}{close}")));
    let (shape, colour) = match node.role {
        Role::Interface => ("ellipse", "#e3f1df"),
        Role::Contraction => ("box", "#ffe3c2"),
        Role::Reduction => ("box", "#dbe9fb"),
        Role::Plain => ("box", "#f4f4f4"),
        Role::Check => ("note", "#fff8cc"),
        Role::Transfer => ("hexagon", "#f3d9f5"),
        Role::Control => ("octagon", "#ffffff"),
    };
    format!("shape={shape}, fillcolor=\"{colour}\", label=<{}>", lines.collect::<Vec<_>>().join("<br/>"))
}

pub(super) fn module_of(copies: &[&Node]) -> String {
    merged_paths(&copies.iter().map(|copy| copy.module.as_str()).collect::<Vec<_>>())
}

/// A weight's key, without the part that it shares with its reader's module.
fn weight_name<'a>(key: &'a str, module: &str) -> &'a str {
    let shared = key.split('.').zip(module.split('.')).take_while(|(a, b)| a == b);
    key.get(shared.map(|(part, _)| part.len() + 1).sum::<usize>()..).unwrap_or(key)
}

fn wrapped(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        let cut = word.char_indices().nth(LONGEST_WORD).map(|(end, _)| format!("{}...", &word[..end]));
        let word = cut.as_deref().unwrap_or(word);
        match lines.last_mut().filter(|line| line.len() + word.len() < WIDTH) {
            Some(line) => *line = format!("{line} {word}"),
            None => lines.push(word.to_owned()),
        }
    }
    if lines.len() > MOST_LINES {
        lines.truncate(MOST_LINES);
        lines[MOST_LINES - 1] += " ...";
    }
    lines.iter().map(|line| escaped(line)).collect()
}

/// Text for an HTML-like label, in which Graphviz also gives a meaning to a backslash.
pub(super) fn escaped(text: &str) -> String {
    let mut escaped = String::new();
    for letter in printable(text).chars() {
        match letter {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\\' => escaped += "\\\\",
            // XML does not allow these.
            '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(letter),
        }
    }
    escaped
}
