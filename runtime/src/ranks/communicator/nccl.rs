//! Tensors on a GPU, over NCCL.
//!
//! NCCL checks no counts, and an operation that a peer never joins blocks its stream for good. So the ranks of a
//! transfer first tell each other, over MPI, that they are ready and what they will send. Then all of them queue
//! their part, or none does. The work has a stream of its own, which the host polls, so that the kernels' stream
//! never waits for another rank.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{Communicator, Message, Route, RowCopy, Span, Staging};
use crate::cuda::nccl::{self, Clique, Operation};
use crate::cuda::{Buffer, Device, Stream};
use crate::manifest::Primitive;
use crate::ranks::link::{Link, Tag, check_length, to_bytes, to_words};
use crate::{GpuError, LoadFailure, RankError, RunError};

pub struct Nccl {
    stream: Stream,
    staging: Staging<Buffer>,
    /// The other ranks of what has been queued since the stream was last idle.
    peers: Vec<usize>,
}

impl Nccl {
    pub fn new(device: &Arc<Device>) -> Result<Self, LoadFailure> {
        nccl::load()?;
        Ok(Self { stream: Stream::new(device)?, staging: Staging::new(), peers: Vec::new() })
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

    fn drain(&mut self, link: &mut Link) -> Result<(), RankError> {
        let is_idle = |link: &Link| {
            link.cliques.iter().try_for_each(|clique| clique.is_ready().map(drop))?;
            let failed = |cause: GpuError| RankError::Library {
                library: "NCCL",
                action: "finish a transfer",
                cause: cause.to_string(),
            };
            Ok(self.stream.is_idle().map_err(failed)?.then_some(()))
        };
        let drained = link.wait_for(link.limit(), is_idle, |_| self.peers.clone());
        self.peers.clear();
        drained
    }
}

impl Communicator for Nccl {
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
        let operations = |number: &dyn Fn(usize) -> usize| {
            let send =
                |&Message { peer, span }| Operation::Send { from: span.address, bytes: span.bytes, peer: number(peer) };
            let receive = |&Message { peer, span }| Operation::Receive {
                to: span.address,
                bytes: span.bytes,
                peer: number(peer),
            };
            route.sends.iter().map(send).chain(route.receives.iter().map(receive)).collect()
        };
        // SAFETY: the caller vouches for the spans.
        unsafe { self.queue(link, route, operations) }
    }

    unsafe fn sum(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError> {
        let result = route.receives.first().map(|message| message.span);
        let mut terms = route.sends.clone();
        // Every member of a reduction must give a term, so a destination that is no source gives zeros.
        if let (true, Some(span)) = (terms.is_empty(), result) {
            // SAFETY: the caller vouches for the span.
            unsafe { self.clear(span) }?;
            terms.push(Message { peer: link.seat().rank, span });
        }
        let is_for_all = route.transfer.primitive == Primitive::AllReduce;
        terms.truncate(if is_for_all { 1 } else { terms.len() });
        let (dtype, rank) = (route.transfer.dtype, link.seat().rank);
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

    fn complete(&mut self, _: &mut Link, _: usize) -> Result<(), RunError> {
        Ok(())
    }

    fn release(&mut self, link: &mut Link, transfer: usize) -> Result<(), RunError> {
        self.drain(link).inspect_err(|error| alarm_if_broken(link, error))?;
        self.staging.take_back(transfer);
        Ok(())
    }

    fn reset(&mut self, link: &mut Link) {
        let Ok(_entered) = self.stream.device().enter() else { return link.raise_alarm() };
        if self.drain(link).is_err() {
            link.raise_alarm();
            link.cliques.abort();
            // With the cliques aborted, only copies are left. There is no one to tell if they fail.
            let _ = self.stream.synchronize();
        }
        self.staging = Staging::new();
    }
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
