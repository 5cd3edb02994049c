//! ONNX Runtime's kinds of attention.

use super::attention::{Scores, after, join_heads, split_heads};
use super::prelude::*;
use super::rotary::rotate;

pub const OPS: &[Entry] = &[
    many("com.microsoft.Attention", |node| {
        let product = node.input()?.matmul(node.tensor(1)?)?;
        let packed = node.optional(2)?.map_or(product, |bias| product + bias);
        of_packed(node, packed, [node.optional(3)?, node.optional(4)?, node.optional(5)?])
    }),
    many("com.microsoft.MultiHeadAttention", multi_head),
    many("com.microsoft.GroupQueryAttention", group_query),
];

fn refuse_inputs_from(node: &Node<'_>, first: usize) -> Result<()> {
    match (first..node.inputs.len()).find(|&input| !matches!(node.value(input), Value::Absent)) {
        Some(input) => Err(unsupported(format!("input {input} is not supported"))),
        None => Ok(()),
    }
}

/// Attention over queries, keys and values that lie side by side. The past and the present stack keys and values.
pub fn of_packed<'e>(
    node: &Node<'e>,
    packed: Tensor<'e>,
    [mask, past, bias]: [Option<Tensor<'e>>; 3],
) -> Result<Vec<Tensor<'e>>> {
    if let Some(name) =
        ["do_rotary", "past_present_share_buffer"].into_iter().find(|name| node.or(name, false) != Ok(false))
    {
        return Err(unsupported(format!("the attribute `{name}` is not supported")));
    }
    let widths = match node.attribute::<Vec<i64>>("qkv_hidden_sizes")? {
        Some(_) => node.each("qkv_hidden_sizes", 3, 1)?.into_iter().map(Expr::int).collect(),
        None => vec![packed.size(2).floor_div(3); 3],
    };
    let (parts, heads) = (packed.split(2, &widths)?, node.positive("num_heads", None)?);
    let whole = |part: usize| {
        after(past.map(|past| past.at(0, part as i64 - 1)).transpose()?, split_heads(parts[part], heads)?)
    };
    let (key, value) = (whole(1)?, whole(2)?);
    let y = masked(node, [split_heads(parts[0], heads)?, key, value], mask, bias)?;
    Ok(if node.is_used(1) { vec![y, node.emit.stack(&[key, value], 0)?] } else { vec![y] })
}

fn masked<'e>(
    node: &Node<'e>,
    operands: [Tensor<'e>; 3],
    mask: Option<Tensor<'e>>,
    bias: Option<Tensor<'e>>,
) -> Result<Tensor<'e>> {
    let mut scores = Scores::new(node, operands)?;
    let [batch, _, queries, keys] = scores.shape();
    let [own, other] = scores.positions(&(keys - queries).into())?;
    if let Some(mask) = mask {
        let shown = match mask.rank() {
            // The end of each sample, and then perhaps its start.
            1 if node.emit.decide(
                &mask.size(0).equals(&batch),
                true,
                "a mask of lengths needs one for each sample",
            )? =>
            {
                other.lt(mask.along(0, 4)?)
            }
            1 => {
                let bounds = mask.split(0, &[batch.clone(), batch])?;
                other.lt(bounds[0].along(0, 4)?) & other.ge(bounds[1].along(0, 4)?)
            }
            2 => mask.gt(0).keep(&[1, 2])?,
            3 => mask.gt(0).unsqueeze(1)?,
            _ => return Err(unsupported(format!("a mask of {} is not supported", mask.ty()))),
        };
        scores.mask(shown.select(0.0, node.or::<f64>("mask_filter_value", -10000.0)?))?;
    }
    bias.into_iter()
        .chain(node.or("unidirectional", false)?.then(|| other.le(own)))
        .try_for_each(|mask| scores.mask(mask))?;
    join_heads(scores.attend()?)
}

