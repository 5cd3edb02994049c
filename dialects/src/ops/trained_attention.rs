//! The forms of attention that only training needs: its backward pass, and both passes with dropout.

use super::definition::prelude::*;
use super::{AttentionGradientOp, DropoutAttentionGradientOp, DropoutAttentionOp};
use crate::reference::{DimValues, evaluate};

/// What any of the three ops computes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TrainedAttention {
    pub scale: f64,
    pub causal: bool,
    pub dropout: Option<Dropout>,
    pub is_gradient: bool,
}

/// The share of an attention's weights that are set to 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dropout(pub f64);

#[derive(Clone, Copy, Debug)]
pub struct TrainedAttentionOperands<T> {
    pub query: T,
    pub key: T,
    pub value: T,
    /// That of the attention's result.
    pub gradient: Option<T>,
    /// With dropout, a key of `dyn.random` for each query.
    pub seeds: Option<T>,
    pub mask: Option<T>,
}

impl Dropout {
    /// The bits of a draw that count.
    pub const DRAWN_BITS: i64 = (1 << 24) - 1;

    /// A weight is kept if those bits are less than this.
    pub fn threshold(self) -> i64 {
        ((1.0 - self.0) * (Self::DRAWN_BITS + 1) as f64).round() as i64
    }

    /// What a weight that is kept is multiplied by.
    pub fn factor(self) -> f64 {
        if self.0 < 1.0 { 1.0 / (1.0 - self.0) } else { 0.0 }
    }
}

impl Kind {
    pub fn trained_attention(&self) -> Option<TrainedAttention> {
        let (scale, causal, rate, is_gradient) = match *self {
            Self::AttentionGradient { scale, causal } => (scale, causal, None, true),
            Self::DropoutAttention { scale, causal, rate } => (scale, causal, Some(rate), false),
            Self::DropoutAttentionGradient { scale, causal, rate } => (scale, causal, Some(rate), true),
            _ => return None,
        };
        Some(TrainedAttention { scale, causal, dropout: rate.map(Dropout), is_gradient })
    }
}

/// Defines an op by its variant of [`Kind`], its number of operands and its attributes that are floats.
macro_rules! trained_attention {
    ($op:ident, $kind:ident, $operands:expr, $($number:ident),+) => {
        impl $op {
            fn form(&self) -> TrainedAttention {
                let kind = Kind::$kind { causal: self.causal, $($number: self.$number),+ };
                kind.trained_attention().expect("it is one")
            }
        }

        impl Stored for $op {
            fn read(op: Reader<'_>) -> Result<Self> {
                Ok(Self { causal: op.has("causal"), $($number: op.get(stringify!($number))?),+ })
            }

            fn write(&self, attributes: &mut Writer<'_>) {
                attributes$(.set(stringify!($number), &self.$number))+.flag("causal", self.causal);
            }

            fn sizes(&mut self) -> Vec<&mut Expr> {
                Vec::new()
            }
        }

        impl PureOp for $op {
            fn flags() -> Flags {
                Flags { role: Role::Anchor { has_epilogue: false }, operands: $operands, rereads: true }
            }

            fn computes(&self) -> bool {
                true
            }

            fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
                self.form().rule(operands)
            }

            fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
                self.form().evaluate(operands, result.element)
            }

            fn cost(&self, operands: &[TensorType], _: &TensorType) -> Cost {
                self.form().cost(operands)
            }
        }
    };
}

trained_attention!(AttentionGradientOp, AttentionGradient, 4..=5, scale);
trained_attention!(DropoutAttentionOp, DropoutAttention, 4..=5, scale, rate);
trained_attention!(DropoutAttentionGradientOp, DropoutAttentionGradient, 5..=6, scale, rate);

impl TrainedAttention {
    /// # Panics
    /// If there are too few.
    pub fn operands<T>(self, operands: impl IntoIterator<Item = T>) -> TrainedAttentionOperands<T> {
        let mut operands = operands.into_iter();
        let mut next = || operands.next().expect("the op has enough operands");
        let (query, key, value) = (next(), next(), next());
        let (gradient, seeds) = (self.is_gradient.then(&mut next), self.dropout.map(|_| next()));
        TrainedAttentionOperands { query, key, value, gradient, seeds, mask: operands.next() }
    }

    fn rule(self, operands: &[TensorType]) -> Result<Rule> {
        let TrainedAttentionOperands { query, key, value, gradient, seeds, mask } = self.operands(operands);
        let element = common_element([query, key, value, gradient.unwrap_or(query)])?;
        ensure!(element.is_float(), "does not work on {element}");
        let mask = mask.map(|mask| mask.element);
        ensure!(mask.is_none_or(|mask| mask == element || mask == Element::Bool), "needs a mask of i1 or {element}");
        ensure!(seeds.is_none_or(|seeds| seeds.element == Element::I64), "needs seeds of i64");
        ensure!(self.dropout.is_none_or(|Dropout(rate)| (0.0..=1.0).contains(&rate)), "needs a rate from 0 to 1");
        let (Some([queries, _]), Some([keys, _])) = (query.shape.last_chunk(), key.shape.last_chunk()) else {
            return Err(Diagnostic::error("needs matrices"));
        };
        let further = [gradient.map(|_| ", * q^ d^"), seeds.map(|_| ", * q^"), mask.map(|_| ", * q^ k^")];
        let inputs = format!("* q^ d^, * k^ d^, * k^ d^{}", further.into_iter().flatten().collect::<String>());
        Ok(match self.is_gradient {
            true => Rule::new(element, format!("{inputs} -> * {{rows}} d^")).with("rows", queries + keys * 2),
            false => Rule::new(element, format!("{inputs} -> * q^ d^")),
        })
    }

