//! Steps in the shape of a network's layers, which the compiler recognises and fuses.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Attention, Causal, Combiner, Conv, Element, Guard, Kind, MapFn, TensorType};
use dynopt_shapes::Expr;

use super::Generator;
use crate::data::Contents;

impl<'c> Generator<'c> {
    pub(super) fn guard(&mut self) -> Guard {
        self.choose(&[Guard::None, Guard::Hidden, Guard::All])
    }

    /// A fold, broadcast back over the axes that it folded.
    fn spread_fold(&mut self, combiner: Combiner, input: Value<'c>, axes: &[usize]) -> Value<'c> {
        let folded = self.build(Kind::Reduce { combiner, axes: axes.to_vec() }, &[input]);
        let mut kept = input.shape();
        axes.iter().for_each(|&axis| kept[axis] = Expr::int(1));
        let kept = self.reshape(folded, &kept);
        self.broadcast(kept, &input.shape())
    }

    /// Several results that can come from one kernel, as a mean does with its variance.
    pub(super) fn statistics(&mut self) -> Value<'c> {
        let (input, combiner) = (self.pick_float(1), self.choose(&[Combiner::Add, Combiner::Max]));
        let axes = if self.one_in(3) { self.some_axes(input.rank()) } else { vec![input.rank() - 1] };
        let spread = self.spread_fold(combiner, input, &axes);
        let centred = self.map(MapFn::Sub, &[input, spread]);
        let before = |value: &Value<'c>| value.producer().filter(|op| op.is_view()).map(|view| view.input());
        let stages: Vec<_> = std::iter::successors(Some(spread), before).chain([centred, input]).collect();
        for _ in 0..self.rng.usize(1..=2) {
            let stage = self.choose(&stages);
            let other = self.map_chain(stage);
            self.pool.push(other);
        }
        let (last, combiner) = (self.choose(&[centred, centred, input]), self.choose(&[Combiner::Add, Combiner::Min]));
        self.build(Kind::Reduce { combiner, axes }, &[last])
    }

    fn softmax(&mut self, input: Value<'c>, axes: &[usize]) -> Value<'c> {
        let largest = self.spread_fold(Combiner::Max, input, axes);
        let exponents = self.map(MapFn::Sub, &[input, largest]);
        let powers = self.map(MapFn::Exp, &[exponents]);
        let total = self.spread_fold(Combiner::Add, powers, axes);
        self.map(MapFn::Div, &[powers, total])
    }

    pub(super) fn normalisation(&mut self) -> Value<'c> {
        let mut value = self.pick_float(1);
        let rank = value.rank();
        let axes = if self.one_in(3) {
            self.some_axes(rank)
        } else {
            (rank - self.rng.usize(1..=rank.min(2))..rank).collect()
        };
        if self.one_in(3) {
            return self.softmax(value, &axes);
        }
        if self.rng.bool() {
            let total = self.spread_fold(Combiner::Add, value, &axes);
            let mean = self.map_with(MapFn::Mul, total, 0.0625);
            value = self.map(MapFn::Sub, &[value, mean]);
        }
        let squares = self.map(MapFn::Mul, &[value, value]);
        let total = self.spread_fold(Combiner::Add, squares, &axes);
        let variance = self.map_with(MapFn::Add, total, 0.125);
        let scale = self.map(MapFn::Rsqrt, &[variance]);
        let normal = self.map(MapFn::Mul, &[value, scale]);
        self.epilogue(normal, rank - 1)
    }

