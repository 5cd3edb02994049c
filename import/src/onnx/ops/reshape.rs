//! `Reshape`, in whose list of sizes 0 copies a size of the input, and -1 stands for what is left.

use super::prelude::*;
use crate::onnx::node::Use;

pub const OPS: &[Entry] = &[op("Reshape", reshape)];

fn reshape<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let ([x, listed], copies) = (node.tensors()?, !node.or("allowzero", false)?);
    ensure!(listed.element().is_integer(), "the sizes must be integers");
    let entries = node.known.numbers(listed)?;
    let sizes = entries.iter().map(|entry| if let Operand::Int(size) = entry { Some(size.clone()) } else { None });
    let plain = match sizes.collect::<Option<Vec<_>>>() {
        Some(sizes) => at_face_value(node, x, sizes, copies)?,
        None => None,
    };
    x.reshape(&plain.map_or_else(|| for_any_values(node, x, listed, copies), Ok)?)
}

/// Takes each entry that is no constant for the size that it says, if it can mean something else only for an empty
/// input. That keeps sizes simple, and a check refuses such an empty input if its result would have another shape.
fn at_face_value<'e>(node: &Node<'e>, x: Tensor<'e>, mut sizes: Vec<Expr>, copies: bool) -> Result<Option<Vec<Expr>>> {
    let (emit, count) = (node.emit, x.count());
    let open: Vec<_> = (0..sizes.len()).filter(|&axis| sizes[axis].as_int() == Some(-1)).collect();
    ensure!(open.len() < 2, "only one size may be -1");
    let mut doubts = Vec::new();
    for (axis, size) in sizes.iter_mut().enumerate() {
        let copied = x.shape().get(axis).cloned().filter(|_| copies);
        let is_plain = match (size.as_int(), copied) {
            (Some(0), None) if copies => bail!("size {axis} is 0, but the input has no such axis to copy"),
            (Some(0), Some(copied)) => {
                *size = copied;
                continue;
            }
            (Some(..=-2), _) => bail!("size {axis} is {size}"),
            (Some(_), _) => continue,
            (None, Some(copied)) if *size == copied => continue,
            (None, Some(copied)) => Claim::Or(vec![size.above(0), Claim::And(vec![size.equals(0), copied.equals(0)])]),
            (None, None) => size.at_least(0),
        };
        if !emit.holds(&is_plain) {
            doubts.push((size.clone(), is_plain));
        }
    }
    let given = Expr::product(sizes.iter().filter(|size| size.as_int() != Some(-1)));
    let rest = emit.facts().exact_div(&count, &given);
    let is_harmless = |(size, _): &(Expr, Claim)| {
        let is_empty = x.shape().into_iter().map(|own| own.equals(0));
        emit.holds(&Claim::Or(is_empty.chain([size.above(0)]).collect()))
    };
    let are_harmless = (open.is_empty() && emit.equal(&given, &count)) || doubts.iter().all(is_harmless);
    // Where no node reads the result, its sizes need not be simple.
    let can_afford_all = !open.is_empty() && node.uses[0] == Use::OnlyReturned;
    if !doubts.is_empty() && (!are_harmless || can_afford_all) {
        return Ok(None);
    }
    for (_, is_plain) in &doubts {
        emit.assert(is_plain, "Reshape takes a size of 0 for a copy, which is not supported for an empty tensor")?;
    }
    if let [axis] = open[..] {
        sizes[axis] = rest.unwrap_or_else(|| count.floor_div(given.maximum(1)));
    }
    Ok(Some(sizes))
}

fn for_any_values<'e>(node: &Node<'e>, x: Tensor<'e>, listed: Tensor<'e>, copies: bool) -> Result<Vec<Expr>> {
    let (emit, mut entries) = (node.emit, node.known.scalars(listed.cast(Element::I64))?);
    for (entry, own) in entries.iter_mut().zip(x.shape()).filter(|_| copies) {
        *entry = entry.eq(0).select(own, *entry);
    }
    let one = emit.tensor(1, Element::I64);
    let given = entries.iter().fold(one, |product, entry| product * entry.abs());
    let rest = emit.tensor(x.count(), Element::I64).quotient(given.maximum(1));
    entries.into_iter().map(|entry| node.known.size(entry.eq(-1).select(rest, entry))).collect()
}
