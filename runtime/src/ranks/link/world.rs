//! A private copy of `MPI_COMM_WORLD`, whose messages cannot be mistaken for the host's.

use std::ffi::c_int;
use std::time::Duration;

use super::Patience;
use super::flavour::{Flavour, Handle, Status};
use super::library::{Keeper, Mpi};
use crate::RankError;
use crate::manifest::Seat;

pub struct World {
    pub seat: Seat,
    handle: Handle,
    keeper: Option<Keeper>,
}

/// What is known of a message before it is received.
#[derive(Clone, Copy)]
pub struct Envelope {
    pub peer: usize,
    pub tag: c_int,
    pub bytes: usize,
}

pub struct Request(Handle);

impl World {
    pub fn open(limit: Duration) -> Result<Self, RankError> {
        const ACTION: &str = "connect the ranks";
        let keeper = Mpi::lock()?.start(limit)?;
        // MPI may write to it until the request ends, which it may never do.
        let handle = Box::into_raw(Box::new(0));
        let mut request = Request(0);
        let mpi = Mpi::lock()?;
        // SAFETY: MPI is running, and the handle is never freed.
        mpi.check(ACTION, unsafe { (mpi.call.comm_idup)(mpi.flavour.world, handle, &mut request.0) })?;
        drop(mpi);
        let mut patience = Patience::new(false);
        while !request.is_done()? {
            if patience.pause(false) > limit {
                abandon();
                return Err(RankError::Stalled { ranks: Vec::new(), limit });
            }
        }
        let (mut rank, mut ranks) = (0, 0);
        let mpi = Mpi::lock()?;
        // SAFETY: the request has ended, so the handle is that of a communicator.
        unsafe {
            mpi.check(ACTION, (mpi.call.comm_set_errhandler)(*handle, mpi.flavour.errors_return))?;
            mpi.check(ACTION, (mpi.call.comm_rank)(*handle, &mut rank))?;
            mpi.check(ACTION, (mpi.call.comm_size)(*handle, &mut ranks))?;
            Ok(Self { seat: Seat { rank: rank as usize, ranks: ranks as usize }, handle: *handle, keeper })
        }
    }

    /// # Safety
    ///
    /// No request may be unfinished, and the world must not be used again.
    pub unsafe fn close(&mut self, limit: Duration) -> Result<(), RankError> {
        let mut mpi = Mpi::lock()?;
        // SAFETY: the caller vouches that the communicator is idle.
        mpi.check("disconnect the ranks", unsafe { (mpi.call.comm_free)(&mut self.handle) })?;
        self.keeper.take().map_or(Ok(()), |keeper| mpi.end(keeper, limit))
    }

    /// The oldest message that has arrived and matches. `None` matches any peer, or any tag.
    pub fn peek(&self, peer: Option<usize>, tag: Option<c_int>) -> Result<Option<Envelope>, RankError> {
        const ACTION: &str = "look for a message";
        let mpi = Mpi::lock()?;
        let (mut is_found, mut bytes, mut status) = (0, 0, Status::default());
        let (peer, tag) = (peer.map_or(mpi.flavour.any_source, |peer| peer as c_int), tag.unwrap_or(Flavour::ANY_TAG));
        // SAFETY: the communicator is alive.
        mpi.check(ACTION, unsafe { (mpi.call.iprobe)(peer, tag, self.handle, &mut is_found, &mut status) })?;
        if is_found == 0 {
            return Ok(None);
        }
        // SAFETY: the status is that of a message.
        mpi.check(ACTION, unsafe { (mpi.call.get_count)(&status, mpi.flavour.byte, &mut bytes) })?;
        let [source, tag] = mpi.flavour.source_and_tag(&status);
        Ok(Some(Envelope { peer: source as usize, tag, bytes: bytes as usize }))
    }

    /// Takes a message that is short enough to have come whole with its envelope.
    pub fn take(&self, Envelope { peer, tag, bytes }: Envelope) -> Result<Vec<u8>, RankError> {
        let mpi = Mpi::lock()?;
        let (mut body, mut status) = (vec![0; bytes], Status::default());
        let (to, count, peer) = (body.as_mut_ptr(), bytes as c_int, peer as c_int);
        // SAFETY: the buffer has the length that is given for it.
        mpi.check("receive", unsafe {
            (mpi.call.recv)(to, count, mpi.flavour.byte, peer, tag, self.handle, &mut status)
        })?;
        Ok(body)
    }

    /// # Safety
    ///
    /// `to` must have room for the message, and be left alone until the request is done.
    pub unsafe fn receive(&self, Envelope { peer, tag, bytes }: Envelope, to: *mut u8) -> Result<Request, RankError> {
        let mpi = Mpi::lock()?;
        let (count, peer, mut request) = (bytes as c_int, peer as c_int, 0);
        // SAFETY: the caller vouches for the buffer.
        mpi.check("receive", unsafe {
            (mpi.call.irecv)(to, count, mpi.flavour.byte, peer, tag, self.handle, &mut request)
        })?;
        Ok(Request(request))
    }

    /// # Safety
    ///
    /// `from` must hold the message, of less than 2 GiB, until the request is done.
    pub unsafe fn send(&self, Envelope { peer, tag, bytes }: Envelope, from: *const u8) -> Result<Request, RankError> {
        let mpi = Mpi::lock()?;
        let (count, peer, mut request) = (bytes as c_int, peer as c_int, 0);
        // SAFETY: the caller vouches for the buffer.
        mpi.check("send", unsafe {
            (mpi.call.isend)(from, count, mpi.flavour.byte, peer, tag, self.handle, &mut request)
        })?;
        Ok(Request(request))
    }
}

impl Request {
    /// Also moves every other request along.
    pub fn is_done(&mut self) -> Result<bool, RankError> {
        let mpi = Mpi::lock()?;
        let mut is_done = 0;
        // SAFETY: the handle came from MPI, which makes it the null request once it is done.
        let code = unsafe { (mpi.call.test)(&mut self.0, &mut is_done, &mut Status::default()) };
        mpi.check("deliver a message", code).map(|()| is_done != 0)
    }
}

/// Gives up on unfinished requests. This library never calls MPI again, so their buffers may be freed.
pub fn abandon() {
    if let Ok(mut mpi) = Mpi::lock() {
        mpi.is_abandoned = true;
    }
}
