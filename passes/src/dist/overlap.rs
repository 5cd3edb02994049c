//! Lets the ranks compute while their tensors travel, and sends small sums together.

use std::collections::{HashMap, VecDeque};

use dynopt_dialects::dist::{Primitive, Transfer, WAIT};
use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Element, Function, Kind, Result, Scope};
use dynopt_shapes::Expr;

use super::exchanges::{Exchange, exchanges};
use super::source::reads;

/// A larger sum gains less from sharing a message than the copy into the bucket costs.
const MOST_IN_A_BUCKET: usize = 64 << 10;
const BUCKET_BYTES: usize = 256 << 10;
/// A term keeps its memory until its sum is waited for.
const MOST_SUMS_IN_FLIGHT: usize = 4;

/// Sums over one group that start together, where the last of them did.
#[derive(Default)]
struct Bucket<'e, 'c> {
    members: Vec<&'e Exchange<'c>>,
    bytes: usize,
}

pub(super) fn overlap_transfers(entry: Function<'_>) -> Result<()> {
    let functions = entry.ranks();
    functions.iter().try_for_each(|&function| wait_late(function))?;
    let positions: HashMap<_, _> = functions.iter().flat_map(|function| function.body().ops()).zip(0..).collect();
    for bucket in buckets(&exchanges(entry)?, &positions).into_iter().filter(|bucket| bucket.members.len() > 1) {
        for last in &bucket.members[bucket.members.len() - 1].0 {
            let starts: Vec<_> = bucket.members.iter().map(|member| member.part(last.rank).op).collect();
            let first_wait = starts.iter().map(|&start| wait_of(start)).min_by_key(|wait| positions[wait]);
            merge(functions[last.rank], &starts, first_wait.expect("a bucket is not empty"), &last.scope)?;
        }
    }
    functions.into_iter().for_each(limit_sums_in_flight);
    Ok(())
}

fn wait_of(start: Op<'_>) -> Op<'_> {
    start.result().users()[0]
}

/// Makes each transfer that the rank receives from `async`, and waits just before its result is needed.
fn wait_late<'c>(function: Function<'c>) -> Result<()> {
    fn bring_before<'c>(op: Op<'c>, reader: Op<'c>, delayed: &mut HashMap<Value<'c>, Op<'c>>) {
        for value in reads(op) {
            if let Some(maker) = delayed.remove(&value) {
                bring_before(maker, reader, delayed);
                maker.move_before(reader);
            }
        }
    }
    let (scope, mut delayed) = (Scope::at_entry(function)?, HashMap::new());
    for op in function.body().ops() {
        if op.is_view() && op.operands().iter().any(|operand| delayed.contains_key(operand)) {
            delayed.insert(op.result(), op);
            continue;
        }
        bring_before(op, op, &mut delayed);
        if let Some(transfer) = op.transfer().filter(|transfer| transfer.primitive.has_traffic() && !transfer.is_async)
            && let Some((received, next)) = op.received().zip(op.next())
        {
            Transfer { is_async: true, ..transfer }.store(op);
            let mut builder = Builder::before(function, next, scope.clone());
            builder.location = op.location();
            let wait = builder.create_named(WAIT, &[received], Some(&received.ty()), &[]);
            received.replace_uses_with(wait.result());
            wait.set_operands(&[received]);
            delayed.insert(wait.result(), wait);
        }
    }
    // A view that nothing reads may now stand before its operand.
    for view in function.body().ops().into_iter().rev().filter(|op| op.is_view() && delayed.contains_key(&op.result()))
    {
        view.erase();
    }
    Ok(())
}

fn buckets<'e, 'c>(exchanges: &'e [Exchange<'c>], positions: &HashMap<Op<'c>, usize>) -> Vec<Bucket<'e, 'c>> {
    let (mut buckets, mut open) = (Vec::<Bucket>::new(), HashMap::<(Vec<usize>, Element), usize>::new());
    for exchange in exchanges.iter().filter(|exchange| exchange.transfer().primitive == Primitive::AllReduce) {
        let ty = exchange.0[0].op.input().ty();
        let bytes = ty.static_shape().map(|shape| shape.iter().product::<usize>() * ty.element.bytes());
        let Some(bytes) = bytes.filter(|&bytes| bytes <= MOST_IN_A_BUCKET) else { continue };
        let can_wait = |member: &&Exchange<'c>| {
            exchange.0.iter().all(|part| positions[&wait_of(member.part(part.rank).op)] > positions[&part.op])
        };
        let key = (exchange.transfer().sources.clone(), ty.element);
        let has_room =
            |bucket: &Bucket<'e, 'c>| bucket.bytes + bytes <= BUCKET_BYTES && bucket.members.iter().all(can_wait);
        if !open.get(&key).is_some_and(|&number| has_room(&buckets[number])) {
            open.insert(key.clone(), buckets.len());
            buckets.push(Bucket::default());
        }
        let bucket = &mut buckets[open[&key]];
        bucket.members.push(exchange);
        bucket.bytes += bytes;
    }
    buckets
}

/// Replaces one rank's sums with one sum of their terms, laid end to end.
fn merge<'c>(function: Function<'c>, starts: &[Op<'c>], first_wait: Op<'c>, scope: &Scope) -> Result<()> {
    let last = starts[starts.len() - 1];
    let mut builder = Builder::before(function, last, scope.clone());
    let counts: Vec<_> = starts.iter().map(|start| builder.facts().simplify(&start.input().ty().count())).collect();
    let flat =
        starts.iter().zip(&counts).map(|(start, count)| builder.reshape(start.input(), std::slice::from_ref(count)));
    let flat = flat.collect::<Result<Vec<_>>>()?;
    let terms = builder.build(Kind::Concat { axis: 0 }, &flat)?;
    let transfer = Transfer { before: None, after: None, ..Transfer::of(last)? };
    let pending = transfer.create(&builder, Some(terms), Some(&terms.ty())).result();

    let mut builder = Builder::before(function, first_wait, scope.clone());
    let (sums, mut offset) = (builder.create_named(WAIT, &[pending], Some(&terms.ty()), &[]).result(), Expr::int(0));
    for (&start, count) in starts.iter().zip(counts) {
        let sum = builder.slice(sums, 0, offset.clone(), count.clone())?;
        wait_of(start).result().replace_uses_with(builder.reshape(sum, &start.input().shape())?);
        offset = builder.facts().simplify(&(offset + count));
    }
    starts.iter().flat_map(|&start| [wait_of(start), start]).for_each(Op::erase);
    Ok(())
}

fn limit_sums_in_flight(function: Function<'_>) {
    let mut waits = VecDeque::new();
    for op in function.body().ops() {
        waits.retain(|&wait| wait != op);
        if op.transfer().is_some_and(|transfer| transfer.is_async && transfer.primitive.adds()) {
            if waits.len() == MOST_SUMS_IN_FLIGHT {
                waits.pop_front().into_iter().for_each(|oldest: Op<'_>| oldest.move_before(op));
            }
            waits.push_back(wait_of(op));
        }
    }
}