    /// Some of a scale and a bias for each channel, an activation and any other elementwise ops.
    pub(super) fn epilogue(&mut self, mut value: Value<'c>, channel_axis: usize) -> Value<'c> {
        let shape = value.shape();
        for function in [MapFn::Mul, MapFn::Add] {
            if self.rng.bool() {
                let vector = self.tame(value.element(), &shape[channel_axis..=channel_axis]);
                let spread = self.along(vector, channel_axis, &shape);
                value = self.map(function, &[value, spread]);
            }
        }
        if self.rng.bool() {
            value = self.map_with(MapFn::Max, value, 0.0);
        }
        if self.one_in(3) { self.map_chain(value) } else { value }
    }

    pub(super) fn transpose_matrices(&mut self, input: Value<'c>) -> Value<'c> {
        let rank = input.rank();
        self.transpose(input, &(0..rank - 2).chain([rank - 1, rank - 2]).collect::<Vec<_>>())
    }

    fn pick_number(&mut self, least_rank: usize) -> Value<'c> {
        if !self.one_in(6) {
            return self.pick_float(least_rank);
        }
        let value = self.pick(least_rank);
        if value.element() == Element::Bool { self.cast(value, Element::I32) } else { value }
    }

    pub(super) fn linear_layer(&mut self) -> Value<'c> {
        let mut lhs = self.pick_number(2);
        let (element, mut shape) = (lhs.element(), lhs.shape());
        let depth = shape.pop().expect("it is a matrix");
        let columns = self.size(self.most_elements / self.greatest(&Expr::product(&shape).maximum(&depth)).max(1));
        if self.rng.bool() {
            lhs = self.reshape(lhs, &[Expr::product(&shape), depth.clone()]);
        }
        let rhs_shape = [&lhs.shape()[..lhs.rank() - 2], &[depth.clone(), columns.clone()]].concat();
        let rhs = match self.rng.u8(..3) {
            0 => self.operand(&TensorType::new(element, rhs_shape.clone())),
            1 => self.tame(element, &[depth, columns.clone()]),
            _ => {
                let stored = self.tame(element, &[columns.clone(), depth]);
                self.transpose_matrices(stored)
            }
        };
        let rhs = self.broadcast(rhs, &rhs_shape);
        let product = self.build(Kind::Matmul, &[lhs, rhs]);
        shape.push(columns);
        let product = self.reshape(product, &shape);
        self.epilogue(product, shape.len() - 1)
    }

