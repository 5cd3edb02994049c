//! One rank's share in a program that runs on several.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::communicator::{Communicator, Mpi, Nccl};
use super::link::{Link, Step, Tag, to_bytes};
use super::transfer::Transfers;
use super::{Ranks, Traffic};
use crate::cuda::{Resident, Stream};
use crate::{CancelToken, LoadFailure, Manifest, RankError, RunError};

/// All sessions of the program share it, so a worker's one session can serve any of rank 0's.
pub(crate) struct Member {
    ranks: Ranks,
    /// How many programs these ranks had loaded before.
    number: i64,
    transfers: Mutex<Transfers>,
    /// What rank 0 has said of the next call, if that has been heard already.
    heard: Mutex<Option<Vec<u8>>>,
}

impl Member {
    pub fn new(ranks: &Ranks, number: i64, gpu: Option<&Resident>) -> Result<Self, LoadFailure> {
        let communicator: Box<dyn Communicator> = match gpu {
            Some(gpu) => Box::new(Nccl::new(gpu.device())?),
            None => Box::new(Mpi::new()),
        };
        Ok(Self {
            ranks: ranks.clone(),
            number,
            transfers: Mutex::new(Transfers::new(communicator)),
            heard: Mutex::default(),
        })
    }

    /// Makes a call that cannot start here fail on the other ranks too.
    pub fn call_off(&self, entry: usize, error: RunError) -> RunError {
        let mut turn = self.take_turn(entry, None);
        // Whatever goes wrong here shows again at the end.
        let _ = turn.begin();
        turn.end(Err(error)).expect_err("a call that failed here has failed")
    }

    pub fn is_worker(&self) -> bool {
        self.ranks.rank() != 0
    }

    /// Waits until rank 0 starts a call, and tells of which of the `entries`. This rank must then make that call. `None` if
    /// rank 0 does something else together with the others.
    pub fn called_entry(&self, entries: usize, patience: Duration) -> Result<Option<usize>, RankError> {
        let mut link = self.ranks.link();
        let said =
            link.is_next(0, Tag::Begin, patience).and_then(|is| is.then(|| link.hear(0, Tag::Begin)).transpose());
        let said = said.or_else(|error| link.agree(Step::Call, Err(error)).map(|_| None))?;
        // The call itself refuses another program's.
        let entry =
            said.as_ref().map(|said| (0..entries).find(|&entry| self.announcement(entry) == *said).unwrap_or(0));
        *self.heard.lock().unwrap_or_else(PoisonError::into_inner) = said;
        Ok(entry)
    }

    fn announcement(&self, entry: usize) -> Vec<u8> {
        to_bytes([self.number, entry as i64])
    }

    /// Frees the buffers in which pieces are packed, unless a call is using them.
    pub fn free_staging(&self) {
        if let Ok(mut transfers) = self.transfers.try_lock() {
            transfers.free_staging();
        }
    }

    /// Waits for any other call on these ranks to end.
    pub fn take_turn(&self, entry: usize, token: Option<&CancelToken>) -> Turn<'_> {
        let mut link = self.ranks.link();
        link.token = token.cloned();
        Turn {
            link,
            transfers: self.transfers.lock().unwrap_or_else(PoisonError::into_inner),
            announcement: self.announcement(entry),
            heard: self.heard.lock().unwrap_or_else(PoisonError::into_inner).take(),
        }
    }
}

/// The use of the ranks for one call, from [`begin`](Self::begin) to [`end`](Self::end).
pub(crate) struct Turn<'a> {
    link: MutexGuard<'a, Link>,
    transfers: MutexGuard<'a, Transfers>,
    announcement: Vec<u8>,
    heard: Option<Vec<u8>>,
}

impl Turn<'_> {
    /// Rank 0 tells the others which program and entry it calls.
    pub fn begin(&mut self) -> Result<(), RankError> {
        self.link.check_open()?;
        self.link.traffic = Traffic::default();
        let seat = self.link.seat();
        if seat.rank == 0 {
            return (1..seat.ranks).try_for_each(|peer| self.link.tell(peer, Tag::Begin, self.announcement.clone()));
        }
        let is_same = self.heard.take().map_or_else(|| self.link.hear(0, Tag::Begin), Ok)? == self.announcement;
        if is_same { Ok(()) } else { Err(RankError::Mismatch("rank 0 has called another program or entry".into())) }
    }

    pub fn sync_shape(&mut self, manifest: &Manifest, transfer: usize, dims: &mut [i64]) -> Result<(), RunError> {
        self.transfers.sync_shape(&mut self.link, manifest, transfer, dims)
    }

    /// # Safety
    ///
    /// The operand and the result must be as [`Call::start_transfer`](crate::abi::Call::start_transfer) says. They
    /// must outlive the wait for the transfer, or else [`Self::end`].
    pub unsafe fn start(
        &mut self,
        manifest: &Manifest,
        transfer: usize,
        dims: &[i64],
        buffers: [usize; 2],
        kernels: Option<&Stream>,
    ) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the buffers.
        unsafe { self.transfers.start(&mut self.link, manifest, transfer, dims, buffers, kernels) }
    }

    /// Moves the messages that are under way along. MPI does that only when it is called.
    pub fn advance(&mut self) -> Result<(), RankError> {
        self.link.advance()
    }

    /// Whether another rank has been cancelled. The call must then stop.
    pub fn is_called_off(&mut self) -> bool {
        self.link.is_called_off()
    }

    pub fn wait(&mut self, transfer: usize, kernels: Option<&Stream>) -> Result<(), RunError> {
        self.transfers.wait(&mut self.link, transfer, kernels)
    }

    /// Must come before each launch on a GPU.
    pub fn pace(&mut self) -> Result<(), RankError> {
        self.transfers.pace(&mut self.link)
    }

    /// Must succeed before the host waits for kernels, which may stand behind a rank that has stalled.
    pub fn catch_up(&mut self) -> Result<(), RankError> {
        self.transfers.catch_up(&mut self.link)
    }

    /// Says that a kernel has failed here, whatever the other ranks have made of its results since.
    pub fn take_blame(&mut self) {
        self.link.resume();
    }

    /// Succeeds only if the call has on every rank, and gives the traffic of each. Either way, no transfer touches
    /// the call's buffers afterwards.
    pub fn end(&mut self, outcome: Result<(), RunError>) -> Result<Vec<Traffic>, RunError> {
        let outcome = match self.link.token.take() {
            Some(token) if token.is_cancelled() => {
                self.link.call_off();
                Err(RunError::Cancelled)
            }
            _ => outcome,
        };
        let outcome = outcome.and_then(|()| self.transfers.check_idle()).map(|()| self.link.traffic.encode());
        let agreed = self.link.agree(Step::Call, outcome).inspect_err(|_| self.transfers.reset(&mut self.link))?;
        Ok(agreed.iter().map(|traffic| Traffic::decode(traffic)).collect())
    }
}
