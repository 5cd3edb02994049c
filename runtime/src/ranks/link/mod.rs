//! Ordered messages between each pair of ranks, over MPI, with a time limit on every wait.
//!
//! A message is looked at before it is received, so one of the wrong kind or length never reaches a buffer. Every
//! step that ranks take together ends with a [`verdict`] from each to each. A rank that fails sends its
//! verdict at once, and whoever finds that in place of the message it waits for stops too.

mod flavour;
mod library;
mod patience;
mod verdict;
mod world;

use std::collections::VecDeque;
use std::ffi::c_int;
use std::time::Duration;

use super::Traffic;
use super::communicator::{Message, Span};
use crate::cuda::nccl::Cliques;
use crate::manifest::Seat;
use crate::{CancelToken, RankError};
use patience::Patience;
pub(super) use verdict::Step;
use world::{Envelope, Request, World};

/// MPI counts in 32 bits, so a longer tensor goes in parts.
const MAX_MESSAGE_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tag {
    Tensor,
    Shape,
    /// Rank 0 has started a call.
    Begin,
    /// Prepares for an NCCL operation.
    Setup,
    Verdict,
    /// A verdict after which the ranks cannot go on. It ends any wait, for any rank.
    Alarm,
    /// The verdict of a rank whose call was cancelled. It ends the others' computing too.
    CallOff,
}

impl Tag {
    fn is_verdict(tag: c_int) -> bool {
        [Self::Verdict, Self::Alarm, Self::CallOff].iter().any(|&verdict| verdict as c_int == tag)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// Another rank's verdict has cut this step short.
    Interrupted,
    /// This rank's call has been cancelled.
    CalledOff,
    /// A wait ran out of time, or a library failed.
    Alarmed,
    /// Some rank has finished, and no message is under way.
    Finished,
    Closed,
}

pub(super) struct Link {
    world: World,
    limit: Duration,
    state: State,
    /// For each peer, where its next tensors go, and the transfers that they belong to.
    expected: Vec<VecDeque<(usize, Span)>>,
    pending: Vec<Pending>,
    /// Messages sent less messages accepted, in this step. Over all ranks it must come to nothing.
    balance: i64,
    pub traffic: Traffic,
    pub has_own_core: bool,
    /// Shared by all programs for GPUs.
    pub cliques: Cliques,
    /// That of the current call.
    pub token: Option<CancelToken>,
}

/// A message that is under way.
struct Pending {
    request: Request,
    peer: usize,
    transfer: Option<usize>,
    _buffer: Vec<u8>,
}

impl Link {
    pub fn open(limit: Duration) -> Result<Self, RankError> {
        let world = World::open(limit)?;
        let expected = vec![VecDeque::new(); world.seat.ranks];
        let traffic = Traffic::default();
        Ok(Self {
            world,
            limit,
            state: State::Open,
            expected,
            pending: Vec::new(),
            balance: 0,
            traffic,
            has_own_core: false,
            cliques: Cliques::default(),
            token: None,
        })
    }

    /// The last step, after which MPI is shut down if `open` started it.
    pub fn close(&mut self) -> Result<(), RankError> {
        let agreed = match self.state {
            State::Finished => Ok(()),
            _ => self.agree(Step::Finish, Ok(Vec::new())).map(drop),
        };
        if self.state != State::Finished {
            return agreed;
        }
        self.state = State::Closed;
        self.cliques.abort();
        // SAFETY: a finished link has nothing under way, and a closed one is not used.
        agreed.and(unsafe { self.world.close(self.limit) })
    }

    pub fn seat(&self) -> Seat {
        self.world.seat
    }

    pub fn limit(&self) -> Duration {
        self.limit
    }

    pub fn set_limit(&mut self, limit: Duration) {
        self.limit = limit;
    }

    /// A step in which each rank sends all the others some bytes.
    pub fn exchange(&mut self, bytes: &[u8], is_patient: bool) -> Result<Vec<Vec<u8>>, RankError> {
        let Seat { rank, ranks } = self.seat();
        let (mut given, patience) = (vec![Vec::new(); ranks], if is_patient { Duration::MAX } else { self.limit });
        let peers = || (0..ranks).filter(move |&peer| peer != rank);
        let mut deliver = || -> Result<Vec<u8>, RankError> {
            self.check_open()?;
            peers().try_for_each(|peer| self.tell(peer, Tag::Shape, to_bytes([bytes.len() as i64])))?;
            for peer in peers() {
                self.is_next(peer, Tag::Shape, patience)?;
                given[peer] =
                    vec![0_u8; to_words(&self.hear(peer, Tag::Shape)?).first().map_or(0, |&length| length as usize)];
            }
            for peer in peers() {
                let own = Span { address: bytes.as_ptr().expose_provenance(), bytes: bytes.len() };
                let theirs = Span { address: given[peer].as_mut_ptr().expose_provenance(), bytes: given[peer].len() };
                // SAFETY: both buffers stay as they are until the step has ended, below.
                unsafe {
                    self.send(0, Message { peer, span: own })?;
                    self.expect(0, Message { peer, span: theirs });
                }
            }
            self.wait(0).map(|()| Vec::new())
        };
        let outcome = deliver();
        self.agree(Step::Agree, outcome).map(|_| given)
    }

