//! Between a [`Kind`] and an MLIR op's name, attributes and result type.

use std::collections::BTreeMap;
use std::str::FromStr;

use dynopt_shapes::{Expr, ParseError, is_dim_name};
use melior::Context;
use melior::ir::Attribute;
use melior::ir::attribute::DenseElementsAttribute;

use super::{Argument, Attention, Combiner, Conv, Custom, Kind};
use crate::ir::{Attr, Op, Value};
use crate::{Array, Diagnostic, Result, TensorType};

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

impl Op<'_> {
    /// Whether it is of the `dyn` or the `dist` dialect.
    pub fn is_ours(self) -> bool {
        self.name().starts_with("dyn.") || self.name().starts_with("dist.")
    }

    /// `None` for an op of another dialect.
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
}

impl Kind {
    pub fn of(op: Op<'_>) -> Result<Self> {
        Reader(op).kind().map_err(|error| error.at(op.location()))
    }

    /// The op's name without `dyn.`.
    pub fn mnemonic(&self) -> String {
        let fixed = match self {
            Self::Map(function) => return function.to_string(),
            Self::Constant { .. } => "constant",
            Self::Weight { .. } => "weight",
            Self::Size(_) => "size",
            Self::Iota(_) => "iota",
            Self::Cast(_) => "cast",
            Self::Bitcast(_) => "bitcast",
            Self::Broadcast(_) => "broadcast",
            Self::Reshape(_) => "reshape",
            Self::Transpose(_) => "transpose",
            Self::Slice { .. } => "slice",
            Self::Window { .. } => "window",
            Self::Pad { .. } => "pad",
            Self::Concat { .. } => "concat",
            Self::Reduce { .. } => "reduce",
            Self::Scan(_) => "scan",
            Self::Argsort { .. } => "argsort",
            Self::Matmul => "matmul",
            Self::WideMatmul => "wide_matmul",
            Self::Winograd { .. } => "winograd",
            Self::Conv(_) => "conv",
            Self::Attention(_) => "attention",
            Self::Gather { .. } => "gather",
            Self::Scatter { .. } => "scatter",
            Self::Item { .. } => "item",
            Self::Assert { .. } => "assert",
            Self::Require { .. } => "require",
            Self::Custom(_) => "custom",
            Self::If { .. } => "if",
            Self::While => "while",
            Self::Group => "group",
            Self::Yield => "yield",
        };
        fixed.to_owned()
    }

    pub fn attributes<'c>(&self, context: &'c Context) -> Vec<(&'static str, Attribute<'c>)> {
        let text = |name, value: &dyn ToString| Some((name, value.to_string().write(context)));
        let number = |name, value: i64| Some((name, value.write(context)));
        let numbers = |name, values: &[i64]| Some((name, Box::<[i64]>::from(values).write(context)));
        let axis = |axis: &usize| number("axis", *axis as i64);
        let axes = |name, axes: &[usize]| numbers(name, &axes.iter().map(|&axis| axis as i64).collect::<Vec<_>>());
        let flag = |name, set: &bool| set.then(|| (name, ().write(context)));
        let attributes = match self {
            Self::Constant { value, shape } => {
                let ty = TensorType::new(value.element(), shape.clone());
                vec![Some(("value", literal(context, value, &ty)))]
            }
            Self::Weight { key, .. } => vec![text("key", key)],
            Self::Size(value) => vec![text("value", value)],
            Self::Transpose(order) => vec![axes("order", order)],
            Self::Slice { axis: along, start, step, .. } => {
                vec![axis(along), text("start", start), number("step", *step)]
            }
            Self::Window { axis: along, size, stride, dilation } => {
                vec![axis(along), text("size", size), number("stride", *stride), number("dilation", *dilation)]
            }
            Self::Pad { axis: along, before, after } => vec![axis(along), text("before", before), text("after", after)],
            Self::Concat { axis: along } => vec![axis(along)],
            Self::Reduce { combiner, axes: folded } => vec![text("combiner", combiner), axes("axes", folded)],
            Self::Scan(combiner) => vec![text("combiner", combiner)],
            Self::Argsort { descending } => vec![flag("descending", descending)],
            Self::Conv(Conv { strides, dilations, groups }) => {
                vec![numbers("strides", strides), numbers("dilations", dilations), number("groups", *groups)]
            }
            Self::Attention(Attention { scale, causal, unguarded }) => {
                vec![Some(("scale", scale.write(context))), flag("causal", causal), flag("unguarded", unguarded)]
            }
            Self::Winograd { padding } => vec![numbers("padding", padding)],
            Self::Gather { wrap } => vec![flag("wrap", wrap)],
            Self::Scatter { combiner, wrap } => vec![combiner.and_then(|by| text("combiner", &by)), flag("wrap", wrap)],
            Self::Item { dim, max } => vec![text("dim", dim), max.as_ref().and_then(|max| text("max", max))],
            Self::Assert { claim, message } => vec![text("claim", claim), text("message", message)],
            Self::Require { message } => vec![text("message", message)],
            Self::Custom(Custom { callee, annotation, kwargs, arguments, effects }) => {
                let texts: BTreeMap<_, _> =
                    kwargs.iter().map(|(name, size)| (name.clone(), size.to_string())).collect();
                let kwargs = (!texts.is_empty()).then(|| ("kwargs", texts.write(context)));
                let arguments = (!arguments.is_empty()).then(|| ("arguments", arguments.write(context)));
                vec![
                    text("callee", callee),
                    text("annotation", annotation),
                    kwargs,
                    arguments,
                    flag("effects", effects),
                ]
            }
            Self::If { claim } => vec![claim.as_ref().and_then(|claim| text("claim", claim))],
            _ => Vec::new(),
        };
        attributes.into_iter().flatten().collect()
    }
}

