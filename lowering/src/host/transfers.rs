//! Communication. The runtime reads what to send, and to whom, from the manifest.

use dynopt_dialects::dist::{Primitive, Transfer};
use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Result, Scope};
use dynopt_passes::memory::Placement;
use dynopt_runtime::manifest::{self, Pieces};

use super::Flow;
use super::sources::source_of;
use super::types::dtype;
use crate::code::Num;

impl<'c> Flow<'_, 'c> {
    pub(super) fn start_transfer(&mut self, op: Op<'c>, transfer: &Transfer) -> Result<()> {
        let host = self.host;
        let (services, null) = (host.services, host.code.number(Num::Ptr, 0.0));
        let number = host.transfers.replace(host.transfers.get() + 1);
        if transfer.sync.is_some() {
            self.attempt(|| services.sync_shape(number));
        }
        let operand = op.operands().pop().map_or(null, |operand| self.buffer(operand));
        let result = op.received().map_or(Ok(null), |value| self.place(op, &Placement::of(value)?))?;
        self.set_buffers(op.received().map(|value| (value, result)));
        self.attempt(|| services.start_transfer(number, operand, result));
        if transfer.is_async {
            host.started.borrow_mut().insert(op.result(), number);
        } else {
            self.attempt(|| services.wait_transfer(number));
        }
        Ok(())
    }

    pub(super) fn wait(&mut self, op: Op<'c>) {
        let (services, pending) = (self.host.services, op.input());
        let number = self.host.started.borrow()[&pending];
        self.attempt(|| services.wait_transfer(number));
        for result in op.results() {
            self.set_buffers([(result, self.buffer(pending))]);
        }
    }
}

/// What the manifest says of a transfer, where `scope` holds just before it.
pub(super) fn describe(op: Op<'_>, transfer: &Transfer, scope: &Scope) -> Result<manifest::Transfer> {
    let (operand, ways) = (op.operands().pop(), transfer.destinations.len());
    let element = operand.unwrap_or_else(|| op.result()).element();
    let unexpanded = || Diagnostic::error(format!("{} needs --expand-primitives first", op.name()));
    if transfer.primitive.adds() && element.bytes() < 4 {
        return Err(unexpanded());
    }
    let cut = transfer.cut.as_ref().map(|cut| Pieces {
        axis: cut.axis,
        sizes: (0..ways).map(|index| cut.piece(index, ways, &scope.facts)).collect(),
    });
    Ok(manifest::Transfer {
        primitive: runtime_primitive(transfer.primitive).ok_or_else(unexpanded)?,
        sources: transfer.sources.clone(),
        destinations: transfer.destinations.clone(),
        dtype: dtype(element),
        sync: transfer.sync.clone().map(|sync| manifest::ShapeSync { dims: sync.dims, informed: sync.informed }),
        joined: transfer.join.clone().map(|join| Pieces { axis: join.axis, sizes: join.pieces }),
        cut,
        operand: operand.map(|operand| operand.shape()),
        whole: op.received().map(|result| transfer.whole(result.shape())),
        learns: scope.dims_defined_by(op),
        location: source_of(op),
    })
}

fn runtime_primitive(primitive: Primitive) -> Option<manifest::Primitive> {
    Some(match primitive {
        Primitive::Chunk | Primitive::Vchunk => return None,
        Primitive::AllGather => manifest::Primitive::AllGather,
        Primitive::AllReduce => manifest::Primitive::AllReduce,
        Primitive::ReduceScatter => manifest::Primitive::ReduceScatter,
        Primitive::AllToAll => manifest::Primitive::AllToAll,
        Primitive::Move => manifest::Primitive::Move,
        Primitive::Broadcast => manifest::Primitive::Broadcast,
        Primitive::Rdscatter => manifest::Primitive::Rdscatter,
        Primitive::Rvscatter => manifest::Primitive::Rvscatter,
        Primitive::Rdgather => manifest::Primitive::Rdgather,
        Primitive::Rvgather => manifest::Primitive::Rvgather,
    })
}
