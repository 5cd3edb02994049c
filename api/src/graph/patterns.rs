//! Patterns from a user's text, and their matches as plain data.

use std::collections::BTreeMap;
use std::sync::Arc;

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{Diagnostic, Function, Result};
use dynopt_passes::PassContext;
use dynopt_passes::matching::{Obstacle, Pattern, find_matches, obstacles, replace_matches};
use serde::Serialize;

use super::nodes::{Node, Nodes};
use crate::read::check_nesting;
use crate::source::Source;

/// `dyn` functions to look for, each with the one that may replace it. `docs/patterns.md` describes the text.
#[derive(Clone, Debug)]
pub struct Patterns(Arc<[Pattern]>);

/// One place where a pattern fits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Match {
    /// The name of the pattern's function.
    pub pattern: String,
    /// The function of the graph that it is in.
    pub function: String,
    /// For each value that the pattern names, without the `%`.
    pub nodes: BTreeMap<String, Node>,
    pub results: Vec<Node>,
    /// For each dim of the pattern, the size for which it stands.
    pub dims: BTreeMap<String, String>,
    /// Why it cannot be replaced, if so.
    pub obstacle: Option<String>,
}

impl Patterns {
    pub(crate) fn read(source: &Source) -> Result<Self> {
        let text = source.text().ok_or_else(|| Diagnostic::error(format!("{} is not dyn text", source.name)))?;
        check_nesting(text, &source.name)?;
        Ok(Self(Pattern::parse_all(&new_context(), text, &source.name)?.into()))
    }

    /// Those that have a replacement, so that no other match stands in the way of theirs.
    fn replaceable(&self) -> Result<Vec<Pattern>> {
        let patterns: Vec<_> = self.0.iter().filter(|pattern| pattern.has_replacement()).cloned().collect();
        if patterns.is_empty() {
            let example =
                format!("write a second function, with attributes {{dyn.replaces = \"{}\"}}", self.0[0].name());
            return Err(Diagnostic::error("no pattern has a replacement").with_note(example));
        }
        Ok(patterns)
    }

    /// The shapes of the module must have been inferred.
    pub(crate) fn find(&self, module: Op<'_>) -> Result<Vec<Match>> {
        let mut all = Vec::new();
        for nodes in Function::all(module).into_iter().map(Nodes::of) {
            let matches = find_matches(nodes.function, &self.0)?;
            let described = matches.iter().zip(obstacles(&matches)).map(|(found, obstacle)| Match {
                pattern: found.pattern.name().to_owned(),
                function: nodes.function.name(),
                nodes: found.values.iter().map(|(&name, &value)| (name.to_owned(), nodes.node(value))).collect(),
                results: nodes.list(&found.results),
                dims: found.dims().iter().map(|(dim, size)| (dim.clone(), size.to_string())).collect(),
                obstacle: obstacle.map(|obstacle| explain(obstacle, &matches, &nodes)),
            });
            all.extend(described);
        }
        Ok(all)
    }

    /// Warns of each match that it must leave, and returns the number of the others.
    pub(crate) fn replace(&self, function: Function<'_>, context: &mut PassContext) -> Result<usize> {
        let (patterns, nodes) = (self.replaceable()?, Nodes::of(function));
        let matches = find_matches(function, &patterns)?;
        let mut accepted = Vec::new();
        for (found, obstacle) in matches.iter().zip(obstacles(&matches)) {
            let Some(obstacle) = obstacle else {
                accepted.push(found);
                continue;
            };
            let why = explain(obstacle, &matches, &nodes);
            let message = format!("this match of @{} is not replaced: {why}", found.pattern.name());
            context.diagnostics.push(Diagnostic::warning(message).at(found.results[0].location()));
        }
        replace_matches(function, &accepted, context)
    }
}

fn explain<'c>(
    obstacle: Obstacle<'c>,
    matches: &[dynopt_passes::matching::Match<'_, 'c>],
    nodes: &Nodes<'c>,
) -> String {
    match obstacle {
        Obstacle::Escapes(value, user) => {
            format!("{} is inside it, but {} needs it too", nodes.node(value).value, nodes.op_text(user))
        }
        Obstacle::UsedEarly(user) => format!("{} needs one result before the last is computed", nodes.op_text(user)),
        Obstacle::Overlaps(earlier) => {
            let earlier = &matches[earlier];
            format!("it overlaps the match of @{} at {}", earlier.pattern.name(), nodes.node(earlier.results[0]).value)
        }
    }
}
