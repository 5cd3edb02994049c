//! Ops that read a shape, or give the same elements under another.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    values("Identity", |node| Ok(vec![node.value(0).clone()])),
    many("Dropout", dropout),
    op("Shape", |node| {
        let shape = node.value(0).leaves().first().map_or_else(|| node.input(), |&x| Ok(x))?.shape();
        let rank = shape.len() as i64;
        let bound = |dim: i64| (if dim < 0 { dim + rank } else { dim }).clamp(0, rank) as usize;
        let sizes = shape.get(bound(node.or("start", 0)?)..bound(node.or("end", rank)?)).unwrap_or_default();
        let sizes: Vec<_> = sizes.iter().map(|size| node.emit.tensor(size, Element::I64)).collect();
        if sizes.is_empty() { node.emit.iota(0) } else { node.emit.stack(&sizes, 0) }
    }),
    op("Size", |node| Ok(node.emit.tensor(node.input()?.count(), Element::I64))),
    op("Flatten", |node| {
        let (x, dim) = (node.input()?, node.or("axis", 1)?);
        let axis = if dim < 0 { x.axis(dim)? } else { wrap_axis(dim, x.rank() + 1)? };
        x.merge_axes(axis..x.rank())?.merge_axes(0..axis)
    }),
    op("Squeeze", squeeze),
    op("Unsqueeze", |node| {
        let x = node.input()?;
        let added = match node.attribute::<Vec<i64>>("axes")? {
            Some(dims) => dims.len(),
            None => node.known.numbers(node.tensor(1)?)?.len(),
        };
        let Some(axes) = node.axes(1, x.rank() + added)? else { bail!("there are no axes") };
        axes.apply(|_| true, |axes| x.keep(axes))
    }),
    op("Transpose", |node| {
        let x = node.input()?;
        let order = node.or("perm", (0..x.rank() as i64).rev().collect::<Vec<_>>())?;
        x.permute(&order.into_iter().map(|dim| x.axis(dim)).collect::<Result<Vec<_>>>()?)
    }),
    op("Expand", |node| {
        let x = node.input()?;
        let shape = node.broadcasts.common_shape(&x.shape(), &node.known.sizes(node.tensor(1)?)?)?;
        node.broadcasts.stretched(x, &shape)?.expand(&shape)
    }),
    op("Tile", |node| {
        let (x, repeats) = (node.input()?, node.known.sizes(node.tensor(1)?)?);
        ensure!(repeats.len() == x.rank(), "there must be one number of repeats for each axis");
        repeats.into_iter().enumerate().try_fold(x, |x, (axis, times)| x.repeated(axis, times, true))
    }),
    op("Concat", |node| {
        let parts = node.all()?;
        concat(&parts, parts[0].axis(node.get("axis")?)?)
    }),
    op("DepthToSpace", |node| {
        let (x, block) = (node.input()?, Expr::int(node.positive("blocksize", None)?));
        let [batch, channels, height, width] = x.sizes()?;
        let depth = channels.floor_div(&block * &block);
        let parts = x.reshape_axes(1..2, &channel_parts(node, &depth, &block)?)?;
        let order = if blocks_come_first(node)? { [0, 3, 4, 1, 5, 2] } else { [0, 1, 4, 2, 5, 3] };
        parts.permute(&order)?.reshape(&[batch, depth, height * &block, width * block])
    }),
    op("SpaceToDepth", |node| {
        let (x, block) = (node.input()?, Expr::int(node.positive("blocksize", None)?));
        let [batch, depth, height, width] = x.sizes()?;
        let parts =
            x.reshape(&[batch, depth, height.floor_div(&block), block.clone(), width.floor_div(&block), block])?;
        parts.permute(&if blocks_come_first(node)? { [0, 3, 5, 1, 2, 4] } else { [0, 1, 3, 5, 2, 4] })?.merge_axes(1..4)
    }),
];

pub fn concat<'e>(parts: &[Tensor<'e>], axis: usize) -> Result<Tensor<'e>> {
    let is_alike = |part: &Tensor<'e>| part.element() == parts[0].element();
    ensure!(parts.iter().all(is_alike), "the tensors must have one element type");
    parts[0].emit.concat(parts, axis)
}

fn blocks_come_first(node: &Node<'_>) -> Result<bool> {
    match node.or("mode", "DCR")? {
        mode @ ("DCR" | "CRD") => Ok(mode == "DCR"),
        other => bail!("there is no mode called {other}"),
    }
}

fn channel_parts(node: &Node<'_>, depth: &Expr, block: &Expr) -> Result<[Expr; 3]> {
    Ok(if blocks_come_first(node)? { [block, block, depth] } else { [depth, block, block] }.map(Expr::clone))
}

fn squeeze<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (emit, x) = (node.emit, node.input()?);
    let without = |axes: &[usize]| {
        axes.iter().rev().try_fold(x, |x, &axis| {
            emit.assert(&x.size(axis).equals(1), "an axis that is squeezed must have size 1")?;
            x.squeeze(axis)
        })
    };
    if let Some(axes) = node.axes(1, x.rank())?.filter(|axes| axes.count() > 0) {
        return axes.apply(|axis| !emit.holds(&x.size(axis).differs(1)), without);
    }
    let mut axes = Vec::new();
    for (axis, size) in x.shape().iter().enumerate() {
        if emit.decide(&size.equals(1), false, "with no axes, Squeeze would give another rank for a size of 1")? {
            axes.push(axis);
        }
    }
    without(&axes)
}

fn dropout<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    const WHY: &str = "Dropout in training mode is not supported: export the model for inference";
    let (emit, x) = (node.emit, node.input()?);
    if let Some(is_training) = node.optional(2)? {
        let drops = node.optional(1)?.map_or(is_training, |ratio| is_training & ratio.ne(0));
        match node.known.constant(is_training).filter(|&is_training| is_training == 0.0).or(node.known.constant(drops))
        {
            Some(0.0) => {}
            Some(_) => return Err(unsupported(WHY.to_owned())),
            None => emit.require(!drops, WHY)?,
        }
    }
    Ok(vec![x, emit.full(&x.shape(), 1, if node.version < 10 { x.element() } else { Element::Bool })?])
}
