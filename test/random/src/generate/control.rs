//! Steps whose sizes or whose path depend on the data.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Combiner, Element, Kind, MapFn, TensorType};
use dynopt_shapes::{Constraint, Expr, Truth};

use super::Generator;

const MOST_NESTED: usize = 2;

impl<'c> Generator<'c> {
    /// An i64 scalar from 0 to `most` that depends on the data.
    fn count_up_to(&mut self, most: &Expr) -> Value<'c> {
        let data = self.pick_exact(0);
        let is_positive = self.map_with(MapFn::Gt, data, 0.0);
        let ones = self.cast(is_positive, Element::I64);
        let count = self.build(Kind::Reduce { combiner: Combiner::Add, axes: (0..data.rank()).collect() }, &[ones]);
        let limit = self.size_everywhere(most + 1, &[]);
        self.map(MapFn::Rem, &[count, limit])
    }

    fn record_bound(&mut self, dim: &str, bound: &Expr) {
        for trial in &mut self.trials {
            let size = bound.eval(&|dim| trial.get(dim).copied()).unwrap_or(i64::MAX);
            trial.insert(dim.to_owned(), size);
        }
    }

    pub(super) fn data_dependent_size(&mut self) -> Value<'c> {
        let input = self.pick(1);
        let axis = self.rng.usize(..input.rank());
        let length = input.shape()[axis].clone();
        let (count, is_bounded) = (self.count_up_to(&length), self.rng.bool());
        let size = self.builder.item(count, Constraint::default(), is_bounded.then(|| length.clone()));
        let size = size.expect("a count can be any size");
        self.record_bound(size.as_dim().expect("it is a new dim"), &length);
        self.build(Kind::Slice { axis, start: 0.into(), size, step: 1 }, &[input])
    }

    /// Fills a region of `op` with a few steps and with `finish`, which gives what the region yields.
    fn fill_region(&mut self, op: Op<'c>, region: usize, finish: impl FnOnce(&mut Self) -> Vec<Value<'c>>) {
        let inner = self.builder.inside(op, region).expect("no branch is dead");
        let (outer, visible) = (std::mem::replace(&mut self.builder, inner), self.pool.len());
        self.depth += 1;
        (0..self.rng.usize(0..=2)).for_each(|_| self.step());
        let yielded = finish(self);
        self.builder.create(&Kind::Yield, &yielded, &[]);
        self.depth -= 1;
        self.builder = outer;
        self.pool.truncate(visible);
    }

    /// A value of the input's type that depends on it and on the latest step.
    fn variation(&mut self, input: Value<'c>) -> Value<'c> {
        // In a loop or a branch, these may run in place.
        if input.rank() > 0 && self.one_in(3) {
            let updated = match self.rng.u32(..4) {
                0 => self.branch_on(input),
                1 => self.repetition_of(input),
                _ => self.scatter_into(input),
            };
            if updated.ty() == input.ty() && !self.is_oversized {
                return updated;
            }
        }
        let other = self.pick(0);
        let (other, mapped) = (self.cast(other, input.element()), self.map_chain(input));
        let summary = self.build(Kind::Reduce { combiner: Combiner::Max, axes: (0..other.rank()).collect() }, &[other]);
        let summary = self.broadcast(summary, &input.shape());
        let capped = self.map(MapFn::Min, &[mapped, summary]);
        self.choose(&[input, mapped, capped, capped])
    }

    pub(super) fn branch(&mut self) -> Value<'c> {
        let input = self.pick(1);
        self.branch_on(input)
    }

    fn branch_on(&mut self, input: Value<'c>) -> Value<'c> {
        if self.depth == MOST_NESTED {
            return input;
        }
        let (mut ty, limit) = (input.ty(), self.rng.i64(1..=9));
        let claim = Some(self.size(i64::MAX).at_least(limit));
        let claim = claim.filter(|claim| self.builder.facts().prove(claim) == Truth::Unknown);
        let condition = claim.is_none().then(|| {
            let count = self.count_up_to(&1.into());
            self.cast(count, Element::Bool)
        });
        let (length, is_resizing) = (ty.shape[0].clone(), self.rng.bool());
        if is_resizing {
            let dim = self.builder.declare_dim("u", Constraint::default()).expect("the dims are well formed");
            self.record_bound(&dim, &length);
            ty.shape[0] = Expr::dim(&dim);
        }
        let op = self.builder.create(&Kind::If { claim }, condition.as_slice(), &[ty]);
        self.fill_region(op, 0, |inner| vec![inner.variation(input)]);
        self.fill_region(op, 1, |inner| {
            let size = if is_resizing { length.floor_div(2) } else { length };
            let whole = inner.variation(input);
            vec![inner.build(Kind::Slice { axis: 0, start: 0.into(), size, step: 1 }, &[whole])]
        });
        self.builder.scope.advance(op).expect("its dim is new");
        self.rough.insert(op.result());
        op.result()
    }

    pub(super) fn repetition(&mut self) -> Value<'c> {
        let first = self.pick(0);
        self.repetition_of(first)
    }

    /// A loop that carries a counter and two tensors, which may change places.
    fn repetition_of(&mut self, first: Value<'c>) -> Value<'c> {
        if self.depth == MOST_NESTED {
            return first;
        }
        let initial = [self.count_up_to(&3.into()), first, self.operand(&first.ty())];
        let types: [TensorType; 3] = initial.map(Value::ty);
        let op = self.builder.create(&Kind::While, &initial, &types);
        let [test_arguments, arguments] = [0, 1].map(|region| {
            types.each_ref().map(|ty| op.blocks()[region].add_argument(ty.to_mlir(op.context()), op.location()))
        });
        self.rough.extend([&arguments[1..], &op.results()[1..]].concat());
        self.fill_region(op, 0, |inner| vec![inner.map_with(MapFn::Gt, test_arguments[0], 0.0)]);
        let visible = self.pool.len();
        self.pool.extend(arguments);
        self.fill_region(op, 1, |inner| {
            let mut tensors = [inner.variation(arguments[1]), arguments[inner.rng.usize(1..=2)]];
            inner.rng.shuffle(&mut tensors);
            vec![inner.map_with(MapFn::Sub, arguments[0], 1.0), tensors[0], tensors[1]]
        });
        self.pool.truncate(visible);
        self.pool.push(op.results()[2]);
        op.results()[1]
    }
}
