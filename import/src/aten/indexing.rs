//! Reading at indices.

use super::prelude::*;
use crate::layers::selection::nonzero_coordinates;

pub const OPS: &[Entry] = &[
    op("index.Tensor _unsafe_index.Tensor", |call| {
        let x = call.input()?;
        let index = AdvancedIndex::new(x, call.get("indices")?)?;
        x.permute(&index.order)?.gather(&index.tensors, true)?.permute(&index.result_order)
    }),
    op("embedding", |call| call.tensor("weight")?.gather(&[call.tensor("indices")?], false)),
    op("index_select", |call| {
        let (x, index) = (call.input()?, call.tensor("index")?.flatten()?);
        let vector = x.at_least_1d()?;
        let picked = vector.index_select(vector.axis(call.get("dim")?)?, index)?;
        if x.rank() == 0 { picked.reshape(&[]) } else { Ok(picked) }
    }),
    op("gather", |call| {
        let (x, index) = (call.input()?.at_least_1d()?, call.tensor("index")?);
        if index.count().as_int() == Some(0) {
            return call.emit.full(&index.shape(), 0, x.element());
        }
        x.take_along(x.axis(call.get("dim")?)?, index.at_least_1d()?)?.reshape(&index.shape())
    }),
    op("take", |call| call.input()?.flatten()?.gather(&[call.tensor("index")?], true)),
    op("take_along_dim", take_along_dim),
    op("_unsafe_masked_index", |call| {
        let (x, mask) = (call.input()?, call.tensor("mask")?);
        let index = AdvancedIndex::new(x, clamped_indices(call)?)?;
        let picked = x.permute(&index.order)?.gather(&index.tensors, true)?.permute(&index.result_order)?;
        Ok(mask.select(picked, call.emit.tensor(call.operand("fill")?, x.element())))
    }),
];

/// The argument `indices`, each brought within its axis of the input.
pub fn clamped_indices<'e>(call: &Call<'e>) -> Result<Vec<Option<Tensor<'e>>>> {
    let x = call.input()?;
    let mut indices: Vec<Option<Tensor>> = call.get("indices")?;
    for (axis, index) in indices.iter_mut().enumerate() {
        *index = index.map(|index| index.maximum(-x.size(axis)).minimum(x.size(axis) - 1));
    }
    Ok(indices)
}

/// `x[a, :, b]`, as a gather from the leading axes between two transposes.
pub struct AdvancedIndex<'e> {
    /// Integers, all of one shape.
    pub tensors: Vec<Tensor<'e>>,
    /// Brings the indexed axes to the front.
    pub order: Vec<usize>,
    /// Arranges the gathered axes as PyTorch does: in the place of the indexed axes if those are adjacent.
    pub result_order: Vec<usize>,
}

impl<'e> AdvancedIndex<'e> {
    pub fn new(x: Tensor<'e>, indices: Vec<Option<Tensor<'e>>>) -> Result<Self> {
        let (mut tensors, mut indexed, mut axis) = (Vec::new(), Vec::new(), 0);
        for index in indices {
            let coordinates = match index {
                None => {
                    axis += 1;
                    continue;
                }
                Some(mask) if is_mask(mask) => {
                    check_mask(x, axis, mask)?;
                    nonzero_coordinates(mask)?
                }
                Some(index) => vec![index],
            };
            indexed.extend(axis..axis + coordinates.len());
            axis += coordinates.len();
            tensors.extend(coordinates);
        }
        ensure!(axis <= x.rank(), "there are too many indices for {}", x.ty());
        let tensors = x.emit.broadcast(&tensors)?;
        let Some(added) = tensors.first().map(|index| index.rank()) else { bail!("there is no index tensor") };
        let leading = if indexed.windows(2).all(|pair| pair[0] + 1 == pair[1]) { indexed[0] } else { 0 };
        let rank = x.rank() - indexed.len() + added;
        let result_order = (added..added + leading).chain(0..added).chain(added + leading..rank).collect();
        let order = indexed.iter().copied().chain((0..x.rank()).filter(|axis| !indexed.contains(axis))).collect();
        Ok(Self { tensors, order, result_order })
    }
}

pub fn is_mask(index: Tensor<'_>) -> bool {
    matches!(index.element(), Element::Bool | Element::U8)
}

pub fn check_mask(x: Tensor<'_>, first_axis: usize, mask: Tensor<'_>) -> Result<()> {
    ensure!(first_axis + mask.rank() <= x.rank(), "the mask {} has too many axes for {}", mask.ty(), x.ty());
    for (size, masked) in mask.shape().iter().zip(&x.shape()[first_axis..]) {
        x.emit.assert(&size.equals(masked), "a mask must have the sizes of the axes that it indexes")?;
    }
    Ok(())
}

fn take_along_dim<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, index) = (call.input()?, call.tensor("indices")?);
    let Some(dim) = call.optional("dim")? else { return x.flatten()?.gather(&[index.flatten()?], true) };
    let axis = x.axis(dim)?;
    ensure!(x.rank() == index.rank(), "the indices must have the rank of the input");
    let with_size = |mut shape: Vec<Expr>, size| {
        shape[axis] = size;
        shape
    };
    let shape = call.emit.common_shape(&with_size(x.shape(), Expr::int(1)), &index.shape())?;
    let x = x.expand(&with_size(shape.clone(), x.size(axis)))?;
    x.gather(&x.indices_along(axis, index.expand(&shape)?)?, true)
}
