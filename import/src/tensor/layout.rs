//! Views, padding and indexing. Axes are already non-negative; one that the tensor lacks is an error.

use dynopt_dialects::{Combiner, Element, Kind, MapFn, Result};
use dynopt_shapes::Expr;

use super::{Operand, Tensor};

/// The axis that `dim` names among `rank` axes; a negative one counts from the end.
pub fn wrap_axis(dim: i64, rank: usize) -> Result<usize> {
    let axis = if dim < 0 { dim + rank as i64 } else { dim };
    ensure!((0..rank as i64).contains(&axis), "dim {dim} is out of range for {rank} axes");
    Ok(axis as usize)
}

/// The permutation that undoes `order`.
pub fn inverse_order(order: &[usize]) -> Vec<usize> {
    let mut inverse: Vec<_> = (0..order.len()).collect();
    inverse.sort_by_key(|&axis| order[axis]);
    inverse
}

impl<'e> Tensor<'e> {
    fn view(self, kind: Kind) -> Result<Self> {
        self.emit.build(kind, &[self])
    }

    pub fn reshape(self, shape: &[Expr]) -> Result<Self> {
        if self.emit.same_shape(&self.shape(), shape) { Ok(self) } else { self.view(Kind::Reshape(shape.to_vec())) }
    }

    /// Replaces a range of axes by others with as many elements.
    pub fn reshape_axes(self, axes: std::ops::Range<usize>, sizes: &[Expr]) -> Result<Self> {
        let shape = self.shape();
        ensure!(shape.get(axes.clone()).is_some(), "{} has too few axes", self.ty());
        self.reshape(&[&shape[..axes.start], sizes, &shape[axes.end..]].concat())
    }

    /// Makes one axis of a range of axes.
    pub fn merge_axes(self, axes: std::ops::Range<usize>) -> Result<Self> {
        let size = Expr::product(self.shape().get(axes.clone()).unwrap_or_default());
        self.reshape_axes(axes, &[size])
    }

    pub fn flatten(self) -> Result<Self> {
        self.merge_axes(0..self.rank())
    }

    /// A rank-0 tensor as a vector, for ops that accept `dim=0` on one.
    pub fn at_least_1d(self) -> Result<Self> {
        if self.rank() == 0 { self.flatten() } else { Ok(self) }
    }

    pub fn unsqueeze(self, axis: usize) -> Result<Self> {
        self.reshape_axes(axis..axis, &[Expr::int(1)])
    }

    pub fn squeeze(self, axis: usize) -> Result<Self> {
        self.reshape_axes(axis..axis + 1, &[])
    }

    /// A vector as one axis of `rank`, ready to broadcast.
    pub fn along(self, axis: usize, rank: usize) -> Result<Self> {
        let size = |other| if other == axis { self.count() } else { Expr::int(1) };
        self.reshape(&(0..rank).map(size).collect::<Vec<_>>())
    }

    /// Broadcasts. An axis that can be longer than 1 must already have its new size.
    pub fn expand(self, shape: &[Expr]) -> Result<Self> {
        let (emit, own) = (self.emit, self.shape());
        ensure!(own.len() <= shape.len(), "cannot broadcast {own:?} to {shape:?}");
        for (size, target) in own.iter().rev().zip(shape.iter().rev()) {
            if size != target && !emit.is_repeatable(size) {
                let needed = if emit.repeats_in_example(size, target) { &Expr::int(1) } else { target };
                emit.assert(&size.equals(needed), &format!("{own:?} must broadcast to {shape:?}"))?;
            }
        }
        if emit.same_shape(&self.shape(), shape) { Ok(self) } else { self.view(Kind::Broadcast(shape.to_vec())) }
    }

    /// Repeats each element of an axis, or with `as_whole` the whole axis.
    pub fn repeated(self, axis: usize, times: impl Into<Expr>, as_whole: bool) -> Result<Self> {
        let (added, times) = (axis + usize::from(!as_whole), times.into());
        if times.as_int() == Some(1) {
            return Ok(self);
        }
        let spaced = self.unsqueeze(added)?;
        let mut shape = spaced.shape();
        shape[added] = times;
        spaced.expand(&shape)?.merge_axes(axis..axis + 2)
    }