    pub fn check_open(&self) -> Result<(), RankError> {
        if self.state == State::Open { Ok(()) } else { Err(RankError::Closed) }
    }

    /// Marks a failure as one that the ranks cannot recover from.
    pub fn raise_alarm(&mut self) {
        if !self.has_ended() {
            self.state = State::Alarmed;
        }
    }

    /// Makes this rank's next verdict one that stops the others at once.
    pub fn call_off(&mut self) {
        if matches!(self.state, State::Open | State::Interrupted) {
            self.state = State::CalledOff;
        }
    }

    /// Whether another rank has called the step off. A failure of MPI will show at the next message.
    pub fn is_called_off(&mut self) -> bool {
        let found = self.check_open().and_then(|()| self.world.peek(None, Some(Tag::CallOff as c_int)));
        found.ok().flatten().map(|envelope| self.interrupted_by(envelope.peer)).is_some()
    }

    /// Ends a wait of a cancelled call. The end of the call replaces this error.
    fn check_token(&self) -> Result<(), RankError> {
        if self.token.as_ref().is_some_and(CancelToken::is_cancelled) { Err(RankError::Closed) } else { Ok(()) }
    }

    fn has_ended(&self) -> bool {
        matches!(self.state, State::Finished | State::Closed)
    }

    /// Sends a short message, and does not wait.
    pub fn tell(&mut self, peer: usize, tag: Tag, body: Vec<u8>) -> Result<(), RankError> {
        // SAFETY: the bytes are kept with the request, and do not move.
        let request =
            unsafe { self.world.send(Envelope { peer, tag: tag as c_int, bytes: body.len() }, body.as_ptr()) };
        self.pending.push(Pending { request: request?, peer, transfer: None, _buffer: body });
        self.balance += 1;
        Ok(())
    }

    /// Waits for a short message, which must be the next from `peer` after the tensors that are expected.
    pub fn hear(&mut self, peer: usize, tag: Tag) -> Result<Vec<u8>, RankError> {
        let envelope = self.next_from(peer, tag, self.limit)?;
        self.accept(envelope, tag)?;
        self.world.take(envelope)
    }

    /// Waits for `peer`'s next message, and leaves it where it is.
    pub fn is_next(&mut self, peer: usize, tag: Tag, limit: Duration) -> Result<bool, RankError> {
        Ok(self.next_from(peer, tag, limit)?.tag == tag as c_int)
    }

    fn next_from(&mut self, peer: usize, wanted: Tag, limit: Duration) -> Result<Envelope, RankError> {
        let look = |link: &Self| {
            // The others may already count on this rank to take part in the NCCL operation.
            if wanted != Tag::Setup {
                link.check_token()?;
            }
            if link.expected[peer].is_empty() { link.world.peek(Some(peer), None) } else { Ok(None) }
        };
        self.wait_for(limit, look, |_| vec![peer])
    }

    /// # Safety
    ///
    /// The bytes must stay as they are until [`Self::wait`] has succeeded for `transfer`, or the step has ended.
    pub unsafe fn send(&mut self, transfer: usize, Message { peer, span }: Message) -> Result<(), RankError> {
        for part in parts(span) {
            let envelope = Envelope { peer, tag: Tag::Tensor as c_int, bytes: part.bytes };
            // SAFETY: the caller vouches for the bytes.
            let request = unsafe { self.world.send(envelope, part.pointer()) }?;
            self.pending.push(Pending { request, peer, transfer: Some(transfer), _buffer: Vec::new() });
            self.balance += 1;
        }
        self.traffic.sent.count_tensor(span.bytes);
        Ok(())
    }

    /// # Safety
    ///
    /// The bytes must be writable, and left alone for as long as [`Self::send`] says.
    pub unsafe fn expect(&mut self, transfer: usize, Message { peer, span }: Message) {
        self.expected[peer].extend(parts(span).map(|part| (transfer, part)));
        self.traffic.received.count_tensor(span.bytes);
    }

    /// Waits until every tensor of a transfer has left or arrived.
    pub fn wait(&mut self, transfer: usize) -> Result<(), RankError> {
        let is_over = |link: &Self| link.check_token().map(|()| link.awaited(transfer).next().is_none().then_some(()));
        self.wait_for(self.limit, is_over, |link| link.awaited(transfer).collect())
    }

    fn awaited(&self, transfer: usize) -> impl Iterator<Item = usize> {
        let is_unmatched = move |&peer: &usize| self.expected[peer].iter().any(|&(owner, _)| owner == transfer);
        let under_way = self.pending.iter().filter(move |pending| pending.transfer == Some(transfer));
        under_way.map(|pending| pending.peer).chain((0..self.expected.len()).filter(is_unmatched))
    }

