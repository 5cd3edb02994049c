//! Sites that are micro-batches: all are in one function, one after the other.

use std::collections::{BTreeSet, HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, MapFn, Result};
use dynopt_shapes::Facts;

use super::splitter::{Held, Sites};
use crate::dist::source::reads;
use crate::dist::spread::{Share, Spread, cut};

pub(super) struct MicroBatches<'c> {
    pub builder: Builder<'c>,
    count: usize,
    /// The values that belong to one micro-batch.
    owners: HashMap<Value<'c>, usize>,
    /// Those that are made from all of them.
    joined: HashSet<Value<'c>>,
}

impl<'c> MicroBatches<'c> {
    pub fn new(function: Function<'c>, count: usize) -> Result<Self> {
        Ok(Self { builder: Builder::new(function)?, count, owners: HashMap::new(), joined: HashSet::new() })
    }

    /// Tells it that these ops, in order, each do one micro-batch's share of some op.
    pub fn own(&mut self, ops: &[Op<'c>]) {
        let each = ops.len() / self.count;
        for (number, op) in ops.iter().enumerate() {
            self.owners.extend(op.results().into_iter().map(|result| (result, number / each)));
        }
    }

    /// Ends the function, and reorders it so that each micro-batch goes as far as it can before the next starts.
    pub fn finish(self, results: &[Value<'c>]) {
        let function = self.builder.function();
        function.finish(results);
        let (ops, mut places) = (function.body().ops(), HashMap::<Op<'c>, (usize, Option<usize>)>::new());
        let (end, mut round) = (ops[ops.len() - 1], 0);
        // In each round, what is shared comes first. An op that joins micro-batches of this round starts the next.
        for &op in &ops[..ops.len() - 1] {
            let producers = reads(op).into_iter().filter_map(Value::producer);
            let inherited =
                producers.filter_map(|producer| Some(places[&producer]).filter(|place| place.0 == round)?.1).max();
            let joins = op.results().iter().any(|result| self.joined.contains(result));
            let owner = op.results().iter().find_map(|result| self.owners.get(result).copied());
            round += usize::from(joins && inherited.is_some());
            places.insert(op, (round, if joins { None } else { owner.max(inherited) }));
        }
        let mut ordered = ops[..ops.len() - 1].to_vec();
        ordered.sort_by_key(|op| places[op]);
        ordered.into_iter().for_each(|op| op.move_before(end));
    }

    fn join(&mut self, whole: Value<'c>, held: &Held<'c>) -> Result<Value<'c>> {
        let parts: Vec<_> = held.parts.iter().flatten().copied().collect();
        let mut join = |kind, operands: &[Value<'c>]| {
            self.builder.build(kind, operands).inspect(|&value| self.joined.extend([value]))
        };
        let joined = match held.spread.shares[0] {
            Share::Alone | Share::Replica => return Ok(parts[0]),
            Share::Sum => {
                parts[1..].iter().try_fold(parts[0], |sum, &term| join(Kind::Map(MapFn::Add), &[sum, term]))?
            }
            Share::Piece { axis, .. } => join(Kind::Concat { axis }, &parts)?,
        };
        if joined.shape() == whole.shape() {
            Ok(joined)
        } else {
            self.builder.build(Kind::Reshape(whole.shape()), &[joined])
        }
    }
}

impl<'c> Sites<'c> for MicroBatches<'c> {
    const ARE_ONE_RANK: bool = true;

    fn build<T>(
        &mut self,
        _: usize,
        _: usize,
        _: &BTreeSet<String>,
        build: impl FnOnce(&mut Builder<'c>) -> Result<T>,
    ) -> Result<T> {
        build(&mut self.builder)
    }

    fn respread(&mut self, whole: Value<'c>, held: &mut Vec<Held<'c>>, wanted: &Spread, facts: &Facts) -> Result<()> {
        self.builder.location = whole.location();
        let is_whole = |held: &&Held<'c>| matches!(held.spread.shares[0], Share::Alone | Share::Replica);
        let joined = self.join(whole, held.iter().find(is_whole).unwrap_or(&held[0]))?;
        let everywhere = Spread { stage: 0, shares: vec![Share::Replica] };
        held.push(Held { spread: everywhere, parts: vec![Some(joined); self.count] });
        if let Share::Piece { axis, blocks } = &wanted.shares[0] {
            let (cut, count) = (cut(*axis, &whole.shape()[*axis], blocks, self.count, facts), self.count);
            let mut piece = |index| {
                self.builder
                    .slice(joined, *axis, cut.start(index, count, facts), cut.piece(index, count, facts))
                    .map(Some)
            };
            held.push(Held { spread: wanted.clone(), parts: (0..count).map(&mut piece).collect::<Result<_>>()? });
        }
        Ok(())
    }
}
