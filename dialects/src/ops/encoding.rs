//! Between a [`Kind`] and an MLIR op's name, attributes and result type.

use std::str::FromStr;

use dynopt_shapes::{Expr, ParseError};
use melior::Context;
use melior::ir::{Attribute, Location};

use super::{Combiner, Kind, MapFn, Opcode};
use crate::ir::{Attr, Block, Op, Value};
use crate::{Diagnostic, Element, Result, TensorType};

/// Parses an expression or a claim. An error shows the text with a caret under the fault.
pub fn parse_text<T: FromStr<Err = ParseError>>(text: &str) -> Result<T> {
    text.parse().map_err(|error: ParseError| pointing(text, &error.message, error.span.start))
}

pub(super) fn pointing(text: &str, message: &str, offset: usize) -> Diagnostic {
    const LONGEST_SHOWN: usize = 200;
    if text.len() > LONGEST_SHOWN {
        return Diagnostic::error(message);
    }
    let indent = text.get(..offset).map_or(0, |before| before.chars().count());
    Diagnostic::error(message).with_note(format!("{text}\n{}^", " ".repeat(indent)))
}

impl<'c> Op<'c> {
    /// Whether it is of the `dyn` or the `dist` dialect.
    pub fn is_ours(self) -> bool {
        self.name().starts_with("dyn.") || self.name().starts_with("dist.")
    }

    /// The name without `dyn.`, or all of it for an op of another dialect.
    pub fn mnemonic(self) -> &'c str {
        self.name().strip_prefix("dyn.").unwrap_or(self.name())
    }

    /// `None` for an op of another dialect.
    pub fn opcode(self) -> Option<Opcode> {
        let mnemonic = self.name().strip_prefix("dyn.")?;
        mnemonic.parse().ok().or_else(|| mnemonic.parse::<MapFn>().ok().map(|_| Opcode::Map))
    }

    pub fn is(self, opcode: Opcode) -> bool {
        self.opcode() == Some(opcode)
    }

    /// The operand of an op that has one, such as a view, a cast or a reduction.
    pub fn input(self) -> Value<'c> {
        self.operand(0)
    }

    /// `None` for an op of another dialect. This parses the attributes, which [`Self::opcode`] does not.
    ///
    /// # Panics
    /// If the op has not been verified.
    pub fn kind(self) -> Option<Kind> {
        self.name().starts_with("dyn.").then(|| Kind::of(self).expect("a verified op is well formed"))
    }
}

impl<'c> Value<'c> {
    /// The kind and operands of the `dyn` op that computes it.
    pub fn definition(self) -> Option<(Kind, Vec<Value<'c>>)> {
        let op = self.producer()?;
        Some((op.kind()?, op.operands()))
    }

    /// The op that computes it, if that has this opcode.
    pub fn made_by(self, opcode: Opcode) -> Option<Op<'c>> {
        self.producer().filter(|op| op.is(opcode))
    }
}

impl<'c> Block<'c> {
    /// Adds a `dyn.yield` at the end.
    pub fn end_with(self, values: &[Value<'c>], location: Location<'c>) -> Op<'c> {
        self.create(None, "dyn.yield", location, values, &[], &[], 0)
    }
}

impl Kind {
    pub fn of(op: Op<'_>) -> Result<Self> {
        let unknown = || Diagnostic::error(format!("{} is not an op of the dyn dialect", op.name()));
        let kind = op.opcode().ok_or_else(unknown).and_then(|opcode| Self::read(opcode, Reader(op)));
        kind.map_err(|error| error.at(op.location()))
    }

    /// The op's name without `dyn.`.
    pub fn mnemonic(&self) -> String {
        if let Self::Map(function) = self { function.to_string() } else { self.opcode().to_string() }
    }

    pub fn attributes<'c>(&self, context: &'c Context) -> Vec<(&'static str, Attribute<'c>)> {
        let mut writer = Writer { context, attributes: Vec::new() };
        self.write(&mut writer);
        writer.attributes
    }
}

pub(super) struct Writer<'c> {
    pub context: &'c Context,
    attributes: Vec<(&'static str, Attribute<'c>)>,
}

impl<'c> Writer<'c> {
    pub fn set(&mut self, name: &'static str, value: &impl Attr<'c>) -> &mut Self {
        self.attributes.push((name, value.write(self.context)));
        self
    }

    pub fn text(&mut self, name: &'static str, value: &impl ToString) -> &mut Self {
        self.set(name, &value.to_string())
    }

    pub fn optional_text(&mut self, name: &'static str, value: Option<&impl ToString>) -> &mut Self {
        if let Some(value) = value { self.text(name, value) } else { self }
    }

    pub fn flag(&mut self, name: &'static str, is_set: bool) -> &mut Self {
        if is_set { self.set(name, &()) } else { self }
    }

    pub fn numbers(&mut self, name: &'static str, values: &[i64]) -> &mut Self {
        self.set(name, &Box::<[i64]>::from(values))
    }

    pub fn axis(&mut self, axis: usize) -> &mut Self {
        self.set("axis", &(axis as i64))
    }

    pub fn axes(&mut self, name: &'static str, axes: &[usize]) -> &mut Self {
        self.numbers(name, &axes.iter().map(|&axis| axis as i64).collect::<Vec<_>>())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Reader<'c>(pub Op<'c>);

impl<'c> Reader<'c> {
    pub fn get<T: Attr<'c>>(self, name: &str) -> Result<T> {
        self.0.get(name).ok_or_else(|| Diagnostic::error(format!("{} has an unusable `{name}`", self.0.name())))
    }

    pub fn has(self, name: &str) -> bool {
        self.0.has(name)
    }

    pub fn parsed<T: FromStr<Err = ParseError>>(self, name: &str) -> Result<T> {
        parse_text(&self.get::<String>(name)?)
    }

    pub fn optional<T: FromStr<Err = ParseError>>(self, name: &str) -> Result<Option<T>> {
        self.has(name).then(|| self.parsed(name)).transpose()
    }

    pub fn numbers(self, name: &str) -> Result<Vec<i64>> {
        self.get::<Box<[i64]>>(name).map(Vec::from)
    }

    pub fn axis(self) -> Result<usize> {
        to_axis(self.get("axis")?)
    }

    pub fn axes(self, name: &str) -> Result<Vec<usize>> {
        self.numbers(name)?.into_iter().map(to_axis).collect()
    }

    pub fn combiner(self) -> Result<Combiner> {
        let name: String = self.get("combiner")?;
        name.parse().map_err(|_| Diagnostic::error(format!("expected add, mul, max, min, and or or, found `{name}`")))
    }

    pub fn result_element(self) -> Result<Element> {
        Ok(TensorType::as_written(self.0.result().mlir_type())?.0)
    }

    pub fn result_shape(self) -> Result<Vec<Expr>> {
        Ok(TensorType::from_mlir(self.0.result().mlir_type())?.shape)
    }

    pub fn result_rank(self) -> Result<usize> {
        Ok(TensorType::as_written(self.0.result().mlir_type())?.1.len())
    }

    pub fn result_size(self, axis: usize) -> Result<Expr> {
        let (_, sizes) = TensorType::as_written(self.0.result().mlir_type())?;
        sizes.get(axis).cloned().flatten().ok_or_else(|| {
            Diagnostic::error(format!("the result type of {} must give the size of axis {axis}", self.0.name()))
        })
    }
}

fn to_axis(axis: i64) -> Result<usize> {
    usize::try_from(axis).map_err(|_| Diagnostic::error(format!("axis {axis} is negative")))
}