    /// Moves messages along until `look` finds something. `blame` names the ranks to blame if it never does.
    pub fn wait_for<T>(
        &mut self,
        limit: Duration,
        mut look: impl FnMut(&Self) -> Result<Option<T>, RankError>,
        blame: impl FnOnce(&Self) -> Vec<usize>,
    ) -> Result<T, RankError> {
        self.check_open()?;
        let mut patience = Patience::new(self.has_own_core);
        loop {
            self.advance()?;
            if let Some(found) = look(self)? {
                return Ok(found);
            }
            if let Some(alarm) = self.world.peek(None, Some(Tag::Alarm as c_int))? {
                return Err(self.interrupted_by(alarm.peer));
            }
            if patience.pause(!self.pending.is_empty()) > limit {
                self.raise_alarm();
                let mut ranks = blame(self);
                ranks.sort_unstable();
                ranks.dedup();
                return Err(RankError::Stalled { ranks, limit });
            }
        }
    }

    /// Waits for work that `peers` have agreed to do. That ends even in a step that has been cut short.
    pub fn wait_for_promised(
        &mut self,
        look: impl FnMut(&Self) -> Result<Option<()>, RankError>,
        peers: &[usize],
    ) -> Result<(), RankError> {
        let before = self.state;
        self.resume();
        let outcome = self.wait_for(self.limit, look, |_| peers.to_vec());
        if self.state == State::Open {
            self.state = before;
        }
        outcome
    }

    /// Forgets that another rank has cut the step short, so that a failure here counts as this rank's own.
    pub fn resume(&mut self) {
        if self.state == State::Interrupted {
            self.state = State::Open;
        }
    }

    /// Starts to receive the tensors that have arrived, and forgets the messages that are done.
    pub fn advance(&mut self) -> Result<(), RankError> {
        for peer in 0..self.expected.len() {
            while let Some(&(transfer, span)) = self.expected[peer].front()
                && let Some(envelope) = self.world.peek(Some(peer), None)?
            {
                self.accept(envelope, Tag::Tensor)?;
                check_length(peer, envelope.bytes, span.bytes)?;
                // SAFETY: the message is as long as the span, for which the caller of `expect` vouched.
                let request = unsafe { self.world.receive(envelope, span.pointer()) }?;
                self.pending.push(Pending { request, peer, transfer: Some(transfer), _buffer: Vec::new() });
                self.expected[peer].pop_front();
            }
        }
        for index in (0..self.pending.len()).rev() {
            if self.pending[index].request.is_done()? {
                self.pending.swap_remove(index);
            }
        }
        Ok(())
    }

    fn accept(&mut self, Envelope { peer, tag, .. }: Envelope, wanted: Tag) -> Result<(), RankError> {
        if Tag::is_verdict(tag) {
            return Err(self.interrupted_by(peer));
        }
        if tag != wanted as c_int {
            return Err(RankError::Mismatch(format!("rank {peer} is out of step: it sent another kind of message")));
        }
        self.balance -= 1;
        Ok(())
    }

    /// The verdicts will give the real cause, in place of this error.
    pub fn interrupted_by(&mut self, peer: usize) -> RankError {
        self.state = State::Interrupted;
        RankError::Mismatch(format!("rank {peer} is out of step: it never sent a message that was expected"))
    }
}

pub(super) fn check_length(peer: usize, sent: usize, expected: usize) -> Result<(), RankError> {
    if sent == expected {
        return Ok(());
    }
    let lengths = format!("rank {peer} sent {sent} bytes where {expected} were expected");
    Err(RankError::Mismatch(format!("the ranks disagree on the size of a tensor: {lengths}")))
}

/// The last part is always short, so that tensors of different lengths differ in some part.
fn parts(span: Span) -> impl Iterator<Item = Span> {
    let starts = (0..=span.bytes).step_by(MAX_MESSAGE_BYTES);
    starts.map(move |start| span.part(start..span.bytes.min(start + MAX_MESSAGE_BYTES)))
}

pub(super) fn to_bytes(words: impl IntoIterator<Item = i64>) -> Vec<u8> {
    words.into_iter().flat_map(i64::to_le_bytes).collect()
}

pub(super) fn to_words(bytes: &[u8]) -> Vec<i64> {
    bytes.as_chunks().0.iter().copied().map(i64::from_le_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_tensor_goes_in_parts_of_which_the_last_is_short() {
        let cut = |bytes| parts(Span { address: 64, bytes }).map(|part| (part.address, part.bytes)).collect::<Vec<_>>();
        const FULL: usize = MAX_MESSAGE_BYTES;
        assert_eq!(cut(0), [(64, 0)]);
        assert_eq!(cut(FULL), [(64, FULL), (64 + FULL, 0)]);
        assert_eq!(cut(2 * FULL + 5), [(64, FULL), (64 + FULL, FULL), (64 + 2 * FULL, 5)]);
    }
}
