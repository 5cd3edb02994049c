//! Turns the transfers of a manifest into messages.

mod layout;
mod shape_sync;

use std::collections::{BTreeSet, HashMap};

use super::communicator::{Communicator, Message, Route, RowCopy, Span};
use super::link::Link;
use crate::cuda::Stream;
use crate::manifest::Primitive;
use crate::{Manifest, RankError, RunError};
use layout::{Layout, Rows, View};

/// The transfers of one program.
pub(super) struct Transfers {
    communicator: Box<dyn Communicator>,
    /// For each gather between its shape sync and its start, the sizes of the pieces.
    told: HashMap<usize, Vec<usize>>,
    in_flight: BTreeSet<usize>,
}

impl Transfers {
    pub fn new(communicator: Box<dyn Communicator>) -> Self {
        Self { communicator, told: HashMap::new(), in_flight: BTreeSet::new() }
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
        kernels: Option<&Stream>,
    ) -> Result<(), RunError> {
        if !self.in_flight.insert(index) {
            return Err(RunError::Protocol(format!("started transfer {index} twice with no wait between")));
        }
        let view = View { manifest, transfer: &manifest.transfers[index], rank: link.seat().rank, dims };
        let Layout { operand, result } = Layout::new(view, self.told.remove(&index), operand, result)?;
        let transfer = view.transfer;
        self.communicator.begin(kernels)?;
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
        let moves_own = adds || self.communicator.moves_own_piece(transfer);
        let own = if moves_own { None } else { take_own(&mut outgoing).zip(take_own(&mut incoming)) };

        let (sends, packing) = self.as_messages(index, &outgoing, Rows::pack)?;
        let (receives, unpacking) = self.as_messages(index, &incoming, Rows::unpack)?;
        let route = Route { index, transfer, sends, receives };
        // SAFETY: the layout keeps every piece within the caller's buffers, and gives this rank's own piece one
        // length in both.
        unsafe {
            packing.into_iter().try_for_each(|copy| self.communicator.copy(copy))?;
            if adds { self.communicator.sum(link, &route) } else { self.communicator.exchange(link, &route) }?;
            own.map_or(Ok(()), |((_, from), (_, to))| self.copy(index, from, to))?;
            self.communicator.unpack(index, unpacking)
        }
    }

    pub fn wait(&mut self, link: &mut Link, index: usize, kernels: Option<&Stream>) -> Result<(), RunError> {
        if !self.in_flight.remove(&index) {
            return Err(RunError::Protocol(format!("waited for transfer {index} before its start")));
        }
        self.communicator.wait(link, index, kernels)
    }

    pub fn pace(&mut self, link: &mut Link) -> Result<(), RankError> {
        self.communicator.pace(link)
    }

    pub fn catch_up(&mut self, link: &mut Link) -> Result<(), RankError> {
        self.communicator.catch_up(link)
    }

    pub fn check_idle(&self) -> Result<(), RunError> {
        let unfinished = self.in_flight.first();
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

    /// Each peer's piece as contiguous bytes. Those that are not are staged end to end, and get a `copy` each.
    fn as_messages(
        &mut self,
        index: usize,
        pieces: &[(usize, Rows)],
        copy: fn(Rows, Span) -> RowCopy,
    ) -> Result<(Vec<Message>, Vec<RowCopy>), RunError> {
        let scattered = pieces.iter().filter(|(_, piece)| piece.as_span().is_none());
        let mut room = match scattered.map(|(_, piece)| piece.bytes()).sum() {
            0 => Span { address: 0, bytes: 0 },
            bytes => self.communicator.stage(index, bytes)?,
        };
        let mut copies = Vec::new();
        let mut stage = |piece: Rows| {
            let span = room.part(0..piece.bytes());
            room = room.part(piece.bytes()..room.bytes);
            copies.push(copy(piece, span));
            span
        };
        let message =
            |&(peer, piece): &(usize, Rows)| Message { peer, span: piece.as_span().unwrap_or_else(|| stage(piece)) };
        Ok((pieces.iter().map(message).collect(), copies))
    }

    /// # Safety
    ///
    /// As for [`Communicator::copy`]. The pieces must have one length.
    unsafe fn copy(&mut self, index: usize, from: Rows, to: Rows) -> Result<(), RunError> {
        // SAFETY: the caller vouches for both pieces, and a staged span has room for either.
        unsafe {
            match (from.as_span(), to.as_span()) {
                (_, Some(span)) => self.communicator.copy(from.pack(span)),
                (Some(span), None) => self.communicator.copy(to.unpack(span)),
                (None, None) => {
                    let span = self.communicator.stage(index, from.bytes())?;
                    [from.pack(span), to.unpack(span)].into_iter().try_for_each(|copy| self.communicator.copy(copy))
                }
            }
        }
    }
}
