//! Tensors on a GPU, over NCCL.
//!
//! NCCL checks no counts, and an operation that a peer never joins blocks its stream for good. So the ranks of a
//! transfer first tell each other, over MPI, that they are ready and what they will send. Then all of them queue
//! their part, or none does.
//!
//! The work has a stream of its own, and events order it with the kernels, so the host waits for neither. A wait in the
//! driver has no time limit. So before the host does wait for kernels, it polls the transfers that they stand behind.

use std::collections::{HashMap, VecDeque};
use std::mem;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{Communicator, Message, Route, RowCopy, Span, Staging};
use crate::cuda::nccl::{self, Clique, Operation};
use crate::cuda::{Buffer, Device, Event, Stream};
use crate::manifest::{Primitive, Transfer};
use crate::ranks::link::{Link, Tag, check_length, to_bytes, to_words};
use crate::{GpuError, LoadFailure, RankError, RunError};

/// How many launches and transfers may be queued behind a transfer that has not ended. A driver takes about a
/// thousand before it blocks.
const MOST_AHEAD: u64 = 256;

pub struct Nccl {
    stream: Stream,
    staging: Staging<Buffer>,
    after_kernels: Event,
    /// The other ranks of the transfer that is being started.
    peers: Vec<usize>,
    started: HashMap<usize, Queued>,
    /// The transfers that kernels stand behind, oldest first, each with what `launches` was at its wait.
    awaited: VecDeque<(Queued, u64)>,
    launches: u64,
    spare_events: Vec<Event>,
}

/// The work of one transfer.
struct Queued {
    end: Event,
    peers: Vec<usize>,
}

impl Nccl {
    pub fn new(device: &Arc<Device>) -> Result<Self, LoadFailure> {
        nccl::load()?;
        let _entered = device.enter()?;
        Ok(Self {
            stream: Stream::new(device)?,
            staging: Staging::new(),
            after_kernels: Event::new(device, false)?,
            peers: Vec::new(),
            started: HashMap::new(),
            awaited: VecDeque::new(),
            launches: 0,
            spare_events: Vec::new(),
        })
    }

    /// Queues what `operations` gives as one group, once all the transfer's ranks are ready. It is passed each
    /// rank's number in the clique.
    ///
    /// # Safety
    ///
    /// The operations must keep to the spans of `route`, for which the caller vouches.
    unsafe fn queue(
        &mut self,
        link: &mut Link,
        route: &Route,
        operations: impl FnOnce(&dyn Fn(usize) -> usize) -> Vec<Operation>,
    ) -> Result<(), RunError> {
        let mut members = [&route.transfer.sources[..], &route.transfer.destinations].concat();
        members.sort_unstable();
        members.dedup();
        let peers: Vec<usize> = members.iter().copied().filter(|&member| member != link.seat().rank).collect();
        if peers.is_empty() {
            return Ok(());
        }
        self.pace(link)?;
        shake_hands(link, route, &peers)?;
        self.peers.extend(&peers);
        if link.cliques.get(&members).is_none() {
            connect(link, &members, &peers, self.stream.device()).inspect_err(|error| alarm_if_broken(link, error))?;
        }
        let operations = operations(&|rank| members.partition_point(|&member| member < rank));
        // SAFETY: the caller vouches for the buffers, and every member queues its side of these operations.
        let queued = unsafe { clique_of(link, &members).queue(&operations, &self.stream) };
        Ok(queued.and_then(|()| settle(link, &members, &peers)).inspect_err(|error| alarm_if_broken(link, error))?)
    }

    /// Waits for each transfer that has at least `ahead` launches behind it.
    fn retire(&mut self, link: &mut Link, ahead: u64) -> Result<(), RankError> {
        while let Some((oldest, _)) = self.awaited.front().filter(|(_, launches)| self.launches - launches >= ahead) {
            poll(link, &oldest.peers, || oldest.end.is_reached())?;
            self.spare_events.extend(self.awaited.pop_front().map(|(done, _)| done.end));
        }
        Ok(())
    }
}

impl Communicator for Nccl {
    fn begin(&mut self, kernels: Option<&Stream>) -> Result<(), RunError> {
        self.after_kernels.record(kernels.expect("a GPU has a stream"))?;
        Ok(self.after_kernels.hold_up(&self.stream)?)
    }

    fn moves_own_piece(&self, transfer: &Transfer) -> bool {
        transfer.primitive == Primitive::AllGather && transfer.sources.len() > 1
    }

    fn stage(&mut self, transfer: usize, bytes: usize) -> Result<Span, RunError> {
        self.staging.lend(transfer, bytes, || {
            let buffer = Buffer::new(self.stream.device(), bytes.saturating_add(bytes / 8), "a transfer")?;
            Ok((Span { address: buffer.address() as usize, bytes: buffer.capacity() }, buffer))
        })
    }

