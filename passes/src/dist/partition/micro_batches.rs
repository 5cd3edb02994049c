//! Sites that are micro-batches: all are in one function, one after the other.

use std::collections::{BTreeSet, HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, MapFn, Opcode, Result};
use dynopt_shapes::Facts;

use super::splitter::{Held, Sites};
use crate::dist::source::reads;
use crate::dist::spread::{Share, Spread, cut};

/// When a micro-batch does a step that is `depth` stages along its way. One starts every two steps, so in a training
/// step each stage takes turns between a forward and a backward pass, and keeps the tensors of few micro-batches.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    time: usize,
    depth: usize,
}

/// Ops run in this order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    /// Micro-batches start a new round where they read what has been joined from all of them.
    round: usize,
    turn: Turn,
    position: usize,
}

pub(super) struct MicroBatches<'c> {
    pub builder: Builder<'c>,
    count: usize,
    /// The ops that belong to one micro-batch, each with its turn.
    turns: HashMap<Op<'c>, Turn>,
    /// The values that are made from all of them.
    joined: HashSet<Value<'c>>,
}

impl<'c> MicroBatches<'c> {
    pub fn new(function: Function<'c>, count: usize) -> Result<Self> {
        Ok(Self { builder: Builder::new(function)?, count, turns: HashMap::new(), joined: HashSet::new() })
    }

    /// Tells it that these ops, in order, each do one micro-batch's share of some op. In a training step, `depth` says
    /// how many stages a micro-batch has been through by then.
    pub fn own(&mut self, ops: &[Op<'c>], depth: usize) {
        let each = ops.len() / self.count;
        self.turns
            .extend(ops.iter().zip(0..).map(|(&op, number)| (op, Turn { time: 2 * (number / each) + depth, depth })));
    }

    /// Ends the function, and puts each op of a micro-batch in its turn. Any other runs as soon as it can.
    pub fn finish(mut self, results: &[Value<'c>]) {
        let function = self.builder.function();
        function.finish(results);
        let (mut ops, mut places) = (function.body().ops(), HashMap::<Op<'c>, Place>::new());
        let end = ops.pop().expect("a function ends in a return");
        let (mut floor, mut latest) = (Place::default(), Place::default());
        for (position, &op) in ops.iter().enumerate() {
            let read = reads(op);
            let ready = read.iter().filter_map(|value| Some(places[&value.producer()?])).fold(floor, Place::max);
            let joined_rounds = read.iter().filter(|value| self.joined.contains(value));
            let joined_round = joined_rounds.filter_map(|value| Some(places[&value.producer()?].round + 1)).max();
            let place = if let Some(&turn) = self.turns.get(&op) {
                ready.max(Place { round: ready.round.max(joined_round.unwrap_or(0)), turn, position })
            } else if op.is_pure() || op.is(Opcode::Assert) || op.is(Opcode::Require) {
                self.joined.extend(joined_round.into_iter().flat_map(|_| op.results()));
                ready
            } else {
                // It may have an effect or define a dim, so nothing moves past it.
                floor = Place { round: latest.round + 1, ..Place::default() };
                floor
            };
            latest = latest.max(place);
            places.insert(op, place);
        }
        ops.sort_by_key(|op| places[op]);
        ops.into_iter().for_each(|op| op.move_before(end));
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
