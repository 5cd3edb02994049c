//! The text of `--pass-pipeline`, such as `builtin.module(func.func(infer-shapes, cse), canonicalize{top-down})`.

use dynopt_dialects::ir::UpstreamPass;
use dynopt_dialects::{Diagnostic, Result};

use super::{PassOption, Step, parse_settings};

const MAX_DEPTH: usize = 16;
const ROUNDS: PassOption = PassOption::new("max", "10", "The most rounds");
const MODULE: &str = "builtin.module";

/// Flattens a pipeline into steps, each of which runs on the whole module before the next starts. `table` has
/// the passes that are not MLIR's.
pub fn parse_pipeline(text: &str, table: &[Step]) -> Result<Vec<Step>> {
    let mut parser = Parser { rest: text, table, anchors: Vec::new(), depth: 0, steps: Vec::new() };
    parser.list()?;
    if !parser.rest.trim().is_empty() {
        return Err(parser.expected("`,`"));
    }
    Ok(parser.steps)
}

struct Parser<'a> {
    rest: &'a str,
    table: &'a [Step],
    /// The ops under which the current list is nested, outermost first.
    anchors: Vec<&'a str>,
    depth: usize,
    steps: Vec<Step>,
}

impl<'a> Parser<'a> {
    fn list(&mut self) -> Result<()> {
        if matches!(self.rest.trim_start().chars().next(), None | Some(')')) {
            return Ok(());
        }
        self.entry()?;
        while self.eat(',') {
            self.entry()?;
        }
        Ok(())
    }

    fn entry(&mut self) -> Result<()> {
        self.rest = self.rest.trim_start();
        let is_name = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
        let name = self.take(self.rest.find(|letter| !is_name(letter)).unwrap_or(self.rest.len()));
        if name.is_empty() {
            return Err(self.expected("the name of a pass"));
        }
        let options = self.options()?;
        if name == Step::REPEAT {
            return self.repeat(options);
        }
        if !options.is_empty() || !self.eat('(') {
            let step = self.step(name, options)?;
            self.steps.push(step);
            return Ok(());
        }
        self.anchors.push(name);
        self.nested_list()?;
        self.anchors.pop();
        Ok(())
    }

    fn repeat(&mut self, options: &str) -> Result<()> {
        let settings = parse_settings(Step::REPEAT, &[ROUNDS], options)?;
        let limit = settings.get(&*ROUNDS.name).map_or(&*ROUNDS.default, String::as_str).parse().unwrap_or(0);
        if limit == 0 {
            return Err(Diagnostic::error("repeat's option max must be at least 1"));
        }
        if !self.eat('(') {
            return Err(self.expected("`(` and the passes to repeat"));
        }
        let first = self.steps.len();
        self.nested_list()?;
        let steps = self.steps.split_off(first);
        self.steps.push(Step::Repeat { steps, limit });
        Ok(())
    }

    /// From after a `(` to after its `)`.
    fn nested_list(&mut self) -> Result<()> {
        if self.depth == MAX_DEPTH {
            return Err(Diagnostic::error(format!("the pipeline nests deeper than the limit of {MAX_DEPTH}")));
        }
        self.depth += 1;
        self.list()?;
        self.depth -= 1;
        if self.eat(')') { Ok(()) } else { Err(self.expected("`,` or `)`")) }
    }

    /// The text from `{` to its `}`, or nothing.
    fn options(&mut self) -> Result<&'a str> {
        if !self.rest.starts_with('{') {
            return Ok("");
        }
        let mut depth = 0;
        let end = self.rest.bytes().position(|byte| {
            depth += i64::from(byte == b'{') - i64::from(byte == b'}');
            depth == 0
        });
        Ok(self.take(end.ok_or_else(|| self.expected("options that end with `}`"))? + 1))
    }

    fn step(&self, name: &str, options: &str) -> Result<Step> {
        let anchors = self.anchors.strip_prefix(&[MODULE]).unwrap_or(&self.anchors);
        let Some(mut step) = self.table.iter().find(|step| step.name() == name).cloned() else {
            return UpstreamPass::new(name, options, anchors).map(Step::Upstream);
        };
        let given = parse_settings(name, step.options(), options)?;
        if let Step::Ours(_, settings) | Step::User(_, settings) = &mut step {
            *settings = given;
        }
        match anchors {
            [] | ["func.func" | "any"] => Ok(step),
            _ => Err(Diagnostic::error(format!("{name} cannot run under {}", anchors.join(" and ")))),
        }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn eat(&mut self, mark: char) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn expected(&self, what: &str) -> Diagnostic {
        match self.rest.trim() {
            "" => Diagnostic::error(format!("expected {what} at the end of the pipeline")),
            rest => Diagnostic::error(format!("expected {what} in the pipeline, found `{rest:.40}`")),
        }
    }
}