    /// The same bytes as elements of another type. If that has another width, the last axis changes to fit.
    pub fn reinterpret(self, element: Element) -> Result<Self> {
        let (from, to) = (self.element().bytes() as i64, element.bytes() as i64);
        if from == to {
            return self.same_bits(element);
        }
        let (last, ratio) = (self.axis(-1)?, from.max(to) / from.min(to));
        let integer = |bytes| match bytes {
            1 => Element::U8,
            2 => Element::I16,
            4 => Element::I32,
            _ => Element::I64,
        };
        // The first part of a wide element has its lowest bits.
        let (wide, part_bits) = (integer(from.max(to)), 8 * from.min(to));
        let (bits, shifts) = (self.same_bits(integer(from))?, (self.emit.iota(ratio)? * part_bits).cast(wide));
        let regrouped = if from > to {
            bits.unsqueeze(last + 1)?.zip(MapFn::Shr, shifts).cast(integer(to)).merge_axes(last..last + 2)?
        } else {
            let parts = bits.reshape_axes(last..last + 1, &[self.size(last).floor_div(ratio), ratio.into()])?;
            (parts.cast(wide) & ((1 << part_bits) - 1)).zip(MapFn::Shl, shifts).sum(&[last + 1])?
        };
        regrouped.same_bits(element)
    }

    /// A bool is the byte 0 or 1, and any byte but 0 is true.
    fn same_bits(self, element: Element) -> Result<Self> {
        if self.element() == element || [self.element(), element].contains(&Element::Bool) {
            return Ok(self.cast(element));
        }
        self.view(Kind::Bitcast(element))
    }

    /// Result axis i is axis `order[i]`.
    pub fn permute(self, order: &[usize]) -> Result<Self> {
        if order == self.all_axes() { Ok(self) } else { self.view(Kind::Transpose(order.to_vec())) }
    }

    pub fn swap_axes(self, a: usize, b: usize) -> Result<Self> {
        let mut order = self.all_axes();
        ensure!(a.max(b) < order.len(), "{} has too few axes", self.ty());
        order.swap(a, b);
        self.permute(&order)
    }

    /// Exchanges the last two axes.
    pub fn transpose_matrices(self) -> Result<Self> {
        self.swap_axes(self.axis(-2)?, self.axis(-1)?)
    }

    pub fn move_axis(self, from: usize, to: usize) -> Result<Self> {
        let mut order = self.all_axes();
        ensure!(from.max(to) < order.len(), "{} has too few axes", self.ty());
        order.remove(from);
        order.insert(to, from);
        self.permute(&order)
    }

    /// `size` elements from `start`, all of which must exist.
    pub fn narrow(self, axis: usize, start: impl Into<Expr>, size: impl Into<Expr>) -> Result<Self> {
        self.strided(axis, start, size, 1)
    }

    /// `size` elements from `start`, `step` apart. The step may be negative.
    pub fn strided(self, axis: usize, start: impl Into<Expr>, size: impl Into<Expr>, step: i64) -> Result<Self> {
        let (start, size) = (start.into(), size.into());
        if step == 1 && axis < self.rank() && self.emit.equal(&start, 0) && self.emit.equal(&size, self.size(axis)) {
            return Ok(self);
        }
        self.view(Kind::Slice { axis, start, size, step })
    }

    /// Cuts an axis into pieces of these sizes.
    pub fn split(self, axis: usize, sizes: &[Expr]) -> Result<Vec<Self>> {
        let mut starts = vec![Expr::int(0)];
        for (piece, size) in sizes.iter().enumerate() {
            starts.push(self.emit.simplify(&(&starts[piece] + size)));
        }
        self.emit
            .assert(&starts[sizes.len()].equals(self.size(axis)), "the sizes of the pieces must add up to the whole")?;
        starts.iter().zip(sizes).map(|(start, size)| self.narrow(axis, start, size)).collect()
    }

    /// One position of an axis, without that axis.
    pub fn at(self, axis: usize, position: impl Into<Expr>) -> Result<Self> {
        self.narrow(axis, position, 1)?.squeeze(axis)
    }

    pub fn flip(self, axis: usize) -> Result<Self> {
        self.strided(axis, self.size(axis) - 1, self.size(axis), -1)
    }

    /// Sliding windows: `axis` counts them, and a new last axis runs through each.
    pub fn windows(self, axis: usize, size: impl Into<Expr>, stride: i64, dilation: i64) -> Result<Self> {
        self.view(Kind::Window { axis, size: size.into(), stride, dilation })
    }