fn literal<'c>(context: &'c Context, value: &Array, ty: &TensorType) -> Attribute<'c> {
    let written = value.write(context);
    if TensorType::of_array(value) == *ty {
        return written;
    }
    let one = DenseElementsAttribute::try_from(written).expect("arrays are written as dense attributes");
    DenseElementsAttribute::splat(ty.to_mlir(context), one.splat_value()).into()
}

struct Reader<'c>(Op<'c>);

impl<'c> Reader<'c> {
    fn kind(&self) -> Result<Kind> {
        let op = self.0;
        let unknown = || Diagnostic::error(format!("{} is not an op of the dyn dialect", op.name()));
        Ok(match op.name().strip_prefix("dyn.").ok_or_else(unknown)? {
            "constant" => Kind::Constant { shape: self.shape()?, value: self.get("value")? },
            "weight" => Kind::Weight { key: self.get("key")?, element: self.element()?, shape: self.shape()? },
            "size" => Kind::Size(self.parsed("value")?),
            "iota" => Kind::Iota(self.result_size(0)?),
            "cast" => Kind::Cast(self.element()?),
            "bitcast" => Kind::Bitcast(self.element()?),
            "broadcast" => Kind::Broadcast(self.shape()?),
            "reshape" => Kind::Reshape(self.shape()?),
            "transpose" => Kind::Transpose(self.axes("order")?),
            "slice" => {
                let axis = self.axis()?;
                Kind::Slice {
                    axis,
                    start: self.parsed("start")?,
                    size: self.result_size(axis)?,
                    step: self.get("step")?,
                }
            }
            "window" => Kind::Window {
                axis: self.axis()?,
                size: self.parsed("size")?,
                stride: self.get("stride")?,
                dilation: self.get("dilation")?,
            },
            "pad" => Kind::Pad { axis: self.axis()?, before: self.parsed("before")?, after: self.parsed("after")? },
            "concat" => Kind::Concat { axis: self.axis()? },
            "reduce" => Kind::Reduce { combiner: self.combiner()?, axes: self.axes("axes")? },
            "scan" => Kind::Scan(self.combiner()?),
            "argsort" => Kind::Argsort { descending: op.has("descending") },
            "matmul" => Kind::Matmul,
            "wide_matmul" => Kind::WideMatmul,
            "winograd" => {
                let padding = self.get::<Box<[i64]>>("padding")?[..].try_into();
                Kind::Winograd {
                    padding: padding.map_err(|_| Diagnostic::error("dyn.winograd has four amounts of padding"))?,
                }
            }
            "conv" => Kind::Conv(Conv {
                strides: self.get::<Box<[i64]>>("strides")?.into(),
                dilations: self.get::<Box<[i64]>>("dilations")?.into(),
                groups: self.get("groups")?,
            }),
            "attention" => Kind::Attention(Attention {
                scale: self.get("scale")?,
                causal: op.has("causal"),
                unguarded: op.has("unguarded"),
            }),
            "gather" => Kind::Gather { wrap: op.has("wrap") },
            "scatter" => Kind::Scatter {
                combiner: op.has("combiner").then(|| self.combiner()).transpose()?,
                wrap: op.has("wrap"),
            },
            "item" => {
                let dim: String = self.get("dim")?;
                if !is_dim_name(&dim) {
                    return Err(Diagnostic::error(format!("`{dim}` cannot name a dim")));
                }
                Kind::Item { dim, max: self.optional("max")? }
            }
            "assert" => Kind::Assert { claim: self.parsed("claim")?, message: self.get("message")? },
            "require" => Kind::Require { message: self.get("message")? },
            "custom" => Kind::Custom(Custom {
                callee: self.get("callee")?,
                annotation: self.get("annotation")?,
                kwargs: self.kwargs()?,
                arguments: self.arguments()?,
                effects: op.has("effects"),
            }),
            "if" => Kind::If { claim: self.optional("claim")? },
            "while" => Kind::While,
            "group" => Kind::Group,
            "yield" => Kind::Yield,
            name => Kind::Map(name.parse().map_err(|_| unknown())?),
        })
    }

