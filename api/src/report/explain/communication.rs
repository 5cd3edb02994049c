//! The plan, and the transfers between ranks.

use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::dist::Primitive;
use dynopt_dialects::{Function, Result};
use dynopt_passes::dist::{Exchange, PLAN, POLICY, exchanges};
use dynopt_passes::memory::byte_size;
use dynopt_shapes::{Expr, Facts};

use super::Reporter;
use super::report::{Amount, Communication, Transfer, Type};

impl Reporter {
    /// `None` for a program that is not partitioned.
    pub(super) fn communication(&mut self, entry: Function<'_>) -> Result<Option<Communication>> {
        let (ranks, module) = (entry.ranks(), entry.module());
        if ranks.is_empty() {
            return Ok(None);
        }
        let (facts, exchanges) = (super::memory::bounds_on_ranks(&ranks)?, exchanges(entry)?);
        let (mut transfers, mut counts) = (Vec::new(), BTreeMap::<Expr, i64>::new());
        let mut amounts = HashMap::new();
        for exchange in &exchanges {
            let (transfer, to) = (exchange.transfer(), exchange.destinations().next().expect("there is one"));
            let element = to.op.result().element();
            let sent = facts.simplify(&bytes_sent(exchange, &facts));
            *counts.entry(sent.clone()).or_default() += 1;
            transfers.push(Transfer {
                primitive: transfer.primitive.to_string(),
                ranks: transfer.participants().into_iter().collect(),
                tensor: Type {
                    element: element.to_string(),
                    shape: to.whole().iter().map(|size| facts.simplify(size).to_string()).collect(),
                },
                sync_shape: transfer.sync.is_some(),
                sent: amounts.entry(sent).or_insert_with_key(|sent| Amount::of(sent, &facts)).clone(),
                origin: self.origins(to.op),
            });
        }
        let total = counts.into_iter().fold(Expr::int(0), |total, (bytes, count)| total + bytes * count);
        Ok(Some(Communication {
            ranks: ranks.len(),
            policy: module.get(POLICY),
            plan: entry.op().get(PLAN).or_else(|| module.get(PLAN)),
            sent: Amount::of(&total, &facts),
            transfers,
        }))
    }
}

/// What all ranks together send, if no element makes a detour.
fn bytes_sent(exchange: &Exchange<'_>, facts: &Facts) -> Expr {
    let transfer = exchange.transfer();
    let (first_source, first_destination) = (transfer.sources[0], exchange.part(transfer.destinations[0]));
    let width = first_destination.op.result().element().bytes() as i64;
    let whole = Expr::product(&first_destination.whole()) * width;
    let others = |ranks: &[usize], one: usize| ranks.iter().filter(|&&rank| rank != one).count() as i64;
    let away = others(&transfer.destinations, first_source);
    match transfer.primitive {
        Primitive::AllReduce => whole * (2 * away),
        Primitive::Rvscatter => whole * i64::from(first_destination.rank != first_source),
        Primitive::Rvgather => whole * others(&transfer.sources, first_destination.rank),
        Primitive::Rdscatter => {
            let kept = exchange.destinations().find(|to| to.rank == first_source);
            kept.map_or(whole.clone(), |kept| whole - byte_size(kept.op.result()))
        }
        Primitive::Rdgather => {
            let kept = exchange.sources().find(|from| from.rank == first_destination.rank);
            kept.map_or(whole.clone(), |kept| whole - byte_size(kept.op.input()))
        }
        Primitive::AllToAll => {
            let (cut, ways) = (transfer.cut.as_ref().expect("it cuts"), transfer.sources.len());
            let kept = exchange.sources().enumerate().map(|(index, from)| {
                let mut shape = from.operand();
                shape[cut.axis] = cut.piece(index, ways, facts);
                facts.simplify(&(Expr::product(&shape) * width))
            });
            kept.fold(whole, |sent, kept| facts.simplify(&(sent - kept)))
        }
        _ => whole * away,
    }
}
