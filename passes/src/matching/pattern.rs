//! Reads patterns and their replacements, and refuses those that could not work.

use std::sync::OnceLock;

use dynopt_dialects::ir::{Op, Value, parse_module};
use dynopt_dialects::{Diagnostic, Function, Result, verify};
use dynopt_shapes::Facts;
use melior::Context;

use super::replace::Replacement;
use super::template::{Role, Template};
use super::{Match, search};

const ANY_RANK: &str = "dyn.any_rank";
const ANY_FLOAT: &str = "dyn.any_float";
const REPLACES: &str = "dyn.replaces";

#[derive(Clone, Debug)]
pub struct Pattern {
    name: String,
    pub(super) template: Template,
    /// Only the order of the elements counts, and not how reshapes have grouped them into axes.
    pub(super) any_rank: bool,
    /// `f32` stands for any one float type.
    pub(super) any_float: bool,
    pub(super) replacement: Option<Replacement>,
}

impl Pattern {
    /// One pattern for each function of the text that is not a replacement.
    pub fn parse_all(context: &Context, text: &str, file: &str) -> Result<Vec<Self>> {
        let owner = parse_module(context, text.as_bytes(), file, &mut Vec::new())?;
        let module = Op::of_module(context, &owner);
        verify(module)?;
        let lines: Vec<_> = text.lines().collect();
        let read = |function| Template::read(function, &lines);
        let (replacements, searched): (Vec<_>, Vec<_>) =
            Function::all(module).into_iter().partition(|function| function.op().has(REPLACES));
        let mut patterns = Vec::new();
        for function in searched {
            let (template, facts) = read(function)?;
            patterns.push((Self::new(function, template).map_err(|error| error.at(function.op().location()))?, facts));
        }
        for function in replacements {
            attach(function, read(function)?.0, &mut patterns).map_err(|error| error.at(function.op().location()))?;
        }
        if patterns.is_empty() {
            return Err(Diagnostic::error(format!("{file} has no function of dyn ops to use as a pattern")));
        }
        Ok(patterns.into_iter().map(|(pattern, _)| pattern).collect())
    }

    fn new(function: Function<'_>, template: Template) -> Result<Self> {
        let op = function.op();
        let inner = op.descendants().into_iter().flat_map(Op::results);
        if let Some(unused) = function.inputs().into_iter().chain(inner).find(|value| !value.is_used()) {
            return Err(Diagnostic::error("each value of a pattern must lead to a result").at(unused.location()));
        }
        let (name, any_rank, any_float) = (function.name(), op.has(ANY_RANK), op.has(ANY_FLOAT));
        let pattern = Self { name, template, any_rank, any_float, replacement: None };
        let roots = pattern.roots();
        let is_computed = |&root: &usize| matches!(pattern.template.nodes[root].role, Role::Op { .. });
        let are_distinct = (0..roots.len()).all(|index| !roots[..index].contains(&roots[index]));
        if roots.is_empty() || !roots.iter().all(is_computed) || !are_distinct {
            return Err(Diagnostic::error("a pattern needs results, each computed by an op of its own"));
        }
        Ok(pattern)
    }

    /// That of its function.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn has_replacement(&self) -> bool {
        self.replacement.is_some()
    }

    /// The match whose first result is `value`. `facts` are those at the op that computes it.
    pub fn match_at<'c>(&self, value: Value<'c>, facts: &Facts) -> Result<Option<Match<'_, 'c>>> {
        search::match_at(self, value, facts)
    }
}

fn attach(function: Function<'_>, template: Template, patterns: &mut [(Pattern, Facts)]) -> Result<()> {
    let not_a_name = || Diagnostic::error(format!("{REPLACES} must be the name of a pattern, in quotes"));
    let target: String = function.op().get(REPLACES).ok_or_else(not_a_name)?;
    let Some((pattern, facts)) = patterns.iter_mut().find(|(pattern, _)| pattern.name == target) else {
        return Err(Diagnostic::error(format!("there is no pattern called @{target}")));
    };
    match pattern.replacement.replace(Replacement::new(template, &pattern.template, facts)?) {
        Some(_) => Err(Diagnostic::error(format!("@{target} has a replacement already"))),
        None => Ok(()),
    }
}

/// Patterns that are part of the compiler. They are parsed once, when one is first needed.
pub(crate) struct BuiltInPatterns {
    text: &'static str,
    parsed: OnceLock<Vec<Pattern>>,
}

impl BuiltInPatterns {
    pub const fn new(text: &'static str) -> Self {
        Self { text, parsed: OnceLock::new() }
    }

    pub fn match_at<'c>(&self, name: &str, value: Value<'c>, facts: &Facts) -> Option<Match<'_, 'c>> {
        let parse = || Pattern::parse_all(value.context(), self.text, "<built in>").expect("our patterns are valid");
        let pattern = self.parsed.get_or_init(parse).iter().find(|pattern| pattern.name == name);
        let found = pattern.expect("the pattern exists").match_at(value, facts);
        found.expect("our patterns are too small to exhaust the search")
    }
}