    fn get<T: Attr<'c>>(&self, name: &str) -> Result<T> {
        self.0.get(name).ok_or_else(|| Diagnostic::error(format!("{} has an unusable `{name}`", self.0.name())))
    }

    fn parsed<T: FromStr<Err = ParseError>>(&self, name: &str) -> Result<T> {
        parse_text(&self.get::<String>(name)?)
    }

    fn optional<T: FromStr<Err = ParseError>>(&self, name: &str) -> Result<Option<T>> {
        self.0.has(name).then(|| self.parsed(name)).transpose()
    }

    fn axis(&self) -> Result<usize> {
        to_axis(self.get("axis")?)
    }

    fn axes(&self, name: &str) -> Result<Vec<usize>> {
        self.get::<Box<[i64]>>(name)?.iter().copied().map(to_axis).collect()
    }

    fn combiner(&self) -> Result<Combiner> {
        let name: String = self.get("combiner")?;
        name.parse().map_err(|_| Diagnostic::error(format!("expected add, mul, max, min, and or or, found `{name}`")))
    }

    fn kwargs(&self) -> Result<BTreeMap<String, Expr>> {
        let kwarg = |(name, value): (String, Attribute<'c>)| {
            let size = match (i64::read(value), String::read(value)) {
                (Some(number), _) => Expr::int(number),
                (_, Some(text)) => parse_text(&text)?,
                _ => return Err(Diagnostic::error(format!("`{name}` must be an integer, or a size in quotes"))),
            };
            Ok((name, size))
        };
        self.0.get::<BTreeMap<_, _>>("kwargs").unwrap_or_default().into_iter().map(kwarg).collect()
    }

    fn arguments(&self) -> Result<BTreeMap<String, Argument>> {
        if !self.0.has("arguments") {
            return Ok(BTreeMap::new());
        }
        let rule =
            "it may hold floats, true, false, strings, unit, and lists of floats or sizes; integers follow `with`";
        let arguments: BTreeMap<_, _> = self.get("arguments").map_err(|error| error.with_note(rule))?;
        match self.kwargs()?.into_keys().find(|name| arguments.contains_key(name)) {
            Some(name) => Err(Diagnostic::error(format!("argument `{name}` is given twice"))),
            None => Ok(arguments),
        }
    }

    fn element(&self) -> Result<crate::Element> {
        Ok(TensorType::as_written(self.0.result().mlir_type())?.0)
    }

    fn shape(&self) -> Result<Vec<Expr>> {
        Ok(TensorType::from_mlir(self.0.result().mlir_type())?.shape)
    }

    fn result_size(&self, axis: usize) -> Result<Expr> {
        let (_, sizes) = TensorType::as_written(self.0.result().mlir_type())?;
        sizes.get(axis).cloned().flatten().ok_or_else(|| {
            Diagnostic::error(format!("the result type of {} must give the size of axis {axis}", self.0.name()))
        })
    }
}

fn to_axis(axis: i64) -> Result<usize> {
    usize::try_from(axis).map_err(|_| Diagnostic::error(format!("axis {axis} is negative")))
}
