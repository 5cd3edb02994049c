//! Nodes and text in Graphviz's language.

use super::nodes::{Node, Role};
use crate::driver::console::printable;
use crate::driver::provenance::distinct;

/// In characters. Longer text wraps at a space, and a longer word is cut.
const WIDTH: usize = 48;
const LONGEST_WORD: usize = 72;
const MOST_LINES: usize = 4;

/// The attributes of a node. `layer` is the module that a box around it names already.
pub(super) fn attributes(node: &Node, module: &str, layer: &str) -> String {
    let module = module.strip_prefix(layer).map_or(module, |inside| inside.trim_start_matches('.'));
    let title = match (module, node.class.as_str()) {
        ("", text) | (text, "") => text.to_owned(),
        (module, class) => format!("{module} ({class})"),
    };
    let weights = distinct(node.weights.iter().map(|key| weight_name(key, &node.module)));
    let origin = [node.source_ops.as_str(), &node.lines].into_iter().filter(|part| !part.is_empty());
    let small = "<font point-size=\"9\" color=\"#555555\">";
    let rows = [
        ("<b>", title, "</b>"),
        ("", node.ops.clone(), ""),
        ("<font color=\"#1f4e96\">", node.types.join(", "), "</font>"),
        (small, if weights.is_empty() { String::new() } else { format!("reads {}", weights.join(", ")) }, "</font>"),
        (small, origin.collect::<Vec<_>>().join(" at "), "</font>"),
    ];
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
