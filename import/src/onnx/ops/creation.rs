//! Constants, ranges and other tensors that are made from a few numbers.

use dynopt_dialects::Array;

use super::prelude::*;
use crate::layers::elimination::coordinates;
use crate::onnx::file::schema;

pub const OPS: &[Entry] = &[
    values("Constant", |node| Ok(vec![constant(node)?])),
    op("ConstantOfShape", |node| {
        let fill = match node.attribute("value")? {
            Some(value) => node.stored.emit(node.emit, value, node.message.label())?.tensor()?.reshape(&[])?,
            None => node.emit.tensor(0, Element::F32),
        };
        node.known.settled(fill)?.expand(&node.known.sizes(node.input()?)?)
    }),
    op("Range com.microsoft.Range", range),
    op("EyeLike", |node| {
        let x = node.input()?;
        let (rows, columns) = coordinates(x)?;
        Ok((columns - rows).eq(node.or::<i64>("k", 0)?).cast(node.element("dtype", x.element())?))
    }),
    op("OneHot", |node| {
        let [indices, depth, values] = node.tensors()?;
        let (indices, depth) = (indices.cast(Element::I64), node.known.size(depth.cast(Element::I64))?);
        let (axis, values) = (wrap_axis(node.or("axis", -1)?, indices.rank() + 1)?, values.reshape(&[2.into()])?);
        let classes = indices.lt(0).select(indices + &depth, indices).unsqueeze(axis)?;
        Ok(classes.eq(node.emit.iota(depth)?.along(axis, classes.rank())?).select(values.at(0, 1)?, values.at(0, 0)?))
    }),
];

fn constant<'e>(node: &Node<'e>) -> Result<Value<'e>> {
    let (emit, name) = (node.emit, node.message.outputs.first().map_or("", String::as_str));
    let vector = |element, count, bytes| {
        let array = Array::new(element, vec![count], bytes);
        node.stored.hold(emit, std::ptr::from_ref(node.attributes[0].1).addr(), name, array)
    };
    Ok(Value::Tensor(match node.attributes.first().map_or("", |(name, _)| name) {
        "value" => return node.stored.emit(emit, node.get::<&schema::Tensor>("value")?, name),
        "value_int" => emit.tensor(node.get::<i64>("value_int")?, Element::I64),
        "value_float" => emit.tensor(node.get::<f64>("value_float")?, Element::F32),
        "value_ints" => {
            let all: Vec<i64> = node.get("value_ints")?;
            vector(Element::I64, all.len(), all.iter().flat_map(|each| each.to_le_bytes()).collect())?
        }
        "value_floats" => {
            let all: Vec<f64> = node.get("value_floats")?;
            vector(Element::F32, all.len(), all.iter().flat_map(|&each| (each as f32).to_le_bytes()).collect())?
        }
        "" => bail!("it has no value"),
        other => return Err(unsupported(format!("the attribute `{other}` is not supported"))),
    }))
}

fn range<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let element = node.input()?.element();
    let wide = |x: Tensor<'e>| if element.is_float() { x.widen() } else { x.cast(Element::I64) }.reshape(&[]);
    let step = node.optional(2)?.unwrap_or_else(|| node.emit.tensor(1, element));
    let (start, limit, step) = (wide(node.input()?)?, wide(node.tensor(1)?)?, wide(step)?);
    match node.known.constant(step) {
        Some(0.0) => bail!("the step is 0"),
        Some(_) => {}
        None => node.emit.require(step.ne(0), "the step of a Range is 0")?,
    }
    let count = if element.is_float() {
        ((limit - start) / step).map(MapFn::Ceil).cast(Element::I64).maximum(0)
    } else {
        (step.lt(0).select(start - limit, limit - start).maximum(0) + step.abs() - 1).quotient(step.abs())
    };
    let mut values = node.emit.iota(node.known.size(count)?)?.cast(start.element());
    if node.known.constant(step) != Some(1.0) {
        values = values * step;
    }
    Ok(if node.known.constant(start) == Some(0.0) { values } else { values + start }.cast(element))
}