    /// Extends an axis with a scalar. A negative amount cuts instead.
    pub fn pad(
        self,
        axis: usize,
        before: impl Into<Expr>,
        after: impl Into<Expr>,
        fill: impl Into<Operand<'e>>,
    ) -> Result<Self> {
        let emit = self.emit;
        let (before, after) = (before.into(), after.into());
        let size = &before + self.size(axis) + &after;
        let [added_before, added_after] = [&before, &after].map(|amount| emit.simplify(&amount.maximum(0)));
        let start = &added_before - before;
        if added_before.as_int() == Some(0) && added_after.as_int() == Some(0) {
            return self.narrow(axis, start, size);
        }
        let pad = Kind::Pad { axis, before: added_before, after: added_after };
        emit.build(pad, &[self, emit.tensor(fill, self.element())])?.narrow(axis, start, size)
    }

    /// A copy in which `part` replaces the elements of an axis at `start`, `start + step`, ...
    pub fn with_slice(self, axis: usize, start: &Expr, step: i64, part: Self) -> Result<Self> {
        let part = part.cast(self.element());
        // A loop that fills a tensor piece by piece can scatter in place, where joining would copy it on each turn.
        if step != 1 || (self.emit.is_in_loop() && self.emit.example(start).is_none()) {
            let positions = self.emit.iota(part.size(axis))? * step + start;
            let written = self.move_axis(axis, 0)?.scatter(&[positions], part.move_axis(axis, 0)?, None, false)?;
            return written.move_axis(0, axis);
        }
        let end = start + part.size(axis);
        let (head, tail) = (self.narrow(axis, 0, start)?, self.narrow(axis, &end, self.size(axis) - &end)?);
        self.emit.concat(&[head, part, tail], axis)?.reshape(&self.shape())
    }

    /// Indexes the leading axes with integer tensors that broadcast. With `wrap`, negative ones count from the end.
    pub fn gather(self, indices: &[Self], wrap: bool) -> Result<Self> {
        self.emit.build(Kind::Gather { wrap }, &[vec![self], self.as_indices(indices)?].concat())
    }

    /// A copy with `updates` written, or combined, where [`Self::gather`] would read. The updates broadcast.
    pub fn scatter(self, indices: &[Self], updates: Self, combiner: Option<Combiner>, wrap: bool) -> Result<Self> {
        let indices = self.as_indices(indices)?;
        let picked = [&indices[0].shape()[..], &self.shape()[indices.len()..]].concat();
        let operands = [vec![updates.cast(self.element()).expand(&picked)?, self], indices].concat();
        let combiner = combiner.map(|combiner| self.combiner_for(combiner));
        self.emit.build(Kind::Scatter { combiner, wrap }, &operands)
    }

    fn as_indices(self, indices: &[Self]) -> Result<Vec<Self>> {
        ensure!((1..=self.rank()).contains(&indices.len()), "{} indices do not fit {}", indices.len(), self.ty());
        ensure!(indices.iter().all(|index| index.element().is_integer()), "indices must be integers");
        self.emit.broadcast(&indices.iter().map(|index| index.cast(Element::I64)).collect::<Vec<_>>())
    }

    /// Replaces an axis by the axes of `index`, which picks from it.
    pub fn index_select(self, axis: usize, index: Self) -> Result<Self> {
        self.take(axis, index, false)
    }

    /// As [`Self::index_select`]. With `wrap`, negative indices count from the end.
    pub fn take(self, axis: usize, index: Self, wrap: bool) -> Result<Self> {
        let picked = self.move_axis(axis, 0)?.gather(&[index], wrap)?;
        let (added, rank) = (index.rank(), picked.rank());
        picked.permute(&(added..added + axis).chain(0..added).chain(added + axis..rank).collect::<Vec<_>>())
    }

    /// `torch.gather`: `index` has this tensor's rank, and replaces each element's own position along one axis.
    pub fn take_along(self, axis: usize, index: Self) -> Result<Self> {
        self.gather(&self.indices_along(axis, index)?, false)
    }

    /// The indices into every axis that `torch.gather` and `torch.scatter` mean.
    pub fn indices_along(self, axis: usize, index: Self) -> Result<Vec<Self>> {
        ensure!(index.rank() == self.rank(), "the index {} must have the rank of {}", index.ty(), self.ty());
        let shape = index.shape();
        (0..shape.len())
            .map(|other| if other == axis { Ok(index) } else { self.emit.positions(&shape, other) })
            .collect()
    }
}