    /// One or two convolutions, perhaps with a residual connection or pooling.
    pub(super) fn convolution(&mut self) -> Value<'c> {
        let mut value = self.pick_number(3);
        if value.rank() > 5 || self.rng.bool() {
            let (element, spatial_rank) = (self.float_element(), self.choose(&[1, 2, 2, 3]));
            let mut shape = vec![self.size(3), self.static_size(17)];
            for _ in 0..spatial_rank {
                let size = self.size_beside(&[&shape[..], &[Expr::int(8)]].concat());
                shape.push(size);
            }
            value = self.tame(element, &shape);
        }
        for _ in 0..self.rng.usize(1..=2) {
            let convolved = self.convolve(value);
            let is_residual = convolved.shape() == value.shape();
            value = if is_residual { self.map(MapFn::Add, &[convolved, value]) } else { convolved };
        }
        if self.one_in(4) {
            let padded = self.padded_to(value, 2, 2);
            let windows = self.build(Kind::Window { axis: 2, size: 2.into(), stride: 2, dilation: 1 }, &[padded]);
            let combiner = self.combiner(value.element());
            value = self.build(Kind::Reduce { combiner, axes: vec![value.rank()] }, &[windows]);
        }
        value
    }

    fn convolve(&mut self, mut input: Value<'c>) -> Value<'c> {
        let channels = input.shape()[1].clone();
        let known = channels.as_int().unwrap_or(1);
        let divides = |groups: &i64| *groups > 0 && self.builder.facts().divides(&Expr::int(*groups), &channels);
        let groups: Vec<_> = [1, 1, 2, 3, known, known / 2, known / 4].into_iter().filter(divides).collect();
        let groups = self.choose(&groups);
        let group_outputs = if self.rng.bool() { channels.floor_div(groups) } else { self.static_size(17 / groups) };
        let mut filter = vec![group_outputs * groups, channels.floor_div(groups)];
        let mut conv = Conv { strides: Vec::new(), dilations: Vec::new(), groups };
        for axis in 2..input.rank() {
            let (size, dilation) = (self.rng.i64(1..=3), self.choose(&[1, 1, 2]));
            input = self.padded_to(input, axis, (size - 1) * dilation + 1);
            filter.push(size.into());
            conv.strides.push(self.choose(&[1, 1, 2, 3]));
            conv.dilations.push(dilation);
        }
        let filter: Vec<_> = filter.iter().map(|size| self.builder.facts().simplify(size)).collect();
        let filter = self.tame(input.element(), &filter);
        let result = self.build(Kind::Conv(conv), &[input, filter]);
        self.epilogue(result, 1)
    }

    /// Its operands are finite, because a kernel need not read the keys and values that a mask hides.
    pub(super) fn attention(&mut self) -> Value<'c> {
        let element = self.float_element();
        let batch: Vec<_> = (0..self.choose(&[0, 1, 2, 2])).map(|_| self.size(3)).collect();
        let longest = (self.most_elements / self.greatest(&Expr::product(&batch)).max(1)).isqrt();
        let queries = self.size(longest);
        let keys = if self.rng.bool() { queries.clone() } else { self.size(longest) };
        let (depth, width) = (self.size(longest.min(33)), self.size(longest));
        let mut operands = [[&queries, &depth], [&keys, &depth], [&keys, &width]]
            .map(|[rows, columns]| self.heads(element, &[&batch[..], &[rows.clone(), columns.clone()]].concat()))
            .to_vec();
        let scores = TensorType::new(element, [batch, vec![queries, keys]].concat());
        if self.rng.bool() {
            return self.written_out_attention(operands, &scores);
        }
        match self.rng.u8(..3) {
            0 => operands.push(self.bool_mask(&scores.shape)),
            1 => operands.push(self.additive_mask(&scores)),
            _ => {}
        }
        if self.one_in(2) {
            return self.trained_attention(operands);
        }
        let causal = self.choose(&[Causal::No, Causal::No, Causal::FromStart, Causal::AfterCache]);
        let options = Attention { scale: self.choose(&[1.0, 0.3, -0.5]), causal, guard: self.guard() };
        self.build(Kind::Attention(options), &operands)
    }

    /// The gradient of an attention with these operands, or either pass of one with dropout.
    fn trained_attention(&mut self, mut operands: Vec<Value<'c>>) -> Value<'c> {
        let (element, queries, mask) = (operands[0].element(), operands[0].shape(), operands.split_off(3));
        operands[2] = self.heads(element, &operands[1].shape());
        let (scale, causal, rate) = (self.choose(&[1.0, -0.3]), self.rng.bool(), self.choose(&[0.0, 0.1, 0.5, 1.0]));
        let kind = match self.rng.u8(..3) {
            0 => Kind::AttentionGradient { scale, causal },
            1 => Kind::DropoutAttention { scale, causal, rate },
            _ => Kind::DropoutAttentionGradient { scale, causal, rate },
        };
        let form = kind.trained_attention().expect("it is one");
        operands.extend(form.is_gradient.then(|| self.heads(element, &queries)));
        operands.extend(form.dropout.map(|_| self.tame(Element::I64, &queries[..queries.len() - 1])));
        self.build(kind, &[operands, mask].concat())
    }

    /// A source as it is, widened, with its heads and rows exchanged, or shared by all heads.
    pub(super) fn heads(&mut self, element: Element, shape: &[Expr]) -> Value<'c> {
        let rank = shape.len();
        match self.rng.u8(..5) {
            4 if element == Element::F32 => {
                let half = self.choose(&[Element::F16, Element::BF16]);
                let narrow = self.heads(half, shape);
                self.build(Kind::Cast(element), &[narrow])
            }
            0 | 1 if rank > 2 => {
                let (mut stored, mut order) = (shape.to_vec(), (0..rank).collect::<Vec<_>>());
                stored.swap(rank - 3, rank - 2);
                order.swap(rank - 3, rank - 2);
                let source = self.tame(element, &stored);
                self.transpose(source, &order)
            }
            2 => self.stretched_source(&TensorType::new(element, shape.to_vec()), Contents::Tame),
            _ => self.tame(element, shape),
        }
    }

    fn bool_mask(&mut self, shape: &[Expr]) -> Value<'c> {
        let random = self.stretched_source(&TensorType::new(Element::Bool, shape.to_vec()), Contents::Tame);
        let [query, key] = [2, 1].map(|from_end| self.coordinates(shape.len() - from_end, shape));
        let comparison = self.choose(&[MapFn::Ge, MapFn::Ge, MapFn::Gt, MapFn::Le]);
        let triangle = self.map(comparison, &[query, key]);
        let both = self.map(MapFn::And, &[triangle, random]);
        self.choose(&[random, triangle, both])
    }

    fn additive_mask(&mut self, scores: &TensorType) -> Value<'c> {
        let (bias, zero) = (self.stretched_source(scores, Contents::Tame), self.full(scores, 0.0));
        if self.one_in(3) {
            return bias;
        }
        let shown = self.choose(&[bias, zero, zero]);
        self.masked(shown)
    }

    fn masked(&mut self, scores: Value<'c>) -> Value<'c> {
        let fill = self.choose(&[f64::NEG_INFINITY, f64::NEG_INFINITY, -1e32, -1e9, -3.0]);
        let (attends, fill) = (self.bool_mask(&scores.shape()), self.full(&scores.ty(), fill));
        if self.rng.bool() {
            return self.map(MapFn::Select, &[attends, scores, fill]);
        }
        let hides = self.map(MapFn::Not, &[attends]);
        self.map(MapFn::Select, &[hides, fill, scores])
    }

    /// A product over leading axes, perhaps merged into one as decomposed exports have them.
    fn batched_product(&mut self, operands: [Value<'c>; 2]) -> Value<'c> {
        let mut shape = operands[0].shape();
        let batch_rank = shape.len() - 2;
        if self.rng.bool() {
            return self.build(Kind::Matmul, &operands);
        }
        let batch = Expr::product(&shape[..batch_rank]);
        let merged = operands.map(|operand| {
            self.reshape(operand, &[std::slice::from_ref(&batch), &operand.shape()[batch_rank..]].concat())
        });
        let product = self.build(Kind::Matmul, &merged);
        shape[batch_rank + 1] = operands[1].shape()[batch_rank + 1].clone();
        self.reshape(product, &shape)
    }

    fn written_out_attention(&mut self, mut operands: Vec<Value<'c>>, ty: &TensorType) -> Value<'c> {
        operands[1] = self.transpose_matrices(operands[1]);
        let scaled = [0, 1]
            .map(|side| if self.one_in(3) { self.map_with(MapFn::Mul, operands[side], 0.6) } else { operands[side] });
        let mut scores = self.batched_product(scaled);
        for _ in 0..self.rng.usize(0..=3) {
            scores = match self.rng.u8(..4) {
                0 => self.map_with(MapFn::Mul, scores, 0.3),
                1 => self.map_with(MapFn::Div, scores, 3.0),
                2 => self.masked(scores),
                _ => {
                    let mut terms = [scores, self.additive_mask(ty)];
                    self.rng.shuffle(&mut terms);
                    self.map(MapFn::Add, &terms)
                }
            };
        }
        let last = [ty.shape.len() - 1];
        let mut shares = self.softmax(scores, &last);
        if self.rng.bool() {
            let hidden = self.map_with(MapFn::Eq, scores, f64::NEG_INFINITY);
            let shown = self.map(MapFn::Not, &[hidden]);
            let any_shown = self.spread_fold(Combiner::Or, shown, &last);
            let (none_shown, zero) = (self.map(MapFn::Not, &[any_shown]), self.full(ty, 0.0));
            shares = self.map(MapFn::Select, &[none_shown, zero, shares]);
        }
        self.batched_product([shares, operands[2]])
    }
}
