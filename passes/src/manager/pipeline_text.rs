//! The text of `--pass-pipeline`, such as `builtin.module(func.func(infer-shapes, cse), canonicalize{top-down})`.

use dynopt_dialects::ir::UpstreamPass;
use dynopt_dialects::{Diagnostic, Result};

use super::{Pass, Step};

const MAX_DEPTH: usize = 16;
const MODULE: &str = "builtin.module";

/// Flattens a pipeline into steps, each of which runs on the whole module before the next starts.
pub fn parse_pipeline(text: &str, table: &[&'static Pass]) -> Result<Vec<Step>> {
    let mut parser = Parser { rest: text, table, anchors: Vec::new(), steps: Vec::new() };
    parser.list()?;
    if !parser.rest.trim().is_empty() {
        return Err(parser.expected("`,`"));
    }
    Ok(parser.steps)
}

struct Parser<'a> {
    rest: &'a str,
    table: &'a [&'static Pass],
    /// The ops under which the current list is nested, outermost first.
    anchors: Vec<&'a str>,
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
        if !self.eat('(') {
            let options = self.options()?;
            let step = self.step(name, options)?;
            self.steps.push(step);
            return Ok(());
        }
        if self.anchors.len() == MAX_DEPTH {
            return Err(Diagnostic::error(format!("the pipeline nests deeper than the limit of {MAX_DEPTH}")));
        }
        self.anchors.push(name);
        self.list()?;
        self.anchors.pop();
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
        let Some(pass) = self.table.iter().find(|pass| pass.name == name) else {
            return UpstreamPass::new(name, options, anchors).map(Step::Upstream);
        };
        if !options.trim_matches(['{', ' ', '}']).is_empty() {
            return Err(Diagnostic::error(format!("{name} takes no options")));
        }
        match anchors {
            [] | ["func.func" | "any"] => Ok(Step::Ours(pass)),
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