    unsafe fn copy(&mut self, copy: RowCopy) -> Result<(), RunError> {
        // SAFETY: the caller vouches for both ranges.
        Ok(unsafe { self.stream.copy_rows(copy) }?)
    }

    unsafe fn clear(&mut self, span: Span) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the span.
        Ok(unsafe { self.stream.zero(span.address as u64, span.bytes) }?)
    }

    unsafe fn exchange(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError> {
        let Route { transfer, sends, receives, .. } = route;
        // An all-gather or a broadcast sends one span to all.
        let own = sends.first().map(|message| message.span);
        let operations = |number: &dyn Fn(usize) -> usize| {
            let broadcast = |root: usize, to: Span| Operation::Broadcast {
                from: own.unwrap_or(to).address,
                to: to.address,
                bytes: to.bytes,
                root: number(root),
            };
            let send =
                |&Message { peer, span }| Operation::Send { from: span.address, bytes: span.bytes, peer: number(peer) };
            let receive = |&Message { peer, span }| Operation::Receive {
                to: span.address,
                bytes: span.bytes,
                peer: number(peer),
            };
            match (transfer.primitive, own) {
                (Primitive::AllGather, Some(Span { address: from, bytes })) if are_even_pieces(receives) => {
                    vec![Operation::AllGather { from, to: receives[0].span.address, bytes }]
                }
                (Primitive::AllGather, _) => receives.iter().map(|piece| broadcast(piece.peer, piece.span)).collect(),
                (Primitive::Broadcast, _) => {
                    vec![broadcast(transfer.sources[0], own.unwrap_or_else(|| receives[0].span))]
                }
                _ => sends.iter().map(send).chain(receives.iter().map(receive)).collect(),
            }
        };
        // SAFETY: the caller vouches for the spans.
        unsafe { self.queue(link, route, operations) }
    }

    unsafe fn sum(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError> {
        let (result, dtype) = (route.receives.first().map(|message| message.span), route.transfer.dtype);
        if let Some(Span { address: to, bytes }) = result
            && route.transfer.primitive == Primitive::ReduceScatter
            && are_even_pieces(&route.sends)
        {
            let scatter = Operation::ReduceScatter { from: route.sends[0].span.address, to, bytes, dtype };
            // SAFETY: the caller vouches for the spans, and this rank's own piece is as long as its result.
            return unsafe { self.queue(link, route, |_| vec![scatter]) };
        }
        let mut terms = route.sends.clone();
        // Every member of a reduction must give a term, so a destination that is no source gives zeros.
        if let (true, Some(span)) = (terms.is_empty(), result) {
            // SAFETY: the caller vouches for the span.
            unsafe { self.clear(span) }?;
            terms.push(Message { peer: link.seat().rank, span });
        }
        let is_for_all = route.transfer.primitive == Primitive::AllReduce;
        terms.truncate(if is_for_all { 1 } else { terms.len() });
        let rank = link.seat().rank;
        let operations = |number: &dyn Fn(usize) -> usize| {
            let sum = |&Message { peer, span }| Operation::Sum {
                from: span.address,
                // NCCL writes only at the root, but wants a valid buffer of every member.
                to: result.filter(|_| is_for_all || peer == rank).unwrap_or(span).address,
                bytes: span.bytes,
                dtype,
                root: (!is_for_all).then(|| number(peer)),
            };
            terms.iter().map(sum).collect()
        };
        // SAFETY: the caller vouches for the spans, and the handshake that terms are as long as their results.
        unsafe { self.queue(link, route, operations) }
    }

    unsafe fn unpack(&mut self, transfer: usize, copies: Vec<RowCopy>) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the copies.
        copies.into_iter().try_for_each(|copy| unsafe { self.copy(copy) })?;
        let end = self.spare_events.pop().map_or_else(|| Event::new(self.stream.device(), false), Ok)?;
        end.record(&self.stream)?;
        self.started.insert(transfer, Queued { end, peers: mem::take(&mut self.peers) });
        Ok(())
    }

    fn wait(&mut self, _: &mut Link, transfer: usize, kernels: Option<&Stream>) -> Result<(), RunError> {
        let queued = self.started.remove(&transfer).expect("the transfer has started");
        let held_up = queued.end.hold_up(kernels.expect("a GPU has a stream"));
        self.awaited.push_back((queued, self.launches));
        // The next borrower's work comes later on the same stream.
        self.staging.take_back(transfer);
        Ok(held_up?)
    }

    fn pace(&mut self, link: &mut Link) -> Result<(), RankError> {
        self.launches += 1;
        self.retire(link, MOST_AHEAD)
    }

    fn catch_up(&mut self, link: &mut Link) -> Result<(), RankError> {
        self.retire(link, 0)?;
        if self.started.is_empty() && self.peers.is_empty() {
            self.staging.outgrown.clear();
        }
        Ok(())
    }

    fn reset(&mut self, link: &mut Link) {
        let Ok(_entered) = self.stream.device().enter() else { return link.raise_alarm() };
        let awaited = self.awaited.drain(..).map(|(queued, _)| queued);
        let unfinished = awaited.chain(mem::take(&mut self.started).into_values());
        let peers: Vec<_> = unfinished.flat_map(|queued| queued.peers).chain(self.peers.drain(..)).collect();
        if poll(link, &peers, || self.stream.is_idle()).is_err() {
            link.raise_alarm();
            link.cliques.abort();
            // With the cliques aborted, only copies and kernels are left. There is no one to tell if they fail.
            let _ = self.stream.synchronize();
        }
        self.staging = Staging::new();
    }
}

