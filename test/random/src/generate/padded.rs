//! Models of padded batches: layers of every kind that keeps rows apart or mixes them, under random masks.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Attention, Causal, Combiner, Element, Guard, Kind, MapFn, TensorType};
use dynopt_shapes::Expr;

use super::Generator;
use crate::data::Contents;

const HEADS: i64 = 2;
const DEPTH: i64 = 3;

/// `rows` is `[batch, length, width]`, and `mask` is `[batch, length]`.
#[derive(Clone, Copy)]
struct Batch<'c> {
    rows: Value<'c>,
    mask: Value<'c>,
}

impl<'c> Generator<'c> {
    /// Returns its results.
    pub(super) fn padded_model(&mut self, layers: usize) -> Vec<Value<'c>> {
        // Error bounds grow with each layer, and in f64 they stay tight.
        let element = if layers > 3 || self.rng.bool() { Element::F64 } else { Element::F32 };
        let sequences = self.size(5);
        let (mut batch, mut earlier) = (self.embedded(element, &sequences), Vec::new());
        for _ in 0..layers {
            earlier.push(batch);
            batch = match self.rng.u8(..24) {
                0 => Batch { rows: self.mixed_along_length(batch.rows), ..batch },
                1 => Batch { rows: self.gated(batch), ..batch },
                2 | 3 => {
                    let queries = self.embedded(element, &sequences);
                    Batch { rows: self.attention_layer(queries.rows, batch), ..queries }
                }
                4..12 => Batch { rows: self.row_layer(batch.rows), ..batch },
                _ => Batch { rows: self.attention_layer(batch.rows, batch), ..batch },
            };
        }
        let mut results = vec![self.head(batch)];
        earlier.push(batch);
        if self.one_in(3) {
            let other = self.choose(&earlier);
            results.push(self.head(other));
        }
        results
    }

    fn embedded(&mut self, element: Element, sequences: &Expr) -> Batch<'c> {
        let length = self.size(self.most_elements / 32);
        let length = if self.one_in(4) { length } else { self.builder.facts().simplify(&(length + 2)) };
        let mask =
            TensorType::new(self.choose(&[Element::I64, Element::Bool, element]), vec![sequences.clone(), length]);
        let rows = self.tame(element, &[&mask.shape[..], &[Expr::int(HEADS * DEPTH)]].concat());
        Batch { rows, mask: self.new_input(&mask, Contents::Mask) }
    }

    /// Runs `layer` with the sequences first, or else with the positions first.
    fn either_way(&mut self, rows: Value<'c>, layer: impl FnOnce(&mut Self, Value<'c>) -> Value<'c>) -> Value<'c> {
        if !self.one_in(4) {
            return layer(self, rows);
        }
        let turned = self.transpose(rows, &[1, 0, 2]);
        let result = layer(self, turned);
        self.transpose(result, &[1, 0, 2])
    }

    fn projected(&mut self, rows: Value<'c>) -> Value<'c> {
        self.either_way(rows, |generator, rows| {
            let shape = rows.shape();
            let weight = generator.tame(rows.element(), &[shape[2].clone(), shape[2].clone()]);
            let weight = generator.map_with(MapFn::Mul, weight, 0.25);
            let flat = generator.reshape(rows, &[&shape[0] * &shape[1], shape[2].clone()]);
            let product = generator.build(Kind::Matmul, &[flat, weight]);
            generator.reshape(product, &shape)
        })
    }

    fn row_layer(&mut self, rows: Value<'c>) -> Value<'c> {
        let (projected, shape) = (self.projected(rows), rows.shape());
        let other = match self.rng.u8(..5) {
            0 => self.stretched_source(&rows.ty(), Contents::Tame),
            1 => self.total_along(projected, 2),
            2 => self.build(Kind::Scan(Combiner::Add), &[projected]),
            3 => {
                let half = shape[2].floor_div(2);
                let mut part = |start| self.build(Kind::Slice { axis: 2, start, size: half.clone(), step: 1 }, &[rows]);
                let halves = [part(half.clone()), part(Expr::int(0))];
                self.build(Kind::Concat { axis: 2 }, &halves)
            }
            _ => rows,
        };
        let sum = self.map(MapFn::Add, &[projected, other]);
        self.map(MapFn::Tanh, &[sum])
    }

    fn total_along(&mut self, rows: Value<'c>, axis: usize) -> Value<'c> {
        let (totals, mut kept) =
            (self.build(Kind::Reduce { combiner: Combiner::Add, axes: vec![axis] }, &[rows]), rows.shape());
        kept[axis] = Expr::int(1);
        let totals = self.reshape(totals, &kept);
        self.broadcast(totals, &rows.shape())
    }

    fn mixed_along_length(&mut self, rows: Value<'c>) -> Value<'c> {
        let axis = self.choose(&[0, 1, 1]);
        let size = rows.shape().swap_remove(axis);
        let other = match self.rng.u8(..3) {
            0 => self.total_along(rows, axis),
            1 => self.build(Kind::Slice { axis, start: &size - 1, size, step: -1 }, &[rows]),
            _ => {
                let zero = self.full(&TensorType::new(rows.element(), Vec::new()), 0.0);
                let padded = self.build(Kind::Pad { axis, before: 1.into(), after: 0.into() }, &[rows, zero]);
                self.build(Kind::Slice { axis, start: 0.into(), size, step: 1 }, &[padded])
            }
        };
        self.map(MapFn::Add, &[rows, other])
    }

    fn attention_layer(&mut self, queries: Value<'c>, memory: Batch<'c>) -> Value<'c> {
        let shares_head = self.one_in(4);
        let mut operands = Vec::new();
        for (number, rows) in [queries, memory.rows, memory.rows].into_iter().enumerate() {
            let projected = self.projected(rows);
            let heads = self.reshape(projected, &[&rows.shape()[..2], &[HEADS.into(), DEPTH.into()]].concat());
            let mut heads = self.transpose(heads, &[0, 2, 1, 3]);
            if shares_head && number > 0 {
                let one = self.build(Kind::Slice { axis: 1, start: 1.into(), size: 1.into(), step: 1 }, &[heads]);
                heads = self.broadcast(one, &heads.shape());
            }
            operands.push(heads);
        }
        let shape = operands[0].shape();
        let scores = TensorType::new(queries.element(), [&shape[..3], &memory.mask.shape()[1..]].concat());
        let (mask, hides_wholly) = self.mask_of_keys(memory.mask, &scores);
        let is_self = queries == memory.rows;
        let causal = if self.one_in(if is_self { 3 } else { 8 }) {
            self.choose(&[Causal::FromStart, Causal::AfterCache])
        } else {
            Causal::No
        };
        operands.extend(Some(mask).filter(|_| causal == Causal::No || !self.one_in(4)));
        if self.one_in(4) {
            for operand in &mut operands {
                *operand = self.reshape(*operand, &[&[&shape[0] * HEADS], &operand.shape()[2..]].concat());
            }
        }
        // NaN from a query that sees nothing would spread through hidden keys in the interpreter alone.
        let guard = if !hides_wholly && is_self { self.guard() } else { Guard::Hidden };
        let attended = self.build(Kind::Attention(Attention { scale: 0.5, causal, guard }), &operands);
        let attended = self.reshape(attended, &shape);
        let attended = self.transpose(attended, &[0, 2, 1, 3]);
        let attended = self.reshape(attended, &queries.shape());
        self.map(MapFn::Add, &[attended, queries])
    }

    /// Also returns whether hidden keys get no weight at all.
    fn mask_of_keys(&mut self, mask: Value<'c>, scores: &TensorType) -> (Value<'c>, bool) {
        let shape = &scores.shape;
        let is_real = self.cast(mask, Element::Bool);
        let is_real = self.reshape(is_real, &[shape[0].clone(), 1.into(), 1.into(), shape[3].clone()]);
        let mut sees = self.broadcast(is_real, shape);
        if self.one_in(3) {
            let [query, key] = [2, 3].map(|axis| self.coordinates(axis, shape));
            let distance = self.map(MapFn::Sub, &[query, key]);
            let limit = self.choose(&[(MapFn::Le, 2.0), (MapFn::Ge, 0.0), (MapFn::Eq, 0.0)]);
            let near = self.map_with(limit.0, distance, limit.1);
            sees = self.map(if limit.0 == MapFn::Eq { MapFn::Or } else { MapFn::And }, &[sees, near]);
        }
        if self.rng.bool() {
            return (sees, true);
        }
        let fill = self.choose(&[f64::NEG_INFINITY, -1e32, -1e9, -1e9, -3e6, -3.0]);
        let shown =
            if self.rng.bool() { self.full(scores, 0.0) } else { self.stretched_source(scores, Contents::Tame) };
        let hidden = self.full(scores, fill);
        (self.map(MapFn::Select, &[sees, shown, hidden]), fill.is_infinite())
    }

    fn gated(&mut self, Batch { rows, mask }: Batch<'c>) -> Value<'c> {
        let is_product = self.rng.bool();
        let mask = self.cast(mask, if is_product { rows.element() } else { Element::Bool });
        let mask = self.reshape(mask, &[&mask.shape()[..], &[Expr::int(1)]].concat());
        let mask = self.broadcast(mask, &rows.shape());
        if is_product {
            return self.map(MapFn::Mul, &[rows, mask]);
        }
        let fill = self.choose(&[0.0, 0.0, -3.0]);
        let fill = self.full(&rows.ty(), fill);
        let operands = if self.one_in(4) { [mask, fill, rows] } else { [mask, rows, fill] };
        self.map(MapFn::Select, &operands)
    }

    fn head(&mut self, batch: Batch<'c>) -> Value<'c> {
        let (rows, length) = (self.projected(batch.rows), batch.mask.shape().swap_remove(1));
        let has_rows = self.builder.facts().holds(&length.at_least(2));
        match self.rng.u8(..10) {
            0 => rows,
            1 | 2 => self.gated(Batch { rows, ..batch }),
            3 | 4 if has_rows => {
                let (start, size, step) =
                    self.choose(&[(0.into(), 1, 1), (&length - 1, 1, 1), (&length - 2, 2, 1), (1.into(), 2, -1)]);
                self.build(Kind::Slice { axis: 1, start, size: size.into(), step }, &[rows])
            }
            5 | 6 if has_rows => {
                let ones = self.cast(batch.mask, Element::I64);
                let counts = self.build(Kind::Reduce { combiner: Combiner::Add, axes: vec![1] }, &[ones]);
                let last = self.map_with(MapFn::Sub, counts, 1.0);
                let sequences = self.coordinates(0, &last.shape());
                self.build(Kind::Gather { wrap: true }, &[rows, sequences, last])
            }
            _ => {
                let gated = self.gated(Batch { rows, ..batch });
                let combiner = self.choose(&[Combiner::Add, Combiner::Add, Combiner::Max]);
                let axes = self.choose(&[vec![1], vec![1], vec![0, 1], vec![1, 2], vec![0]]);
                self.build(Kind::Reduce { combiner, axes }, &[gated])
            }
        }
    }

    /// An op over offsets that need not start at the first row or end at the last.
    pub(super) fn ragged_op(&mut self) -> Value<'c> {
        let (element, count) = (self.float_element(), self.size(6) + 1);
        let [queries, keys, depth, width] = [self.most_elements / 32, 70, 9, 20].map(|most| self.size(most));
        let query_offsets = self.offsets(&count, &queries);
        if self.rng.bool() {
            let (element, rank) = (self.element(), self.rng.usize(1..=3));
            let rows = self.tame(element, &[queries, width, depth][..rank]);
            let combiner = self.combiner(element);
            return self.build(Kind::RaggedReduce(combiner), &[rows, query_offsets]);
        }
        let heads: Vec<_> = (0..self.rng.usize(..=2)).map(|_| self.size(2)).collect();
        let matrices = [[&queries, &depth], [&keys, &depth], [&keys, &width]];
        let mut operands =
            matrices.map(|matrix| self.heads(element, &[&heads[..], &matrix.map(Expr::clone)].concat())).to_vec();
        operands.extend([query_offsets, self.offsets(&count, &keys)]);
        if self.rng.bool() {
            let shape = [&[self.builder.facts().simplify(&(count - 1))], &heads[..], &[queries, keys]].concat();
            let mask = TensorType::new(self.choose(&[Element::Bool, element]), shape);
            operands.push(self.stretched_source(&mask, Contents::Tame));
        }
        let causal = self.choose(&[Causal::No, Causal::FromStart, Causal::AfterCache]);
        let options = Attention { scale: 0.5, causal, guard: self.guard() };
        self.build(Kind::RaggedAttention(options), &operands)
    }

    fn offsets(&mut self, count: &Expr, rows: &Expr) -> Value<'c> {
        let shape = [self.builder.facts().simplify(count)];
        let lengths = self.tame(Element::I64, &shape);
        let (stretch, lengths) = (self.choose(&[1.0, 1.0, 5.0]), self.map_with(MapFn::Max, lengths, 0.0));
        let lengths = self.map_with(MapFn::Mul, lengths, stretch);
        let operands = [self.build(Kind::Scan(Combiner::Add), &[lengths]), self.size_everywhere(rows.clone(), &shape)];
        self.map(MapFn::Min, &operands)
    }
}
