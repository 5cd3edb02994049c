//! An op that the host implements, and its arguments.

use std::collections::BTreeMap;

use dynopt_shapes::{Annotation, Inference};
use melior::Context;
use melior::ir::attribute::BoolAttribute;
use melior::ir::{Attribute, AttributeLike};

use super::CustomOp;
use super::definition::prelude::*;
use super::parse_text;
use super::rule::infer_annotation;
use crate::ir::Attr;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Custom {
    pub callee: String,
    pub annotation: String,
    /// The integer arguments, which the annotation may name.
    pub kwargs: BTreeMap<String, Expr>,
    /// The others.
    pub arguments: BTreeMap<String, Argument>,
    /// It must run even if its results are unused.
    pub effects: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Argument {
    None,
    Bool(bool),
    Float(f64),
    Text(String),
    Ints(Vec<Expr>),
    Floats(Vec<f64>),
}

impl Custom {
    /// The reason for a check of one of the annotation's conditions.
    pub fn needs_fitting_sizes(&self) -> String {
        format!("custom op `{}` needs sizes that fit `{}`", self.callee, self.annotation)
    }

    /// Applies the first of the op's annotations that fits.
    pub fn infer(&self, operands: &[TensorType], facts: &Facts) -> Result<Inference> {
        infer_annotation(&self.annotation, operands, &self.named_values(facts), facts)
            .map_err(|error| Diagnostic { message: format!("custom op `{}`: {}", self.callee, error.message), ..error })
    }

    /// A value for each argument that the annotation may name. That of one that is no integer serves only to say
    /// whether it is dynamic, so it is given only if the annotation depends on it.
    fn named_values(&self, facts: &Facts) -> BTreeMap<String, Expr> {
        let stand_in = |argument: &Argument| match argument {
            Argument::Ints(sizes) => sizes.iter().find(|size| facts.is_dynamic(size)).cloned(),
            _ => None,
        };
        let is_depended_on = |name: &String| {
            let alternatives = Annotation::parse_alternatives(&self.annotation).unwrap_or_default();
            alternatives.iter().any(|each| each.dependencies().contains(name) && !each.size_keywords().contains(name))
        };
        let depended_on = self.arguments.iter().filter(|(name, _)| is_depended_on(name));
        let others = depended_on.map(|(name, argument)| (name.clone(), stand_in(argument).unwrap_or(Expr::int(0))));
        others.chain(self.kwargs.clone()).collect()
    }
}

impl Stored for CustomOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let (callee, annotation) = (op.get("callee")?, op.get("annotation")?);
        let (kwargs, arguments) = (read_kwargs(op)?, read_arguments(op)?);
        Ok(Self { custom: Custom { callee, annotation, kwargs, arguments, effects: op.has("effects") } })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        let Custom { callee, annotation, kwargs, arguments, effects } = &self.custom;
        attributes.text("callee", callee).text("annotation", annotation);
        if !kwargs.is_empty() {
            attributes.set(
                "kwargs",
                &kwargs.iter().map(|(name, size)| (name.clone(), size.to_string())).collect::<BTreeMap<_, _>>(),
            );
        }
        if !arguments.is_empty() {
            attributes.set("arguments", arguments);
        }
        attributes.flag("effects", *effects);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        let lists = self.custom.arguments.values_mut().flat_map(|argument| match argument {
            Argument::Ints(sizes) => sizes.as_mut_slice(),
            _ => &mut [],
        });
        self.custom.kwargs.values_mut().chain(lists).collect()
    }
}

impl ImpureOp for CustomOp {
    const REGIONS: usize = 0;
}

fn read_kwargs<'c>(op: Reader<'c>) -> Result<BTreeMap<String, Expr>> {
    let kwarg = |(name, value): (String, Attribute<'c>)| {
        let size = match (i64::read(value), String::read(value)) {
            (Some(number), _) => Expr::int(number),
            (_, Some(text)) => parse_text(&text)?,
            _ => return Err(Diagnostic::error(format!("`{name}` must be an integer, or a size in quotes"))),
        };
        Ok((name, size))
    };
    op.0.get::<BTreeMap<_, _>>("kwargs").unwrap_or_default().into_iter().map(kwarg).collect()
}

fn read_arguments(op: Reader<'_>) -> Result<BTreeMap<String, Argument>> {
    if !op.has("arguments") {
        return Ok(BTreeMap::new());
    }
    let rule = "it may hold floats, true, false, strings, unit, and lists of floats or sizes; integers follow `with`";
    let arguments: BTreeMap<_, _> = op.get("arguments").map_err(|error| error.with_note(rule))?;
    match read_kwargs(op)?.into_keys().find(|name| arguments.contains_key(name)) {
        Some(name) => Err(Diagnostic::error(format!("argument `{name}` is given twice"))),
        None => Ok(arguments),
    }
}

impl<'c> Attr<'c> for Argument {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        match self {
            Self::None => ().write(context),
            Self::Bool(value) => BoolAttribute::new(context, *value).into(),
            Self::Float(value) => value.write(context),
            Self::Text(text) => text.write(context),
            Self::Ints(sizes) => {
                let item =
                    |size: &Expr| size.as_int().map_or_else(|| size.to_string().write(context), |n| n.write(context));
                sizes.iter().map(item).collect::<Vec<_>>().write(context)
            }
            Self::Floats(values) => values.write(context),
        }
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        let size = |item| i64::read(item).map(Expr::int).or_else(|| String::read(item)?.parse().ok());
        let sizes = || Vec::<Attribute>::read(attribute)?.into_iter().map(size).collect::<Option<_>>();
        (attribute.is_unit().then_some(Self::None))
            .or_else(|| BoolAttribute::try_from(attribute).ok().map(|flag| Self::Bool(flag.value())))
            .or_else(|| f64::read(attribute).map(Self::Float))
            .or_else(|| String::read(attribute).map(Self::Text))
            .or_else(|| sizes().map(Self::Ints))
            .or_else(|| Vec::read(attribute).map(Self::Floats))
    }
}
