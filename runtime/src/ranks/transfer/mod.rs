//! Turns the transfers of a manifest into messages.

mod layout;
mod shape_sync;

use std::collections::HashMap;

use super::communicator::{Communicator, Message, Route, RowCopy, Span};
use super::link::Link;
use crate::manifest::Primitive;
use crate::{Manifest, RunError};
use layout::{Layout, Rows, View};

/// The transfers of one program.
pub(super) struct Transfers {
    communicator: Box<dyn Communicator>,
    /// For each gather between its shape sync and its start, the sizes of the pieces.
    told: HashMap<usize, Vec<usize>>,
    /// For each transfer in flight, the copies that will put its pieces in their places.
    in_flight: HashMap<usize, Vec<RowCopy>>,
}

impl Transfers {
    pub fn new(communicator: Box<dyn Communicator>) -> Self {
        Self { communicator, told: HashMap::new(), in_flight: HashMap::new() }
    }

    pub fn sync_shape(
        &mut self,
        link: &mut Link,
        manifest: &Manifest,
        index: usize,
        dims: &mut [i64],
    ) -> Result<(), RunError> {
        let (transfer, rank) = (&manifest.transfers[index], link.seat().rank);
        let sync = transfer.sync.as_ref();
        let sync = sync.ok_or_else(|| RunError::Protocol(format!("synced transfer {index}, which has no sync")))?;
        let view = View { manifest, transfer, rank, dims };
        let Some(report) = shape_sync::exchange(link, view, sync)? else { return Ok(()) };
        for (position, value) in report.lessons(view, sync)? {
            dims[position] = value;
        }
        report.check(View { manifest, transfer, rank, dims }, sync)?;
        self.told.insert(index, report.pieces);
        Ok(())
    }

    /// # Safety
    ///
    /// The addresses must be as [`Call::start_transfer`](crate::abi::Call::start_transfer) says.
    pub unsafe fn start(
        &mut self,
        link: &mut Link,
        manifest: &Manifest,
        index: usize,
        dims: &[i64],
        [operand, result]: [usize; 2],
    ) -> Result<(), RunError> {
        if self.in_flight.insert(index, Vec::new()).is_some() {
            return Err(RunError::Protocol(format!("started transfer {index} twice with no wait between")));
        }
        let view = View { manifest, transfer: &manifest.transfers[index], rank: link.seat().rank, dims };
        let Layout { operand, result } = Layout::new(view, self.told.remove(&index), operand, result)?;
        let transfer = view.transfer;
        let pieces = |buffer: Option<layout::Buffer>, peers: &[usize]| -> Vec<(usize, Rows)> {
            let with_piece = |buffer| move |(position, &peer)| (peer, layout::Buffer::piece(buffer, position));
            buffer.iter().flat_map(|buffer| peers.iter().enumerate().map(with_piece(buffer))).collect()
        };
        let (mut outgoing, mut incoming) = (pieces(operand, &transfer.destinations), pieces(result, &transfer.sources));
        if transfer.primitive == Primitive::Rvscatter {
            outgoing.truncate(1);
            if view.destination_position() != Some(0) {
                for span in incoming.drain(..).filter_map(|(_, rows)| rows.as_span()) {
                    // SAFETY: the span is the result, for which the caller vouches.
                    unsafe { self.communicator.clear(span) }?;
                }
            }
        }
        let adds = transfer.primitive.adds() && transfer.sources.len() > 1;
        let take_own = |pieces: &mut Vec<(usize, Rows)>| pieces.extract_if(.., |(peer, _)| *peer == view.rank).next();
        let own = if adds { None } else { take_own(&mut outgoing).zip(take_own(&mut incoming)) };

        // SAFETY: the layout keeps every piece within the caller's buffers, and gives this rank's own piece one
        // length in both.
        unsafe {
            let sends = outgoing.into_iter().map(|(peer, rows)| Ok(Message { peer, span: self.packed(index, rows)? }));
            let sends = sends.collect::<Result<_, RunError>>()?;
            let receives =
                incoming.into_iter().map(|(peer, rows)| Ok(Message { peer, span: self.landing(index, rows)? }));
            let route = Route { index, transfer, sends, receives: receives.collect::<Result<_, RunError>>()? };
            if adds {
                return self.communicator.sum(link, &route);
            }
            self.communicator.exchange(link, &route)?;
            own.map_or(Ok(()), |((_, from), (_, to))| self.copy(index, from, to))
        }
    }

    pub fn wait(&mut self, link: &mut Link, index: usize) -> Result<(), RunError> {
        let copies = self.in_flight.remove(&index);
        let copies =
            copies.ok_or_else(|| RunError::Protocol(format!("waited for transfer {index} before its start")))?;
        self.communicator.complete(link, index)?;
        // SAFETY: each copy is from memory that the transfer still holds, to the result that `start` was given.
        copies.into_iter().try_for_each(|copy| unsafe { self.communicator.copy(copy) })?;
        self.communicator.release(link, index)
    }

    pub fn check_idle(&self) -> Result<(), RunError> {
        let unfinished = self.in_flight.keys().min();
        unfinished.map_or(Ok(()), |index| Err(RunError::Protocol(format!("never waited for transfer {index}"))))
    }

    pub fn free_staging(&mut self) {
        self.communicator.free_staging();
    }

    /// Forgets a failed call, once the ranks have agreed that it is over.
    pub fn reset(&mut self, link: &mut Link) {
        self.told.clear();
        self.in_flight.clear();
        self.communicator.reset(link);
    }

    /// A piece as contiguous bytes.
    ///
    /// # Safety
    ///
    /// As for [`Communicator::copy`].
    unsafe fn packed(&mut self, index: usize, piece: Rows) -> Result<Span, RunError> {
        if let Some(span) = piece.as_span() {
            return Ok(span);
        }
        let span = self.communicator.stage(index, piece.bytes())?;
        // SAFETY: the caller vouches for the piece, and the span has room for it.
        unsafe { self.communicator.copy(piece.pack(span)) }.map(|()| span)
    }

    /// Where to receive a piece.
    fn landing(&mut self, index: usize, piece: Rows) -> Result<Span, RunError> {
        if let Some(span) = piece.as_span() {
            return Ok(span);
        }
        let span = self.communicator.stage(index, piece.bytes())?;
        self.in_flight.entry(index).or_default().push(piece.unpack(span));
        Ok(span)
    }

    /// # Safety
    ///
    /// As for [`Communicator::copy`]. The pieces must have one length.
    unsafe fn copy(&mut self, index: usize, from: Rows, to: Rows) -> Result<(), RunError> {
        // SAFETY: the caller vouches for both pieces.
        unsafe {
            let copy = match to.as_span() {
                Some(span) => from.pack(span),
                None => to.unpack(self.packed(index, from)?),
            };
            self.communicator.copy(copy)
        }
    }
}
