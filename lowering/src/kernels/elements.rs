//! The element of any value of a group at a symbolic position. Asking for a result's pulls in all that is fused.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Combiner, ConvOperands, DequantizeOperands, Element, Kind, MapFn, Opcode, PadOperands, impure_kind,
};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::Kernel;
use super::positions::Lanes;
use crate::code::{Num, Reg};
use crate::math;

/// Values that the kernel has already computed for the current position, such as a row's reductions.
pub(super) type Given<'c> = HashMap<Value<'c>, Reg<'c>>;

/// Emits elements into one block of code.
pub(super) struct Elements<'k, 'c> {
    pub kernel: &'k Kernel<'c>,
    pub lanes: Lanes<'c>,
    given: &'k Given<'c>,
    emitted: HashMap<(Value<'c>, Vec<Index>), Reg<'c>>,
}

impl<'c> Kernel<'c> {
    pub fn element(&self, value: Value<'c>, position: &[Index], lanes: Lanes<'c>, given: &Given<'c>) -> Reg<'c> {
        self.elements(lanes, given).at(value, position)
    }

    /// Where the input and the filter of a depthwise convolution are read, for one tap of one result element.
    pub fn depthwise_term(&self, op: Op<'c>, position: &[Index], tap: &[Index]) -> [Vec<Index>; 2] {
        let Some(Kind::DepthwiseConv { strides, dilations, multiplier }) = op.kind() else {
            unreachable!("the op is a depthwise convolution")
        };
        let (indexing, channel, mut pixel) = (self.indexing(), strides.len() + 1, position.to_vec());
        for (axis, tap) in tap[..strides.len()].iter().enumerate() {
            let corner = indexing.scale(&position[axis + 1], &strides[axis].into());
            pixel[axis + 1] = indexing.add(&corner, &indexing.scale(tap, &dilations[axis].into()));
        }
        pixel[channel] = indexing.divide(&position[channel], &multiplier.into()).0;
        if let Some(member) = tap.get(strides.len()) {
            let width = ConvOperands::of(op.operands()).filter.shape().swap_remove(strides.len());
            let group = indexing.divide(&position[channel], &(&width * multiplier)).0;
            pixel[channel] = indexing.add(&indexing.scale(&group, &width), member);
        }
        [pixel, [tap, &position[channel..]].concat()]
    }

    pub fn elements<'k>(&'k self, lanes: Lanes<'c>, given: &'k Given<'c>) -> Elements<'k, 'c> {
        Elements { kernel: self, lanes, given, emitted: HashMap::new() }
    }
}

/// The results of the ops behind the elementwise ops and reshapes that give some values.
pub(super) fn leaves(mut pending: Vec<Value<'_>>) -> Vec<Value<'_>> {
    let (mut seen, mut leaves) = (HashSet::new(), Vec::new());
    while let Some(value) = pending.pop() {
        match value.producer().filter(|&op| seen.insert(op)) {
            Some(op) if op.is_elementwise() || op.is(Opcode::Reshape) => pending.extend(op.operands()),
            Some(_) => leaves.push(value),
            None => {}
        }
    }
    leaves
}

/// The part of a pad or concat that lies along one axis from `start`, for `size` elements.
pub(super) struct Piece<'c> {
    pub value: Value<'c>,
    pub start: Expr,
    pub size: Expr,
}

impl<'c> Piece<'c> {
    pub fn all(kind: &Kind, operands: &[Value<'c>]) -> Vec<Self> {
        let (axis, mut start, parts) = match kind {
            Kind::Pad { axis, before, .. } => (*axis, before.clone(), &operands[..1]),
            Kind::Concat { axis } => (*axis, Expr::int(0), operands),
            _ => return Vec::new(),
        };
        let piece = |&value: &Value<'c>| {
            let size = value.shape().swap_remove(axis);
            let end = &start + &size;
            Self { value, start: std::mem::replace(&mut start, end), size }
        };
        parts.iter().map(piece).filter(|piece| piece.size.as_int() != Some(0)).collect()
    }
}

impl<'c> Elements<'_, 'c> {
    /// A scalar, where the element is the same in all lanes.
    pub fn at(&mut self, value: Value<'c>, position: &[Index]) -> Reg<'c> {
        let key = (value, position.to_vec());
        if let Some(&known) = self.given.get(&value).or_else(|| self.emitted.get(&key)) {
            return known;
        }
        let element = self.compute(value, position);
        self.emitted.insert(key, element);
        element
    }

    /// Says what an element is, so that it is not computed.
    pub fn assume(&mut self, value: Value<'c>, position: &[Index], element: Reg<'c>) {
        self.emitted.insert((value, position.to_vec()), element);
    }

    /// For the body of a loop, which may use all that has been computed so far.
    pub fn nested(&self) -> Self {
        Self { emitted: self.emitted.clone(), ..*self }
    }

    /// The term of a reduction's element that is at `folded` along its `axes`.
    pub fn term(&mut self, op: Op<'c>, axes: &[usize], position: &[Index], folded: &[Index]) -> Reg<'c> {
        let mut full = position.to_vec();
        axes.iter().zip(folded).for_each(|(&axis, index)| full.insert(axis, index.clone()));
        self.at(op.input(), &full)
    }

    /// For an inner block of code.
    pub fn inner(&self, lanes: Lanes<'c>) -> Self {
        Self { lanes, emitted: HashMap::new(), ..*self }
    }

    fn compute(&mut self, value: Value<'c>, position: &[Index]) -> Reg<'c> {
        let kernel = self.kernel;
        let Some(op) = value.producer() else {
            let (buffer, num, shape) = (kernel.operands[&value], Num::of(value.element()), value.shape());
            let element = kernel.indexing().flatten(position, &shape);
            let picked = kernel.load_picked(buffer, num, &shape, &element, self.lanes);
            return picked.unwrap_or_else(|| kernel.load(buffer, num, &element, self.lanes));
        };
        let (kind, operands) = (op.kind().expect("a group holds dyn ops"), op.operands());
        match &kind {
            // `Indexing::through` must know each of these.
            Kind::Broadcast(_) | Kind::Reshape(_) | Kind::Transpose(_) | Kind::Slice { .. } | Kind::Window { .. }
            | Kind::Unpack { .. } => self.at(op.input(), &kernel.indexing().through(value, position)),
            Kind::Constant { value, .. } => math::constant(kernel.code, value),
            Kind::Size(size) => kernel.wide_size(size),
            Kind::Iota(_) => kernel.each_lane(&position[0], self.lanes).resize(Num::I64, false),
            Kind::Map(MapFn::Select) => self.choice(op, position),
            Kind::Map(function) => {
                let arguments: Vec<_> = operands.iter().map(|&operand| self.at(operand, position)).collect();
                math::apply(*function, operands[operands.len() - 1].element(), &arguments)
            }
            Kind::Cast(to) => math::cast(self.at(op.input(), position), op.input().element(), *to),
            Kind::Bitcast(to) => self.at(op.input(), position).bitcast(Num::of(*to)),
            Kind::Pad { axis, .. } => {
                let fill = self.at(PadOperands::of(op.operands()).fill, &[]);
                self.pieces(&Piece::all(&kind, &operands), *axis, position, fill)
            }
            Kind::Concat { axis } => self.pieces(&Piece::all(&kind, &operands), *axis, position, self.zero(value)),
            Kind::Dequantize { bits, block, .. } => self.dequantized(op, *bits as i64, *block as i64, position),
            Kind::Gather { wrap } => self.gather(op, *wrap, position),
            Kind::Reduce { combiner, axes } => {
                let sizes: Vec<_> = axes.iter().map(|&axis| op.input().shape().swap_remove(axis)).collect();
                self.compute_invariants(op.input(), axes, position);
                self.fold(value, position, &sizes, *combiner, &|inner, folded| inner.term(op, axes, position, folded))
            }
            Kind::DepthwiseConv { .. } => {
                let ConvOperands { input, filter } = ConvOperands::of(operands);
                self.fold(value, position, &filter.shape()[..filter.rank() - 1], Combiner::Add, &|inner, tap| {
                    let [pixel, weight] = kernel.depthwise_term(op, position, tap);
                    inner.at(input, &pixel) * inner.at(filter, &weight)
                })
            }
            // An anchor's kernel gives its elements to the epilogue.
            Kind::Matmul | Kind::WideMatmul | Kind::Winograd { .. } | Kind::Attention(_) | Kind::Scan(_)
            | Kind::Argsort { .. } | Kind::Scatter { .. } | Kind::Int8Matmul { .. } | Kind::RaggedAttention(_)
            | Kind::RaggedReduce(_) | Kind::AttentionGradient { .. } | Kind::Lu | Kind::Qr | Kind::SingularValues | Kind::Cholesky
            | Kind::Substitute { .. } | Kind::Orthogonalize { .. } | Kind::Fourier { .. }
            | Kind::DropoutAttention { .. } | Kind::DropoutAttentionGradient { .. }
            // And these are in no group.
            | Kind::Weight { .. } | Kind::Conv(_) | impure_kind!() => unreachable!("{} has no code for one element", op.name()),
        }
    }

    fn dequantized(&mut self, op: Op<'c>, bits: i64, block: i64, position: &[Index]) -> Reg<'c> {
        let (kernel, DequantizeOperands { codes, scales, zeros }) =
            (self.kernel, DequantizeOperands::of(op.operands()));
        let (number, row) = position.split_last().expect("the op has a last axis");
        let (byte, field) = kernel.indexing().divide(number, &(8 / bits).into());
        let block = [row, &[kernel.indexing().divide(number, &block.into()).0]].concat();
        let shift = kernel.each_lane(&field, self.lanes).resize(Num::I32, false) * bits;
        let code = (self.at(codes, &[row, &[byte]].concat()).resize(Num::I32, true) >> shift) & ((1 << bits) - 1);
        let whole = match zeros {
            Some(zeros) => code - self.at(zeros, &block).resize(Num::I32, true),
            None => code - (1 << (bits - 1)),
        };
        math::cast(whole, Element::I32, Element::F32)
            * math::cast(self.at(scales, &block), scales.element(), Element::F32)
    }

    /// An element of a reduction, which has a term for each position of `sizes`.
    fn fold(
        &self,
        value: Value<'c>,
        position: &[Index],
        sizes: &[Expr],
        combiner: Combiner,
        term: &dyn Fn(&mut Self, &[Index]) -> Reg<'c>,
    ) -> Reg<'c> {
        let identity =
            math::constant(self.kernel.code, &combiner.identity(value.element())).splat(self.lanes_at(position));
        self.kernel
            .fold_positions(sizes, combiner, value.element(), identity, &|folded| term(&mut self.nested(), folded))
    }

    /// Computes, ahead of a reduction's loop, the values that are broadcast along all its axes.
    pub fn compute_invariants(&mut self, input: Value<'c>, axes: &[usize], position: &[Index]) {
        let mut corner = position.to_vec();
        axes.iter().for_each(|&axis| corner.insert(axis, Index::constant(0)));
        let (mut pending, mut seen) = (vec![input], HashSet::new());
        while let Some(value) = pending.pop() {
            let Some(op) = value.producer().filter(|&op| seen.insert(op)) else { continue };
            if op.is_elementwise() {
                pending.extend(op.operands());
            } else if op.is(Opcode::Broadcast) {
                let (from, added) = (op.input().shape(), value.rank() - op.input().rank());
                if axes.iter().all(|&axis| axis < added || from[axis - added].as_int() == Some(1)) {
                    self.at(op.input(), &self.kernel.indexing().through(value, &corner));
                }
            }
        }
    }

    pub fn zero(&self, like: Value<'c>) -> Reg<'c> {
        self.kernel.code.number(Num::of(like.element()), 0.0)
    }

    /// The lanes that an element at this position needs.
    pub fn lanes_at(&self, position: &[Index]) -> usize {
        if position.iter().all(|index| self.kernel.is_uniform(index, self.lanes)) { 1 } else { self.lanes.count }
    }

    fn pieces(&mut self, pieces: &[Piece<'c>], axis: usize, position: &[Index], outside: Reg<'c>) -> Reg<'c> {
        let (kernel, indexing) = (self.kernel, self.kernel.indexing());
        let within = |piece: &Piece<'c>| {
            let mut within = position.to_vec();
            within[axis] = indexing.shift(&position[axis], &-&piece.start);
            within
        };
        let holds = |piece: &&Piece<'c>| {
            let index = &within(piece)[axis];
            indexing.is_at_least(index, &Expr::int(0)) && indexing.is_below(index, &piece.size)
        };
        if let Some(piece) = pieces.iter().find(holds) {
            return self.at(piece.value, &within(piece));
        }
        let mut result = outside;
        for piece in pieces {
            let within = within(piece);
            if indexing.is_below(&within[axis], &Expr::int(0)) || indexing.is_at_least(&within[axis], &piece.size) {
                continue;
            }
            let is_inside = kernel.each_lane(&within[axis], self.lanes).unsigned_lt(kernel.size(&piece.size));
            result = self
                .only_where(is_inside, result.splat(self.lanes_at(position)), |inner| inner.at(piece.value, &within));
        }
        result
    }

    /// Computes an element, and reads memory, only for the lanes in which `condition` holds.
    pub fn only_where(
        &self,
        condition: Reg<'c>,
        otherwise: Reg<'c>,
        then: impl FnOnce(&mut Self) -> Reg<'c>,
    ) -> Reg<'c> {
        let code = self.kernel.code;
        if condition.lanes == 1 {
            return code.when_or(condition, otherwise, || then(&mut self.inner(self.lanes)));
        }
        let mask = self.lanes.mask.map_or(condition, |mask| mask & condition);
        code.when_or(mask.any(), otherwise.splat(condition.lanes), || {
            then(&mut self.inner(Lanes { mask: Some(mask), ..self.lanes })).when_or(condition, otherwise)
        })
    }
}
