//! Tensors in host memory, over MPI's point-to-point messages.
//!
//! MPI's own collectives cannot check lengths or be called off when a rank fails, and need not give every rank the
//! same bits. So sums are added here.

use std::collections::HashMap;
use std::{ptr, slice};

use super::{Communicator, Message, Route, RowCopy, Span, Staging};
use crate::cuda::Stream;
use crate::manifest::Primitive;
use crate::memory::Block;
use crate::ranks::link::Link;
use crate::{DType, RunError};

/// While the others' terms come to no more than this, every rank of an `all_reduce` adds them all, which takes one
/// round of messages. Beyond it, each adds a share and passes that on, which takes two but moves and adds less.
const ONE_ROUND_BYTES: usize = 256 << 10;

pub struct Mpi {
    staging: Staging<Block>,
    sums: Vec<Sum>,
    /// For each transfer in flight, the copies that will put its pieces in their places.
    unpacking: HashMap<usize, Vec<RowCopy>>,
}

/// Terms that are added to `total`, in order, once they have arrived.
struct Sum {
    transfer: usize,
    dtype: DType,
    total: Span,
    terms: Vec<Span>,
}

impl Mpi {
    pub fn new() -> Self {
        Self { staging: Staging::new(), sums: Vec::new(), unpacking: HashMap::new() }
    }

