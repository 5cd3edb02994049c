//! Random numbers. They are the same in the same call of each new session, but are not those of any other runtime.

use super::prelude::*;
use crate::layers::random::{derive, normal, uniform};
use crate::onnx::file::schema;

pub const OPS: &[Entry] = &[
    op("RandomUniform RandomUniformLike", |node| {
        let ((shape, element), low, high) = (result_type(node)?, node.or("low", 0.0)?, node.or("high", 1.0)?);
        Ok(uniform(key(node)?, &shape, element)? * (high - low) + low)
    }),
    op("RandomNormal RandomNormalLike", |node| {
        let (shape, element) = result_type(node)?;
        Ok(normal(key(node)?, &shape, element)? * node.or::<f64>("scale", 1.0)? + node.or::<f64>("mean", 0.0)?)
    }),
    op("Bernoulli", |node| {
        let chances = node.input()?.widen();
        Ok(uniform(key(node)?, &chances.shape(), chances.element())?.lt(chances).cast(result_type(node)?.1))
    }),
    op("Multinomial", |node| {
        let (logits, samples) = (node.input()?.cast(Element::F64), node.positive("sample_size", Some(1))?);
        let [batch, classes] = logits.sizes()?;
        let totals = logits.softmax(&[1])?.scan(Combiner::Add, 1)?.unsqueeze(1)?;
        let draws = uniform(key(node)?, &[batch, samples.into(), 1.into()], Element::F64)?;
        let drawn = totals.le(draws).cast(Element::I64).sum(&[2])?.minimum(classes - 1);
        Ok(drawn.cast(node.element("dtype", Element::I32)?))
    }),
];

/// A number that tells a node from the others in its graph, and is the same in every build. Stream 0 gives the next
/// call its key.
pub fn stream_of(node: &schema::Node) -> i64 {
    i64::from(crc32fast::hash(node.outputs.concat().as_bytes())) + 1
}

fn key<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let Some(noise) = node.noise else { bail!("a random op cannot be passed to a function in an attribute") };
    let seed = node.or::<f64>("seed", 0.0)?.to_bits() as i64;
    Ok(derive(derive(noise, stream_of(node.message)), seed))
}

fn result_type(node: &Node<'_>) -> Result<(Vec<Expr>, Element)> {
    let (shape, element) = match node.optional(0)? {
        Some(like) => (like.shape(), like.element()),
        None => (node.get::<Vec<i64>>("shape")?.into_iter().map(Expr::int).collect(), Element::F32),
    };
    Ok((shape, node.element("dtype", element)?))
}
