//! The backward pass of attention.

use super::AttentionGradientOp;
use super::definition::prelude::*;
use crate::reference::{DimValues, evaluate};

named_operands!(
    /// `gradient` is that of the attention's result.
    AttentionGradientOperands { query, key, value, gradient; optional mask }
);

impl Stored for AttentionGradientOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { scale: op.get("scale")?, causal: op.has("causal") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.set("scale", &self.scale).flag("causal", self.causal);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for AttentionGradientOp {
    fn flags() -> Flags {
        Flags { role: Role::Anchor { has_epilogue: false }, operands: 4..=5, rereads: true }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let AttentionGradientOperands { query, key, value, gradient, mask } = AttentionGradientOperands::of(operands);
        let element = common_element([query, key, value, gradient])?;
        ensure!(element.is_float(), "does not work on {element}");
        let mask = mask.map(|mask| mask.element);
        ensure!(mask.is_none_or(|mask| mask == element || mask == Element::Bool), "needs a mask of i1 or {element}");
        let (Some([queries, _]), Some([keys, _])) = (query.shape.last_chunk(), key.shape.last_chunk()) else {
            return Err(Diagnostic::error("needs matrices"));
        };
        let mask = if mask.is_some() { ", * q^ k^" } else { "" };
        let annotation = format!("* q^ d^, * k^ d^, * k^ d^, * q^ d^{mask} -> * {{rows}} d^");
        Ok(Rule::new(element, annotation).with("rows", queries + keys * 2))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let run = |kind: Kind, operands: &[Array]| evaluate(&kind, operands, &DimValues::new());
        let typed: Vec<_> = operands.iter().map(|operand| (operand.clone(), TensorType::of_array(operand))).collect();
        let exact = attention_gradient_in_steps(self.scale, self.causal, &typed, Element::F64, &run)?;
        run(Kind::Cast(result.element), &[exact])
    }

    fn cost(&self, operands: &[TensorType], _: &TensorType) -> Cost {
        let AttentionGradientOperands { query, key, .. } = AttentionGradientOperands::of(operands);
        let [keys, _] = key.shape.last_chunk().expect("the rule asks for a matrix");
        Cost::MultiplyAdds([&query.shape[..], &[keys * 5]].concat())
    }
}

/// What `dyn.attention_gradient` computes, as simpler ops in the type `element`. `run` makes or evaluates each.
pub fn attention_gradient_in_steps<T: Clone>(
    scale: f64,
    causal: bool,
    operands: &[(T, TensorType)],
    element: Element,
    run: &dyn Fn(Kind, &[T]) -> Result<T>,
) -> Result<T> {
    let run = |kind, operands: &[&T]| run(kind, &operands.iter().copied().cloned().collect::<Vec<_>>());
    let AttentionGradientOperands { query, key, value, gradient, mask } = AttentionGradientOperands::of(operands);
    let last = query.1.shape.len() - 1;
    let (rows, keys) = (&query.1.shape[..last], &key.1.shape[last - 1]);
    let shape = [rows, std::slice::from_ref(keys)].concat();

    let widened = |(operand, ty): &(T, TensorType)| {
        if ty.element == element { Ok(operand.clone()) } else { run(Kind::Cast(element), &[operand]) }
    };
    let map = |function, operands: &[&T]| run(Kind::Map(function), operands);
    let spread = |small: &T| run(Kind::Broadcast(shape.clone()), &[small]);
    let full =
        |number| spread(&run(Kind::Constant { value: Array::from_f64(element, number), shape: Vec::new() }, &[])?);
    let transposed = |matrix: &T| run(Kind::Transpose((0..last - 1).chain([last, last - 1]).collect()), &[matrix]);
    let of_row = |combiner, scores: &T| {
        let folded = run(Kind::Reduce { combiner, axes: vec![last] }, &[scores])?;
        spread(&run(Kind::Reshape([rows, &[Expr::int(1)]].concat()), &[&folded])?)
    };
    let (query, key, value, gradient) = (widened(query)?, widened(key)?, widened(value)?, widened(gradient)?);
    let (zero, hidden, scale) = (full(0.0)?, full(f64::NEG_INFINITY)?, full(scale)?);

    let mut scores = map(MapFn::Mul, &[&run(Kind::Matmul, &[&query, &transposed(&key)?])?, &scale])?;
    scores = match mask {
        Some((attends, ty)) if ty.element == Element::Bool => map(MapFn::Select, &[attends, &scores, &hidden])?,
        Some(bias) => map(MapFn::Add, &[&scores, &widened(bias)?])?,
        None => scores,
    };
    if causal {
        let queries = &rows[last - 1];
        let row = run(Kind::Reshape(vec![queries.clone(), Expr::int(1)]), &[&run(Kind::Iota(queries.clone()), &[])?])?;
        let attends = map(MapFn::Le, &[&spread(&run(Kind::Iota(keys.clone()), &[])?)?, &spread(&row)?])?;
        scores = map(MapFn::Select, &[&attends, &scores, &hidden])?;
    }
    let peak = of_row(Combiner::Max, &scores)?;
    let powers = map(MapFn::Exp, &[&map(MapFn::Sub, &[&scores, &peak])?])?;
    let shares = map(MapFn::Div, &[&powers, &of_row(Combiner::Add, &powers)?])?;
    let weights = map(MapFn::Select, &[&map(MapFn::Eq, &[&peak, &hidden])?, &zero, &shares])?;

    let of_weights = run(Kind::Matmul, &[&gradient, &transposed(&value)?])?;
    let mean = of_row(Combiner::Add, &map(MapFn::Mul, &[&weights, &of_weights])?)?;
    let of_scores =
        map(MapFn::Mul, &[&map(MapFn::Mul, &[&weights, &map(MapFn::Sub, &[&of_weights, &mean])?])?, &scale])?;
    let of_query = run(Kind::Matmul, &[&of_scores, &key])?;
    let of_key = run(Kind::Matmul, &[&transposed(&of_scores)?, &query])?;
    let of_value = run(Kind::Matmul, &[&transposed(&weights)?, &gradient])?;
    run(Kind::Concat { axis: last - 1 }, &[&of_query, &of_key, &of_value])
}
