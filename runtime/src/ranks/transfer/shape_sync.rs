//! Tells the destinations of a transfer the sizes that they cannot know.

use super::layout::View;
use crate::RunError;
use crate::manifest::{Primitive, ShapeSync, Transfer};
use crate::ranks::link::{Link, Tag, to_bytes, to_words};

/// What a destination has been told.
pub struct Report {
    /// The shape with all its pieces joined.
    whole: Vec<usize>,
    /// For a gather, the size of each source's piece.
    pub pieces: Vec<usize>,
    /// One for each of [`ShapeSync::dims`].
    values: Vec<i64>,
}

/// Sends this rank's messages without waiting, and receives any that it is sent.
pub fn exchange(link: &mut Link, view: View, sync: &ShapeSync) -> Result<Option<Report>, RunError> {
    let View { transfer, rank, .. } = view;
    let senders = senders(transfer);
    let own = senders.contains(&rank).then(|| own_message(view, sync)).transpose()?;
    if let Some(message) = &own {
        for &peer in transfer.destinations.iter().filter(|&&peer| peer != rank && !sync.informed.contains(&peer)) {
            link.tell(peer, Tag::Shape, to_bytes(message.iter().copied()))?;
            link.traffic.sent.shape_messages += 1;
        }
    }
    if !transfer.is_told_sizes(rank) {
        return Ok(None);
    }
    let mut message_of = |peer| match &own {
        Some(own) if peer == rank => Ok(own.clone()),
        _ => {
            link.traffic.received.shape_messages += 1;
            link.hear(peer, Tag::Shape).map(|message| to_words(&message))
        }
    };
    let messages = senders.iter().map(|&peer| message_of(peer)).collect::<Result<Vec<_>, _>>()?;
    Report::new(view, sync, messages).map(Some)
}

fn senders(transfer: &Transfer) -> &[usize] {
    if transfer.primitive == Primitive::Rvgather { &transfer.sources[..1] } else { &transfer.sources }
}

fn own_message(view: View, sync: &ShapeSync) -> Result<Vec<i64>, RunError> {
    let sizes = view.evaluate(view.transfer.operand.iter().flatten())?.into_iter().map(|size| size as i64);
    let dims = sync.dims.iter().filter(|_| view.source_position() == Some(0));
    Ok(sizes.chain(dims.filter_map(|dim| view.manifest.value_of(dim, view.dims))).collect())
}

impl Report {
    fn new(view: View, sync: &ShapeSync, messages: Vec<Vec<i64>>) -> Result<Self, RunError> {
        let transfer = view.transfer;
        let axes = transfer.whole.as_ref().map_or(0, Vec::len);
        let mut report = Self { whole: Vec::new(), pieces: Vec::new(), values: Vec::new() };
        for (position, (message, peer)) in messages.iter().zip(&transfer.sources).enumerate() {
            let length = if position == 0 { axes + sync.dims.len() } else { axes };
            let shape: Result<Vec<usize>, _> = message.iter().take(axes).map(|&size| size.try_into()).collect();
            let (Ok(mut shape), true) = (shape, message.len() == length) else {
                return Err(view.refuse(format_args!("rank {peer} sent {message:?}, which is not {length} sizes")));
            };
            if position == 0 {
                report.whole.clone_from(&shape);
                report.values = message[axes..].to_vec();
            }
            if let Some(joined) = &transfer.joined {
                report.pieces.push(shape[joined.axis]);
                shape[joined.axis] = report.whole[joined.axis];
            }
            if shape != report.whole {
                let (first, sent) = (transfer.sources[0], &message[..axes]);
                let shapes = format!("rank {peer} has shape {sent:?}, and rank {first} has {:?}", report.whole);
                return Err(view.refuse(format_args!("the operands do not fit together: {shapes}")));
            }
        }
        if let Some(joined) = &transfer.joined {
            let total = report.pieces.iter().try_fold(0i64, |total, &piece| total.checked_add(piece as i64));
            report.whole[joined.axis] = total.ok_or_else(|| view.refuse("the sum of the pieces overflows"))? as usize;
        }
        Ok(report)
    }

    /// The position and value of each dim that this rank learns, if they meet their constraints.
    pub fn lessons(&self, view: View, sync: &ShapeSync) -> Result<Vec<(usize, i64)>, RunError> {
        let axis_of = |name: &str| view.transfer.whole.iter().flatten().position(|size| size.as_dim() == Some(name));
        let lesson = |name: &String| {
            let sent = sync.dims.iter().position(|dim| dim == name).map(|position| self.values[position]);
            let value = sent.or_else(|| axis_of(name).map(|axis| self.whole[axis] as i64));
            let (position, value) = view.manifest.position_of(name).zip(value).expect("the manifest is valid");
            match view.manifest.dims[position].constraint.check(value) {
                Ok(()) => Ok((position, value)),
                Err(violation) => Err(view.refuse(format_args!("{name} is {value} {}, but {violation}", origin(view)))),
            }
        };
        view.transfer.learns.iter().map(lesson).collect()
    }

    /// Checks what was received against what this rank knows, now that it has learnt its lessons.
    pub fn check(&self, view: View, sync: &ShapeSync) -> Result<(), RunError> {
        let compare = |what: &str, received: &[usize], expected: Vec<usize>| {
            let differs = || format!("{what} {received:?} {}, but must be {expected:?}", origin(view));
            if received == expected { Ok(()) } else { Err(view.refuse(differs())) }
        };
        compare("the shape is", &self.whole, view.evaluate(view.transfer.whole.iter().flatten())?)?;
        if let Some(joined) = view.transfer.joined.as_ref().filter(|joined| !joined.sizes.is_empty()) {
            compare("the pieces are", &self.pieces, view.evaluate(&joined.sizes)?)?;
        }
        for (name, &value) in sync.dims.iter().zip(&self.values) {
            // One that depends on the data may not have been computed yet.
            let position = view.manifest.position_of(name).filter(|&at| !view.manifest.dims[at].data_dependent);
            if let Some(known) = position.map(|at| view.dims[at]).filter(|&known| known != value) {
                return Err(view.refuse(format_args!("{name} is {value} {}, but {known} here", origin(view))));
            }
        }
        Ok(())
    }
}

fn origin(view: View) -> String {
    match senders(view.transfer) {
        [source] => format!("according to rank {source}"),
        sources => format!("according to ranks {sources:?}"),
    }
}
