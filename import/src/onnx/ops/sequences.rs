//! Sequences whose length is the same in every run, and optional values that are known to be present or not.

use super::prelude::*;
use super::slicing::even_pieces;
use super::views::concat;

pub const OPS: &[Entry] = &[
    values("SequenceEmpty", |_| sequence(Vec::new())),
    values("SequenceConstruct", |node| sequence(node.all()?)),
    values("SequenceInsert", |node| {
        let mut items = items(node)?.to_vec();
        let place = position(node, 2, items.len() + 1)?.unwrap_or(items.len());
        items.insert(place, node.tensor(1)?);
        sequence(items)
    }),
    values("SequenceErase", |node| {
        let mut items = items(node)?.to_vec();
        let Some(place) = position(node, 1, items.len())?.or(items.len().checked_sub(1)) else {
            bail!("the sequence is empty")
        };
        items.remove(place);
        sequence(items)
    }),
    op("SequenceAt", |node| {
        let (items, index) = (items(node)?, node.tensor(1)?);
        match node.known.ints(index.reshape(&[])?) {
            Some(index) => Ok(items[wrap_position(index[0], items.len(), items.len())?]),
            // Only tensors of one shape can be chosen from as the program runs.
            None => node.emit.stack(items, 0)?.gather(&[index.reshape(&[])?], true),
        }
    }),
    op("SequenceLength", |node| Ok(node.emit.tensor(items(node)?.len() as i64, Element::I64))),
    op("ConcatFromSequence", |node| {
        let (items, dim) = (items(node)?, node.get("axis")?);
        let Some(first) = items.first() else { bail!("the sequence is empty") };
        match node.or("new_axis", false)? {
            true => node.emit.stack(items, wrap_axis(dim, first.rank() + 1)?),
            false => concat(items, first.axis(dim)?),
        }
    }),
    values("SplitToSequence", split),
    values("Optional", |node| Ok(vec![node.value(0).clone()])),
    values("OptionalGetElement", |node| match node.value(0) {
        Value::Absent => bail!("the optional value is empty"),
        present => Ok(vec![present.clone()]),
    }),
    op("OptionalHasElement", |node| Ok(node.emit.tensor(!matches!(node.value(0), Value::Absent), Element::Bool))),
];

const MOST_PIECES: i64 = 4096;

fn sequence(items: Vec<Tensor<'_>>) -> Result<Vec<Value<'_>>> {
    Ok(vec![Value::Sequence(items.into())])
}

fn items<'a, 'e>(node: &'a Node<'e>) -> Result<&'a [Tensor<'e>]> {
    let Value::Sequence(items) = node.value(0) else { bail!("the first input must be a sequence") };
    Ok(items)
}

/// A negative position counts from `length`, and the result must be below `places`.
fn wrap_position(position: i64, length: usize, places: usize) -> Result<usize> {
    let place = if position < 0 { position + length as i64 } else { position };
    ensure!((0..places as i64).contains(&place), "position {position} is outside a sequence of {length}");
    Ok(place as usize)
}

fn position(node: &Node<'_>, input: usize, places: usize) -> Result<Option<usize>> {
    let Some(position) = node.optional(input)? else { return Ok(None) };
    match node.known.ints(position).as_deref() {
        Some(&[position]) => wrap_position(position, items(node)?.len(), places).map(Some),
        _ => Err(unsupported("a position that varies is not supported".to_owned())),
    }
}

fn split<'e>(node: &Node<'e>) -> Result<Vec<Value<'e>>> {
    let (x, given) = (node.input()?, node.optional(1)?);
    let axis = node.axis(x, 0)?;
    let size = match given {
        Some(sizes) if sizes.rank() > 0 => return sequence(x.split(axis, &node.known.sizes(sizes)?)?),
        Some(size) => node.known.size(size)?,
        None => Expr::int(1),
    };
    let Some(count @ 0..=MOST_PIECES) = node.emit.simplify(&x.size(axis).ceil_div(size.maximum(1))).as_int() else {
        return Err(unsupported(format!("a number of pieces that varies, or is over {MOST_PIECES}, is not supported")));
    };
    let (pieces, keeps) =
        (x.split(axis, &even_pieces(&x.size(axis), &size, count))?, given.is_some() || node.or("keepdims", true)?);
    sequence(
        pieces.into_iter().map(|piece| if keeps { Ok(piece) } else { piece.squeeze(axis) }).collect::<Result<_>>()?,
    )
}