    fn evaluate(self, operands: &[Array], element: Element) -> Result<Array> {
        let run = |kind: Kind, operands: &[Array]| evaluate(&kind, operands, &DimValues::new());
        let typed: Vec<_> = operands.iter().map(|operand| (operand.clone(), TensorType::of_array(operand))).collect();
        run(Kind::Cast(element), &[self.in_steps(&typed, Element::F64, &run)?])
    }

    fn cost(self, operands: &[TensorType]) -> Cost {
        let TrainedAttentionOperands { query, key, .. } = self.operands(operands);
        let [keys, _] = key.shape.last_chunk().expect("the rule asks for a matrix");
        Cost::MultiplyAdds([&query.shape[..], &[keys * if self.is_gradient { 5 } else { 2 }]].concat())
    }

    /// The same as simpler ops in the type `element`. `run` evaluates each.
    pub fn in_steps<T: Clone>(
        self,
        operands: &[(T, TensorType)],
        element: Element,
        run: &dyn Fn(Kind, &[T]) -> Result<T>,
    ) -> Result<T> {
        let run = |kind, operands: &[&T]| run(kind, &operands.iter().copied().cloned().collect::<Vec<_>>());
        let TrainedAttentionOperands { query, key, value, gradient, seeds, mask } = self.operands(operands);
        let last = query.1.shape.len() - 1;
        let (rows, keys) = (&query.1.shape[..last], &key.1.shape[last - 1]);
        let shape = [rows, std::slice::from_ref(keys)].concat();

        let widened = |(operand, ty): &(T, TensorType)| {
            if ty.element == element { Ok(operand.clone()) } else { run(Kind::Cast(element), &[operand]) }
        };
        let map = |function, operands: &[&T]| run(Kind::Map(function), operands);
        let spread = |small: &T| run(Kind::Broadcast(shape.clone()), &[small]);
        let constant = |value| spread(&run(Kind::Constant { value, shape: Vec::new() }, &[])?);
        let full = |number| constant(Array::from_f64(element, number));
        let transposed = |matrix: &T| run(Kind::Transpose((0..last - 1).chain([last, last - 1]).collect()), &[matrix]);
        let along_rows = |each: &T| spread(&run(Kind::Reshape([rows, &[Expr::int(1)]].concat()), &[each])?);
        let of_row = |combiner, scores: &T| along_rows(&run(Kind::Reduce { combiner, axes: vec![last] }, &[scores])?);
        let (query, key, value) = (widened(query)?, widened(key)?, widened(value)?);
        let (zero, hidden, scale) = (full(0.0)?, full(f64::NEG_INFINITY)?, full(self.scale)?);
        let columns = spread(&run(Kind::Iota(keys.clone()), &[])?)?;
        let dropped = |weights: &T| {
            let Some((dropout, (seeds, _))) = self.dropout.zip(seeds) else { return Ok(weights.clone()) };
            let whole = |number| constant(Array::from_i64(Element::I64, number));
            let drawn = map(MapFn::Random, &[&along_rows(seeds)?, &columns])?;
            let drawn = map(MapFn::And, &[&drawn, &whole(Dropout::DRAWN_BITS)?])?;
            let is_kept = map(MapFn::Lt, &[&drawn, &whole(dropout.threshold())?])?;
            map(MapFn::Mul, &[weights, &map(MapFn::Select, &[&is_kept, &full(dropout.factor())?, &zero])?])
        };

        let mut scores = map(MapFn::Mul, &[&run(Kind::Matmul, &[&query, &transposed(&key)?])?, &scale])?;
        scores = match mask {
            Some((attends, ty)) if ty.element == Element::Bool => map(MapFn::Select, &[attends, &scores, &hidden])?,
            Some(bias) => map(MapFn::Add, &[&scores, &widened(bias)?])?,
            None => scores,
        };
        if self.causal {
            let queries = &rows[last - 1];
            let row =
                run(Kind::Reshape(vec![queries.clone(), Expr::int(1)]), &[&run(Kind::Iota(queries.clone()), &[])?])?;
            let attends = map(MapFn::Le, &[&columns, &spread(&row)?])?;
            scores = map(MapFn::Select, &[&attends, &scores, &hidden])?;
        }
        let peak = of_row(Combiner::Max, &scores)?;
        let powers = map(MapFn::Exp, &[&map(MapFn::Sub, &[&scores, &peak])?])?;
        let shares = map(MapFn::Div, &[&powers, &of_row(Combiner::Add, &powers)?])?;
        let weights = map(MapFn::Select, &[&map(MapFn::Eq, &[&peak, &hidden])?, &zero, &shares])?;

        let Some(gradient) = gradient.map(widened).transpose()? else {
            return run(Kind::Matmul, &[&dropped(&weights)?, &value]);
        };
        let of_weights = dropped(&run(Kind::Matmul, &[&gradient, &transposed(&value)?])?)?;
        let mean = of_row(Combiner::Add, &map(MapFn::Mul, &[&weights, &of_weights])?)?;
        let of_scores =
            map(MapFn::Mul, &[&map(MapFn::Mul, &[&weights, &map(MapFn::Sub, &[&of_weights, &mean])?])?, &scale])?;
        let of_query = run(Kind::Matmul, &[&of_scores, &key])?;
        let of_key = run(Kind::Matmul, &[&transposed(&of_scores)?, &query])?;
        let of_value = run(Kind::Matmul, &[&transposed(&dropped(&weights)?)?, &gradient])?;
        run(Kind::Concat { axis: last - 1 }, &[&of_query, &of_key, &of_value])
    }
}
