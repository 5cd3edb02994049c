//! Pairs each rank's primitives with those of its peers.

use std::collections::VecDeque;

use dynopt_dialects::dist::Transfer;
use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Function, Result, Scope, SourcePoint};
use dynopt_shapes::Expr;

/// One rank's op in an exchange.
pub struct Part<'c> {
    pub rank: usize,
    pub op: Op<'c>,
    pub transfer: Transfer,
    /// What the rank knows just before it.
    pub scope: Scope,
}

/// The ops that together are one primitive, by ascending rank.
pub struct Exchange<'c>(pub Vec<Part<'c>>);

impl<'c> Part<'c> {
    pub fn operand(&self) -> Vec<Expr> {
        self.op.input().shape()
    }

    /// At a destination, the shape of the tensor with its pieces joined.
    pub fn whole(&self) -> Vec<Expr> {
        self.transfer.whole(self.op.result().shape())
    }

    /// The dims that a destination must learn, but that are not by themselves sizes of the tensor.
    pub fn hidden_dims(&self) -> Vec<String> {
        let (whole, mut dims) = (self.whole(), self.scope.dims_defined_by(self.op));
        dims.retain(|dim| whole.iter().all(|size| size.as_dim() != Some(dim)));
        dims
    }

    /// Whether the rank can compute this size.
    pub fn knows(&self, size: &Expr) -> bool {
        size.dims().iter().all(|dim| self.scope.is_bound(dim))
    }

    /// An error at this op, which also points to the peer's.
    pub fn clash(&self, peer: &Part<'c>, message: String) -> Diagnostic {
        let mut error = Diagnostic::error(message).at(self.op.location());
        error.related.extend(SourcePoint::of(peer.op.location()).map(|point| (point, format!("rank {}", peer.rank))));
        error
    }
}

impl<'c> Exchange<'c> {
    pub fn transfer(&self) -> &Transfer {
        &self.0[0].transfer
    }

    pub fn sources(&self) -> impl Iterator<Item = &Part<'c>> {
        self.transfer().sources.iter().map(|&rank| self.part(rank))
    }

    pub fn destinations(&self) -> impl Iterator<Item = &Part<'c>> {
        self.transfer().destinations.iter().map(|&rank| self.part(rank))
    }

    pub fn part(&self, rank: usize) -> &Part<'c> {
        &self.0[self.0.binary_search_by_key(&rank, |part| part.rank).expect("each participant has a part")]
    }
}

/// Those of each entry in turn.
pub(super) fn all_exchanges(module: Op<'_>) -> Result<Vec<Exchange<'_>>> {
    let mut all = Vec::new();
    for entry in Function::all(module).into_iter().filter(|function| function.rank() == Some(0)) {
        all.extend(exchanges(entry)?);
    }
    Ok(all)
}

/// All communication of an entry, in an order that every rank keeps to. That there is one rules out a deadlock.
pub fn exchanges(entry: Function<'_>) -> Result<Vec<Exchange<'_>>> {
    let mut queues = entry.ranks().into_iter().map(parts).collect::<Result<Vec<_>>>()?;
    let mut found = Vec::new();
    loop {
        let count = found.len();
        for rank in 0..queues.len() {
            while let Some(next) = queues[rank].front().filter(|next| absent_peer(next, &queues).is_none()) {
                let participants = next.transfer.participants();
                found.push(Exchange(participants.into_iter().filter_map(|peer| queues[peer].pop_front()).collect()));
            }
        }
        if found.len() == count {
            let stuck = queues.iter().find_map(VecDeque::front);
            return stuck.map_or(Ok(found), |stuck| Err(mismatch(stuck, &queues)));
        }
    }
}

fn parts(function: Function<'_>) -> Result<VecDeque<Part<'_>>> {
    let (mut scope, mut parts) = (Scope::at_entry(function)?, VecDeque::new());
    let rank = function.rank().expect("it is a rank's function");
    for op in function.body().ops() {
        if let Some(transfer) = op.transfer().filter(|transfer| transfer.primitive.has_traffic()) {
            parts.push_back(Part { rank, op, transfer, scope: scope.clone() });
        }
        scope.advance(op)?;
    }
    Ok(parts)
}

/// A rank that takes part in the op, but is not at it.
fn absent_peer(part: &Part<'_>, queues: &[VecDeque<Part<'_>>]) -> Option<usize> {
    let own = &part.transfer;
    let is_there = |&peer: &usize| queues[peer].front().is_some_and(|next| own.matches(&next.transfer));
    own.sources.iter().chain(&own.destinations).copied().find(|peer| !is_there(peer))
}

fn mismatch<'c>(stuck: &Part<'c>, queues: &[VecDeque<Part<'c>>]) -> Diagnostic {
    let peer = absent_peer(stuck, queues).expect("it would have been matched");
    let start = format!("rank {} is at {}, but rank {peer}", stuck.rank, stuck.transfer);
    let error = match queues[peer].front() {
        Some(other) => stuck.clash(other, format!("{start} is at {}", other.transfer)),
        None => Diagnostic::error(format!("{start} has no communication left")).at(stuck.op.location()),
    };
    error.with_note("ranks must issue matching communication in the same order, or they would wait for ever")
}
