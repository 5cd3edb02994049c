//! What moves and adds tensors: MPI for those in host memory, and NCCL for those on a GPU.

mod mpi;
mod nccl;

use std::ops::Range;
use std::ptr;

use super::link::Link;
use crate::cuda::Stream;
use crate::manifest::Transfer;
use crate::{RankError, RunError};
pub(super) use mpi::Mpi;
pub(super) use nccl::Nccl;

/// Contiguous bytes, in the memory that the program's tensors are in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub address: usize,
    pub bytes: usize,
}

impl Span {
    pub fn pointer(self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.address)
    }

    pub fn part(self, range: Range<usize>) -> Self {
        Self { address: self.address + range.start, bytes: range.len() }
    }
}

/// A copy of `rows` runs of `width` bytes. A pitch is the distance from the start of one run to that of the next.
#[derive(Clone, Copy)]
pub(crate) struct RowCopy {
    pub to: usize,
    pub to_pitch: usize,
    pub from: usize,
    pub from_pitch: usize,
    pub width: usize,
    pub rows: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Message {
    pub peer: usize,
    pub span: Span,
}

/// One rank's messages in a transfer, in the order of the transfer's lists. They must all progress at once.
pub(super) struct Route<'a> {
    /// The transfer's position in the manifest.
    pub index: usize,
    pub transfer: &'a Transfer,
    pub sends: Vec<Message>,
    pub receives: Vec<Message>,
}

/// Does its work in the order in which it is asked for, though not always at once.
///
/// Callers of the unsafe methods vouch that every range is within a live buffer, and that they leave it alone
/// until `wait` has returned for its transfer, or until the call has ended and `reset` has returned. On a GPU,
/// `kernels` is the stream of the program's kernels.
pub(super) trait Communicator: Send {
    /// Begins a transfer, whose work comes after the kernels so far.
    fn begin(&mut self, _kernels: Option<&Stream>) -> Result<(), RunError> {
        Ok(())
    }

    /// Whether `exchange` wants the piece that stays on this rank too, as a message to itself.
    fn moves_own_piece(&self, _: &Transfer) -> bool {
        false
    }

    /// Lends memory to a transfer.
    fn stage(&mut self, transfer: usize, bytes: usize) -> Result<Span, RunError>;

    unsafe fn copy(&mut self, copy: RowCopy) -> Result<(), RunError>;

    unsafe fn clear(&mut self, span: Span) -> Result<(), RunError>;

    /// Starts to exchange messages with other ranks.
    unsafe fn exchange(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError>;

    /// Starts a sum of two or more terms. A source sends each destination a term, and a destination receives from
    /// each source into one span, which gets their sum. Either may be the rank itself.
    unsafe fn sum(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError>;

    /// Ends the start of a transfer, with the copies that are due once its messages have arrived.
    unsafe fn unpack(&mut self, transfer: usize, copies: Vec<RowCopy>) -> Result<(), RunError>;

    /// Makes later kernels come after all the work of a transfer, and takes back its memory.
    fn wait(&mut self, link: &mut Link, transfer: usize, kernels: Option<&Stream>) -> Result<(), RunError>;

    /// Called before each launch on a GPU, whose driver would block for good if too many stood behind a stalled peer.
    fn pace(&mut self, _: &mut Link) -> Result<(), RankError> {
        Ok(())
    }

    /// Waits, with a time limit, until no kernel is held up by another rank. The host may then wait for the kernels.
    fn catch_up(&mut self, _: &mut Link) -> Result<(), RankError> {
        Ok(())
    }

    /// Between calls, may free the memory that `stage` keeps.
    fn free_staging(&mut self) {}

    /// After a failed call, forgets every transfer and frees their memory.
    fn reset(&mut self, link: &mut Link);
}

/// Buffers that are lent to transfers, and kept for the next ones.
struct Staging<B> {
    slots: Vec<Slot<B>>,
    /// Replaced, but not freed at once. On a GPU, freeing would wait for the transfers in flight.
    outgrown: Vec<Slot<B>>,
}

struct Slot<B> {
    span: Span,
    borrower: Option<usize>,
    _buffer: B,
}

impl<B> Staging<B> {
    fn new() -> Self {
        Self { slots: Vec::new(), outgrown: Vec::new() }
    }

    /// Lends the smallest free buffer that will do, or else replaces one that will not.
    fn lend(
        &mut self,
        transfer: usize,
        bytes: usize,
        allocate: impl FnOnce() -> Result<(Span, B), RunError>,
    ) -> Result<Span, RunError> {
        let fitting = self.slots.iter_mut().filter(|slot| slot.borrower.is_none() && slot.span.bytes >= bytes);
        if let Some(slot) = fitting.min_by_key(|slot| slot.span.bytes) {
            slot.borrower = Some(transfer);
            return Ok(slot.span.part(0..bytes));
        }
        if let Some(free) = self.slots.iter().position(|slot| slot.borrower.is_none()) {
            self.outgrown.push(self.slots.swap_remove(free));
        }
        let (span, buffer) = allocate()?;
        self.slots.push(Slot { span, borrower: Some(transfer), _buffer: buffer });
        Ok(span.part(0..bytes))
    }

    fn take_back(&mut self, transfer: usize) {
        for slot in &mut self.slots {
            slot.borrower.take_if(|borrower| *borrower == transfer);
        }
    }
}
