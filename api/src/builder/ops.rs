//! One method for each op of the `dyn` dialect that has no region.

use dynopt_dialects::{Argument, Array, Attention, Combiner, Conv, Custom, Diagnostic, Guard, Kind, MapFn};
use dynopt_lowering::element;
use dynopt_runtime::{CustomOp, DType, Keyword, Tensor};
use dynopt_shapes::Expr;

use super::{Builder, Claim, Limits, Size, Value, exprs};
use crate::error::Error;
use crate::weights::to_array;

/// How the elements along an axis are combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fold {
    Sum,
    Product,
    Max,
    Min,
    And,
    Or,
}

impl Fold {
    fn combiner(self) -> Combiner {
        match self {
            Self::Sum => Combiner::Add,
            Self::Product => Combiner::Mul,
            Self::Max => Combiner::Max,
            Self::Min => Combiner::Min,
            Self::And => Combiner::And,
            Self::Or => Combiner::Or,
        }
    }
}

macro_rules! elementwise {
    ($operands:tt: $($method:ident = $function:ident),*) => {
        $(elementwise!($method, $function, $operands);)*
    };
    ($method:ident, $function:ident, ($($operand:ident),*)) => {
        #[doc = concat!("`dyn.", stringify!($method), "`, element by element.")]
        #[track_caller]
        pub fn $method(&mut self, $($operand: Value<'g>),*) -> Result<Value<'g>, Error> {
            self.pure(&[$($operand),*], || Ok(Kind::Map(MapFn::$function)))
        }
    };
}

impl<'g> Builder<'g> {
    elementwise! { (x):
        neg = Neg, abs = Abs, not = Not, sqrt = Sqrt, rsqrt = Rsqrt, exp = Exp, expm1 = Expm1, log = Log, log1p = Log1p,
        log2 = Log2, log10 = Log10, sin = Sin, cos = Cos, tan = Tan, asin = Asin, acos = Acos, atan = Atan, sinh = Sinh,
        cosh = Cosh, tanh = Tanh, asinh = Asinh, acosh = Acosh, atanh = Atanh, erf = Erf, erfc = Erfc, lgamma = Lgamma,
        floor = Floor, ceil = Ceil, trunc = Trunc, round = Round
    }
    elementwise! { (x, y):
        add = Add, sub = Sub, mul = Mul, div = Div, rem = Rem, pow = Pow, max = Max, min = Min, atan2 = Atan2,
        hypot = Hypot, copysign = Copysign, nextafter = Nextafter, and = And, or = Or, xor = Xor, shl = Shl, shr = Shr,
        eq = Eq, ne = Ne, lt = Lt, le = Le, gt = Gt, ge = Ge, random = Random
    }
    elementwise! { (condition, if_true, if_false): select = Select }

    /// A small tensor that is written into the program.
    #[track_caller]
    pub fn constant(&mut self, value: &Tensor) -> Result<Value<'g>, Error> {
        self.op([], |builder, []| builder.inner.constant(to_array(value)))
    }

    /// A tensor with `value` everywhere, rounded to a float type or cut towards zero.
    #[track_caller]
    pub fn full(&mut self, dtype: DType, shape: &[Size], value: f64) -> Result<Value<'g>, Error> {
        self.op([], |builder, []| {
            let scalar = builder.inner.constant(Array::from_f64(element(dtype), value))?;
            builder.inner.broadcast(scalar, &exprs(shape)?)
        })
    }

    /// A size as an int64 scalar.
    #[track_caller]
    pub fn size(&mut self, size: impl Into<Size>) -> Result<Value<'g>, Error> {
        self.pure(&[], || Ok(Kind::Size(size.into().expr()?)))
    }

    /// The int64 vector 0, 1, 2, ...
    #[track_caller]
    pub fn iota(&mut self, length: impl Into<Size>) -> Result<Value<'g>, Error> {
        self.pure(&[], || Ok(Kind::Iota(length.into().expr()?)))
    }

    #[track_caller]
    pub fn cast(&mut self, x: Value<'g>, to: DType) -> Result<Value<'g>, Error> {
        self.op([x], |builder, [x]| builder.inner.cast(x, element(to)))
    }

    /// The same bits, as another type of the same width.
    #[track_caller]
    pub fn bitcast(&mut self, x: Value<'g>, to: DType) -> Result<Value<'g>, Error> {
        self.pure(&[x], || Ok(Kind::Bitcast(element(to))))
    }

    /// Adds leading axes, and stretches those of size 1.
    #[track_caller]
    pub fn broadcast(&mut self, x: Value<'g>, shape: &[Size]) -> Result<Value<'g>, Error> {
        self.op([x], |builder, [x]| builder.inner.broadcast(x, &exprs(shape)?))
    }

    #[track_caller]
    pub fn reshape(&mut self, x: Value<'g>, shape: &[Size]) -> Result<Value<'g>, Error> {
        self.op([x], |builder, [x]| builder.inner.reshape(x, &exprs(shape)?))
    }

    /// Axis `i` of the result is axis `order[i]` of `x`.
    #[track_caller]
    pub fn transpose(&mut self, x: Value<'g>, order: &[usize]) -> Result<Value<'g>, Error> {
        self.op([x], |builder, [x]| builder.inner.transpose(x, order))
    }

    /// `length` elements of an axis, `step` apart. The step may be negative.
    #[track_caller]
    pub fn slice(
        &mut self,
        x: Value<'g>,
        axis: usize,
        start: impl Into<Size>,
        length: impl Into<Size>,
        step: i64,
    ) -> Result<Value<'g>, Error> {
        self.pure(&[x], || Ok(Kind::Slice { axis, start: start.into().expr()?, size: length.into().expr()?, step }))
    }

    /// Sliding windows over an axis, along a new last axis.
    #[track_caller]
    pub fn window(
        &mut self,
        x: Value<'g>,
        axis: usize,
        length: impl Into<Size>,
        stride: i64,
        dilation: i64,
    ) -> Result<Value<'g>, Error> {
        self.pure(&[x], || Ok(Kind::Window { axis, size: length.into().expr()?, stride, dilation }))
    }

    /// Lengthens an axis at both ends with the scalar `fill`.
    #[track_caller]
    pub fn pad(
        &mut self,
        x: Value<'g>,
        axis: usize,
        before: impl Into<Size>,
        after: impl Into<Size>,
        fill: Value<'g>,
    ) -> Result<Value<'g>, Error> {
        self.pure(&[x, fill], || Ok(Kind::Pad { axis, before: before.into().expr()?, after: after.into().expr()? }))
    }

    #[track_caller]
    pub fn concat(&mut self, parts: &[Value<'g>], axis: usize) -> Result<Value<'g>, Error> {
        self.pure(parts, || Ok(Kind::Concat { axis }))
    }

    /// Folds away the `axes`, which ascend.
    #[track_caller]
    pub fn reduce(&mut self, fold: Fold, x: Value<'g>, axes: &[usize]) -> Result<Value<'g>, Error> {
        self.op([x], |builder, [x]| builder.inner.reduce(fold.combiner(), x, axes))
    }

    /// A running fold of the last axis.
    #[track_caller]
    pub fn scan(&mut self, fold: Fold, x: Value<'g>) -> Result<Value<'g>, Error> {
        self.pure(&[x], || Ok(Kind::Scan(fold.combiner())))
    }

    /// The positions that sort the last axis, stably.
    #[track_caller]
    pub fn argsort(&mut self, x: Value<'g>, descending: bool) -> Result<Value<'g>, Error> {
        self.pure(&[x], || Ok(Kind::Argsort { descending }))
    }

    /// Matrix products over equal leading axes.
    #[track_caller]
    pub fn matmul(&mut self, x: Value<'g>, y: Value<'g>) -> Result<Value<'g>, Error> {
        self.pure(&[x, y], || Ok(Kind::Matmul))
    }

    /// Unpadded cross-correlation, channels first, with a stride and a dilation for each spatial axis.
    #[track_caller]
    pub fn conv(
        &mut self,
        x: Value<'g>,
        filter: Value<'g>,
        strides: &[i64],
        dilations: &[i64],
        groups: i64,
    ) -> Result<Value<'g>, Error> {
        self.pure(&[x, filter], || {
            Ok(Kind::Conv(Conv { strides: strides.into(), dilations: dilations.into(), groups }))
        })
    }

    /// Scaled dot-product attention of queries, keys and values. The mask is of bools, or is added to the scores.
    #[track_caller]
    pub fn attention(
        &mut self,
        [queries, keys, values]: [Value<'g>; 3],
        mask: Option<Value<'g>>,
        scale: f64,
        causal: bool,
    ) -> Result<Value<'g>, Error> {
        let operands = [&[queries, keys, values], mask.as_slice()].concat();
        self.pure(&operands, || Ok(Kind::Attention(Attention { scale, causal: causal.into(), guard: Guard::Hidden })))
    }

    /// Attention within each of several sequences, which lie end to end on the last axis but one. Sequence `i` has the
    /// rows from `offsets[i]` up to `offsets[i + 1]`, which are int64. Offsets that decrease or pass the end fail the run.
    #[track_caller]
    pub fn ragged_attention(
        &mut self,
        [queries, keys, values]: [Value<'g>; 3],
        [query_offsets, key_offsets]: [Value<'g>; 2],
        scale: f64,
        causal: bool,
    ) -> Result<Value<'g>, Error> {
        let options = Attention { scale, causal: causal.into(), guard: Guard::Hidden };
        self.pure(&[queries, keys, values, query_offsets, key_offsets], || Ok(Kind::RaggedAttention(options)))
    }

    /// Folds each sequence of the first axis. The offsets are as for [`Self::ragged_attention`].
    #[track_caller]
    pub fn ragged_reduce(&mut self, x: Value<'g>, offsets: Value<'g>, fold: Fold) -> Result<Value<'g>, Error> {
        self.pure(&[x, offsets], || Ok(Kind::RaggedReduce(fold.combiner())))
    }

    /// The elements at int64 `indices` of the leading axes. An index out of range fails the run.
    #[track_caller]
    pub fn gather(&mut self, x: Value<'g>, indices: &[Value<'g>]) -> Result<Value<'g>, Error> {
        self.pure(&[&[x], indices].concat(), || Ok(Kind::Gather { wrap: false }))
    }

    /// A copy of `base` in which `updates` replace the elements at `indices`, or are folded into them.
    #[track_caller]
    pub fn scatter(
        &mut self,
        base: Value<'g>,
        indices: &[Value<'g>],
        updates: Value<'g>,
        fold: Option<Fold>,
    ) -> Result<Value<'g>, Error> {
        let kind = Kind::Scatter { combiner: fold.map(Fold::combiner), wrap: false };
        self.pure(&[&[updates, base], indices].concat(), || Ok(kind))
    }

    /// Reads an int64 scalar as a new dim. The run fails if it is outside the limits.
    #[track_caller]
    pub fn item(&mut self, scalar: Value<'g>, limits: Limits) -> Result<Size, Error> {
        self.attempt(|builder| {
            let scalar = builder.scalar(scalar, DType::I64)?;
            builder.inner.item(scalar, limits.constraint()?, None).map(Size::of)
        })
    }

    /// Makes a claim hold from here on: by proof, or else by a check that fails the run with `message`.
    #[track_caller]
    pub fn check(&mut self, claim: Claim, message: &str) -> Result<(), Error> {
        self.attempt(|builder| builder.inner.assert(&claim.claim()?, message))
    }

    /// Fails the run with `message` unless a bool scalar is true.
    #[track_caller]
    pub fn require(&mut self, condition: Value<'g>, message: &str) -> Result<(), Error> {
        self.attempt(|builder| {
            let condition = builder.scalar(condition, DType::Bool)?;
            builder.inner.create(&Kind::Require { message: message.to_owned() }, &[condition], &[]);
            Ok(())
        })
    }

    /// Calls an op that has an annotation. `results` gives the element type and the rank of each result.
    ///
    /// `sizes` are its integer arguments, which the annotation may name, and `keywords` any others.
    #[track_caller]
    pub fn custom(
        &mut self,
        op: &CustomOp,
        inputs: &[Value<'g>],
        sizes: &[(&str, Size)],
        keywords: &[(&str, Keyword)],
        results: &[(DType, usize)],
    ) -> Result<Vec<Value<'g>>, Error> {
        self.attempt(|builder| {
            let results: Vec<_> = results.iter().map(|&(dtype, rank)| (element(dtype), rank)).collect();
            let inputs = builder.unwrap_all(inputs)?;
            let made = builder.inner.custom(describe_call(op, sizes, keywords)?, &inputs, &results)?;
            builder.custom_ops.push(op.clone());
            Ok(made.into_iter().map(|result| builder.wrap(result)).collect())
        })
    }

    #[track_caller]
    fn pure(
        &mut self,
        operands: &[Value<'g>],
        kind: impl FnOnce() -> Result<Kind, Diagnostic>,
    ) -> Result<Value<'g>, Error> {
        self.op([], |builder, []| {
            let operands = builder.unwrap_all(operands)?;
            builder.inner.build(kind()?, &operands)
        })
    }

    pub(super) fn scalar(&self, value: Value<'g>, dtype: DType) -> Result<dynopt_dialects::ir::Value<'g>, Diagnostic> {
        if value.dtype() == dtype && value.value.rank() == 0 {
            return self.unwrap(value);
        }
        Err(Diagnostic::error(format!("expected a scalar of {dtype}, found {}", value.value.ty())))
    }
}

fn describe_call(op: &CustomOp, sizes: &[(&str, Size)], keywords: &[(&str, Keyword)]) -> Result<Custom, Diagnostic> {
    let refuse = |why: &str| Diagnostic::error(format!("custom op `{}` {why}", op.name()));
    let (annotation, effects) = op.declaration();
    let annotation = annotation.ok_or_else(|| refuse("has no annotation"))?.to_owned();
    let mut call = Custom { callee: op.name().to_owned(), annotation, effects, ..Custom::default() };
    for (name, size) in sizes {
        call.kwargs.insert((*name).to_owned(), size.expr()?);
    }
    for (name, keyword) in keywords {
        let argument = match keyword {
            Keyword::Int(value) => {
                call.kwargs.insert((*name).to_owned(), Expr::int(*value));
                continue;
            }
            Keyword::None => Argument::None,
            Keyword::Bool(value) => Argument::Bool(*value),
            Keyword::Float(value) => Argument::Float(*value),
            Keyword::Text(text) => Argument::Text(text.clone()),
            Keyword::Ints(values) => Argument::Ints(values.iter().copied().map(Expr::int).collect()),
            Keyword::Floats(values) => Argument::Floats(values.clone()),
            other => return Err(refuse(&format!("cannot be given {other:?}"))),
        };
        call.arguments.insert((*name).to_owned(), argument);
    }
    let names: std::collections::BTreeSet<_> = call.kwargs.keys().chain(call.arguments.keys()).collect();
    if names.len() < sizes.len() + keywords.len() || names.iter().any(|name| name.is_empty()) {
        return Err(refuse("needs a name of its own for each argument"));
    }
    Ok(call)
}