fn multi_head<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    refuse_inputs_from(node, 8)?;
    let (heads, bias) = (node.positive("num_heads", None)?, node.optional(3)?);
    // Five axes are batch, length, heads, the packed operands, and width.
    let unpacked = |x: Tensor<'e>, position| x.at(3, position)?.merge_axes(2..4);
    let given = match (node.input()?, node.optional(1)?) {
        (all, None) => [unpacked(all, 0)?, unpacked(all, 1)?, unpacked(all, 2)?],
        (query, Some(both)) if both.rank() == 5 => [query, unpacked(both, 0)?, unpacked(both, 1)?],
        (query, Some(key)) => [query, key, node.tensor(2)?],
    };
    let operand = |number: usize| match given[number] {
        // Keys and values that have their heads already have their bias too.
        x if x.rank() == 4 => Ok(x),
        x => {
            let own = bias.map(|bias| bias.narrow(0, given[0].size(2) * number as i64, x.size(2))).transpose()?;
            split_heads(own.map_or(x, |own| x + own), heads)
        }
    };
    let (key, value) = (after(node.optional(6)?, operand(1)?)?, after(node.optional(7)?, operand(2)?)?);
    Ok(vec![masked(node, [operand(0)?, key, value], node.optional(4)?, node.optional(5)?)?, key, value])
}

/// Each sample has a length of its own, and its new keys go after its own past, in a cache that may have room to spare.
fn group_query<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    refuse_inputs_from(node, 12)?;
    let (emit, heads, shared) = (node.emit, node.positive("num_heads", None)?, node.positive("kv_num_heads", None)?);
    let mut new = match node.optional(1)? {
        Some(key) => {
            vec![split_heads(node.input()?, heads)?, split_heads(key, shared)?, split_heads(node.tensor(2)?, shared)?]
        }
        None => split_heads(node.input()?, heads + 2 * shared)?.split(1, &[heads, shared, shared].map(Expr::int))?,
    };
    let (count, total) = (new[0].size(2), node.known.size(node.tensor(6)?)?);
    let lengths = node.tensor(5)?.cast(Element::I64).along(0, 2)? + 1;
    // A first prompt starts at 0, and has its padding on the right.
    let starts = emit.tensor(total.equals(&count), Element::Bool).select(0, lengths - &count);
    let places = emit.iota(&count)? + starts;
    if node.or("do_rotary", false)? {
        let (tables, positions) = ([node.tensor(7)?, node.tensor(8)?], node.optional(9)?.unwrap_or(places));
        for x in &mut new[..2] {
            *x = rotate(node, *x, tables, Some(positions), node.or("rotary_interleaved", false)?)?;
        }
    }
    let present = |input, new: Tensor<'e>| {
        let past = node.optional(input)?.map_or_else(|| new.narrow(2, 0, 0), Ok)?;
        let room = past.pad(2, 0, (&total - past.size(2)).maximum(0), 0)?;
        let kept = emit.positions(&room.shape(), 2)?.lt(starts.along(0, 4)?).select(room, 0).swap_axes(1, 2)?;
        kept.scatter(&[emit.positions(&places.shape(), 0)?, places], new.swap_axes(1, 2)?, None, false)?.swap_axes(1, 2)
    };
    let (key, value) = (present(3, new[1])?, present(4, new[2])?);

    let mut scores = Scores::new(node, [new[0], key, value])?;
    let [own, other] = scores.positions(&starts.along(0, 4)?.into())?;
    scores.mask(other.le(own) & other.lt(lengths.along(0, 4)?))?;
    if let window @ 0.. = node.or("local_window_size", -1)? {
        scores.mask((own - other).lt(window))?;
    }
    if let Some(bias) = node.optional(10)? {
        scores.mask(bias.pad(3, 0, key.size(2) - bias.size(3), 0)?)?;
    }
    let is_smooth = node.or("smooth_softmax", 0)? == 1;
    let y = match node.optional(11)?.or_else(|| is_smooth.then(|| emit.tensor(0, Element::F32))) {
        Some(sinks) => scores.attend_with_sinks(sinks)?,
        None => scores.attend()?,
    };
    Ok(vec![join_heads(y)?, key, value])
}