    /// Starts a sum that adds its terms in the order of `route.receives`.
    ///
    /// # Safety
    ///
    /// As for [`Communicator::sum`].
    unsafe fn sum_in_order(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError> {
        let rank = link.seat().rank;
        let (own, sends): (Vec<Message>, Vec<Message>) = route.sends.iter().partition(|message| message.peer == rank);
        let (mut receives, mut terms) = (Vec::new(), Vec::new());
        for (position, &Message { peer, span: total }) in route.receives.iter().enumerate() {
            match (position, peer == rank) {
                // SAFETY: the caller vouches for both spans, and a rank's own term is as long as its result.
                (0, true) if total.bytes > 0 => unsafe {
                    ptr::copy(own[0].span.pointer(), total.pointer(), total.bytes)
                },
                (0, true) => {}
                (0, false) => receives.push(Message { peer, span: total }),
                (_, true) => terms.push(own[0].span),
                (_, false) => {
                    let span = self.stage(route.index, total.bytes)?;
                    receives.push(Message { peer, span });
                    terms.push(span);
                }
            }
        }
        if let Some(first) = route.receives.first() {
            self.sums.push(Sum { transfer: route.index, dtype: route.transfer.dtype, total: first.span, terms });
        }
        // SAFETY: the spans are the caller's, or lent to this transfer.
        unsafe { self.exchange(link, &Route { sends, receives, ..*route }) }
    }

    /// Starts a sum that only this rank computes. Its own term comes last, which saves a copy.
    ///
    /// # Safety
    ///
    /// As for [`Communicator::sum`].
    unsafe fn sum_alone(&mut self, link: &mut Link, mut route: Route) -> Result<(), RunError> {
        route.receives.sort_by_key(|message| message.peer == link.seat().rank);
        // SAFETY: the caller vouches for the spans.
        unsafe { self.sum_in_order(link, &route) }
    }

    /// # Safety
    ///
    /// As for [`Communicator::sum`].
    unsafe fn all_reduce_in_shares(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError> {
        let (group, rank) = (&route.transfer.sources, link.seat().rank);
        let (operand, result) = (route.sends[0].span, route.receives[0].span);
        let element = route.transfer.dtype.size();
        let boundary =
            |position: usize| ((result.bytes / element).div_ceil(group.len()) * position * element).min(result.bytes);
        let share = |whole: Span, position: usize| whole.part(boundary(position)..boundary(position + 1));
        let own_share = share(result, group.iter().take_while(|&&member| member != rank).count());
        let each = |span: &dyn Fn(usize) -> Span| -> Vec<Message> {
            group.iter().enumerate().map(|(position, &peer)| Message { peer, span: span(position) }).collect()
        };
        let others = |messages: Vec<Message>| messages.into_iter().filter(|message| message.peer != rank).collect();

        let terms =
            Route { sends: each(&|position| share(operand, position)), receives: each(&|_| own_share), ..*route };
        let (sends, receives) = (others(each(&|_| own_share)), others(each(&|position| share(result, position))));
        // SAFETY: the shares are parts of the caller's spans. The first round ends here, so that each pair's
        // messages stay in the order in which transfers start.
        unsafe {
            self.sum_alone(link, terms)?;
            self.complete(link, route.index)?;
            self.exchange(link, &Route { sends, receives, ..*route })
        }
    }

    /// Waits for the messages of a transfer, and adds up its terms.
    fn complete(&mut self, link: &mut Link, transfer: usize) -> Result<(), RunError> {
        link.wait(transfer)?;
        for Sum { dtype, total, terms, .. } in self.sums.extract_if(.., |sum| sum.transfer == transfer) {
            for term in terms.into_iter().filter(|term| term.bytes > 0) {
                // SAFETY: the spans are those of `sum`, and every message of the transfer has arrived.
                unsafe {
                    match dtype {
                        DType::F32 => add(total, term, |left: f32, right| left + right),
                        DType::F64 => add(total, term, |left: f64, right| left + right),
                        DType::I32 => add(total, term, i32::wrapping_add),
                        DType::I64 => add(total, term, i64::wrapping_add),
                        _ => unreachable!("a valid manifest adds no other type"),
                    }
                }
            }
        }
        Ok(())
    }
}

impl Communicator for Mpi {
    fn stage(&mut self, transfer: usize, bytes: usize) -> Result<Span, RunError> {
        self.staging.lend(transfer, bytes, || {
            let mut block = Block::with_headroom(bytes).map_err(RunError::WorkingMemory)?;
            Ok((Span { address: block.as_mut_ptr().expose_provenance(), bytes: block.capacity() }, block))
        })
    }

    unsafe fn copy(&mut self, copy: RowCopy) -> Result<(), RunError> {
        for row in (0..copy.rows).filter(|_| copy.width > 0) {
            let from = ptr::with_exposed_provenance::<u8>(copy.from + row * copy.from_pitch);
            let to = ptr::with_exposed_provenance_mut(copy.to + row * copy.to_pitch);
            // SAFETY: the caller vouches for both ranges.
            unsafe { ptr::copy_nonoverlapping(from, to, copy.width) };
        }
        Ok(())
    }

    unsafe fn clear(&mut self, span: Span) -> Result<(), RunError> {
        if span.bytes > 0 {
            // SAFETY: the caller vouches for the span.
            unsafe { span.pointer().write_bytes(0, span.bytes) };
        }
        Ok(())
    }

    unsafe fn exchange(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the spans.
        unsafe {
            route.sends.iter().try_for_each(|&message| link.send(route.index, message))?;
            route.receives.iter().for_each(|&message| link.expect(route.index, message));
        }
        Ok(link.advance()?)
    }

    unsafe fn sum(&mut self, link: &mut Link, route: &Route) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the spans.
        unsafe {
            match route.transfer.primitive {
                Primitive::AllReduce if is_short(route) => self.sum_in_order(link, route),
                Primitive::AllReduce => self.all_reduce_in_shares(link, route),
                _ => self
                    .sum_alone(link, Route { sends: route.sends.clone(), receives: route.receives.clone(), ..*route }),
            }
        }
    }

    unsafe fn unpack(&mut self, transfer: usize, copies: Vec<RowCopy>) -> Result<(), RunError> {
        self.unpacking.insert(transfer, copies);
        Ok(())
    }

    fn wait(&mut self, link: &mut Link, transfer: usize, _: Option<&Stream>) -> Result<(), RunError> {
        self.complete(link, transfer)?;
        for copy in self.unpacking.remove(&transfer).into_iter().flatten() {
            // SAFETY: the caller of `unpack` vouched for it.
            unsafe { self.copy(copy) }?;
        }
        self.staging.take_back(transfer);
        self.staging.outgrown.clear();
        Ok(())
    }

    fn free_staging(&mut self) {
        self.staging = Staging::new();
    }

    fn reset(&mut self, _: &mut Link) {
        *self = Self::new();
    }
}

fn is_short(all_reduce: &Route) -> bool {
    all_reduce.sends[0].span.bytes <= ONE_ROUND_BYTES / (all_reduce.sends.len() - 1)
}

/// # Safety
///
/// The spans must be apart, of one length, and hold aligned values of `T`.
unsafe fn add<T: Copy>(total: Span, term: Span, plus: impl Fn(T, T) -> T) {
    let count = total.bytes / size_of::<T>();
    // SAFETY: the caller vouches for both spans.
    let (totals, terms): (&mut [T], &[T]) = unsafe {
        (slice::from_raw_parts_mut(total.pointer().cast(), count), slice::from_raw_parts(term.pointer().cast(), count))
    };
    totals.iter_mut().zip(terms).for_each(|(total, &term)| *total = plus(*total, term));
}