/// Whether the pieces lie as NCCL's all-gather and reduce-scatter have them: of one length, end to end, by rank.
/// Pieces of one length always lie end to end, so all the ranks of a transfer get the same answer.
fn are_even_pieces(pieces: &[Message]) -> bool {
    pieces.array_windows().all(|[one, next]| {
        one.peer < next.peer && next.span == Span { address: one.span.address + one.span.bytes, ..one.span }
    })
}

/// Waits for queued work, in which `peers` take part.
fn poll(link: &mut Link, peers: &[usize], is_done: impl Fn() -> Result<bool, GpuError>) -> Result<(), RankError> {
    let failed =
        |cause: GpuError| RankError::Library { library: "NCCL", action: "finish a transfer", cause: cause.to_string() };
    let look = |link: &Link| {
        let is_done = is_done();
        link.cliques.iter().try_for_each(|clique| clique.is_ready().map(drop))?;
        Ok(is_done.map_err(failed)?.then_some(()))
    };
    link.wait_for_promised(look, peers).inspect_err(|error| alarm_if_broken(link, error))
}

/// Once NCCL has failed here, peers may be left waiting on their GPUs, where only an alarm reaches them.
fn alarm_if_broken(link: &mut Link, error: &RankError) {
    if matches!(error, RankError::Library { .. }) {
        link.raise_alarm();
    }
}

/// Succeeds on all the ranks of a transfer, or on none.
///
/// Each tells each how many bytes it will send there, and gives a digest of the messages that it sends less those
/// that it expects. The digests cancel out unless some pair disagrees.
fn shake_hands(link: &mut Link, route: &Route, peers: &[usize]) -> Result<(), RankError> {
    let rank = link.seat().rank;
    let bytes_for = |messages: &[Message], peer| {
        messages.iter().find(|message| message.peer == peer).map(|message| message.span.bytes)
    };
    let hash = |from: usize, to: usize, bytes: Option<usize>| {
        xxh3_64(&to_bytes([from, to, bytes.unwrap_or(0)].map(|word| word as i64))) as i64
    };
    let surplus = |&peer: &usize| {
        hash(rank, peer, bytes_for(&route.sends, peer)).wrapping_sub(hash(peer, rank, bytes_for(&route.receives, peer)))
    };
    let mut digest = peers.iter().map(surplus).fold(0, i64::wrapping_add);
    for &peer in peers {
        let bytes = bytes_for(&route.sends, peer);
        link.tell(peer, Tag::Setup, to_bytes([bytes.unwrap_or(0) as i64, digest]))?;
        bytes.inspect(|&bytes| link.traffic.sent.count_tensor(bytes));
    }
    for &peer in peers {
        let [sent, surplus] = to_words(&link.hear(peer, Tag::Setup)?)[..] else {
            return Err(RankError::Mismatch(format!("rank {peer} is out of step: it is not ready for this transfer")));
        };
        let bytes = bytes_for(&route.receives, peer);
        check_length(peer, sent as usize, bytes.unwrap_or(0))?;
        bytes.inspect(|&bytes| link.traffic.received.count_tensor(bytes));
        digest = digest.wrapping_add(surplus);
    }
    if digest == 0 { Ok(()) } else { Err(link.interrupted_by(peers[0])) }
}

fn connect(link: &mut Link, members: &[usize], peers: &[usize], device: &Arc<Device>) -> Result<(), RankError> {
    let number = members.partition_point(|&member| member < link.seat().rank);
    let id = if number == 0 { nccl::unique_id()? } else { link.hear(members[0], Tag::Setup)? };
    if number == 0 {
        peers.iter().try_for_each(|&peer| link.tell(peer, Tag::Setup, id.clone()))?;
    }
    link.cliques.join(&id, members, number, device)?;
    settle(link, members, peers)
}

fn clique_of<'a>(link: &'a Link, members: &[usize]) -> &'a Clique {
    link.cliques.get(members).expect("the ranks have connected")
}

/// Waits until the clique has done what it was last asked to, and can be asked again.
fn settle(link: &mut Link, members: &[usize], peers: &[usize]) -> Result<(), RankError> {
    link.wait_for(link.limit(), |link| Ok(clique_of(link, members).is_ready()?.then_some(())), |_| peers.to_vec())
}
