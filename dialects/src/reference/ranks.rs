//! Runs the functions of all ranks in turn, and gives the primitives their meaning.

use dynopt_shapes::{Expr, Facts};

use super::program::{CallCustom, Interpreted, Machine};
use super::size_of;
use crate::dist::{Primitive, Transfer, WAIT};
use crate::ir::{Op, Value};
use crate::{Array, Diagnostic, Function, Kind, MapFn, Result, Weights};

struct Rank<'c, 'w, T> {
    machine: Machine<'c, 'w, T>,
    /// The next op to run.
    at: Op<'c>,
}

/// The inputs of a rank that is given none.
fn initial_state<T: Interpreted>(function: Function<'_>, weights: &Weights) -> Result<Vec<T>> {
    let initial = |(number, input): (usize, Value<'_>)| {
        let stored = function.input_attribute::<String>(number, Function::STATE).and_then(|key| weights.get(&key));
        let value = stored.cloned().unwrap_or_else(|| Array::from_f64(input.element(), 0.0));
        T::evaluate(&Kind::Broadcast(input.shape()), &[value.into()], &Default::default())
    };
    function.inputs().into_iter().enumerate().map(initial).collect()
}

/// Returns the results of rank 0. Ranks that have inputs of their own all get the same.
pub(super) fn interpret<'c, T: Interpreted>(
    functions: &[Function<'c>],
    weights: &Weights,
    inputs: &[T],
    call_custom: &CallCustom<'_>,
) -> Result<Vec<T>> {
    let start = |(rank, &function): (usize, &Function<'c>)| {
        let is_given = rank == 0 || function.op().has(Function::LOCAL);
        let inputs = if is_given { inputs.to_vec() } else { initial_state(function, weights)? };
        let mut machine = Machine::start(function, weights, &inputs, call_custom)?;
        machine.define(function.inputs(), inputs)?;
        Ok(Rank { machine, at: function.body().ops()[0] })
    };
    let mut ranks = functions.iter().enumerate().map(start).collect::<Result<Vec<_>>>()?;
    loop {
        let mut has_moved = false;
        for rank in 0..ranks.len() {
            while ranks[rank].at.next().is_some() {
                let op = ranks[rank].at;
                if !step(&mut ranks, rank).map_err(|error| error.at(op.location()))? {
                    break;
                }
                has_moved = true;
            }
        }
        match ranks.iter().position(|rank| rank.at.next().is_some()) {
            None => return Ok(ranks[0].machine.read(&functions[0].results())),
            Some(_) if has_moved => {}
            Some(rank) => {
                return Err(Diagnostic::error(format!("rank {rank} would wait for ever")).at(ranks[rank].at.location()));
            }
        }
    }
}

/// Runs a rank's next op, unless that must wait for a peer.
fn step<T: Interpreted>(ranks: &mut [Rank<'_, '_, T>], rank: usize) -> Result<bool> {
    let op = ranks[rank].at;
    let Some(transfer) = op.transfer() else {
        let machine = &mut ranks[rank].machine;
        let results =
            if op.name() == WAIT { machine.read(&op.operands()[..op.results().len()]) } else { machine.run_op(op)? };
        return ranks[rank].finish(results).map(|()| true);
    };
    let is_local = !transfer.primitive.has_traffic();
    let (sources, participants) = match is_local {
        true => (vec![rank], [rank].into()),
        false => (transfer.sources.clone(), transfer.participants()),
    };
    if !participants.iter().all(|&peer| ranks[peer].at.transfer().is_some_and(|other| other.matches(&transfer))) {
        return Ok(false);
    }
    let operands: Vec<T> =
        sources.iter().flat_map(|&from| ranks[from].machine.read(&ranks[from].at.operands())).collect();
    let known = ranks[sources[0]].machine.dims.clone();
    let whole = match &transfer.join {
        Some(join) => T::evaluate(&Kind::Concat { axis: join.axis }, &operands, &known)?,
        None => operands[1..].iter().try_fold(operands[0].clone(), |sum, term| {
            T::evaluate(&Kind::Map(MapFn::Add), &[sum, term.clone()], &known)
        })?,
    };
    for peer in participants {
        let results = match ranks[peer].at.received() {
            Some(_) => vec![ranks[peer].receive(peer, &whole, &|dim| known.get(dim).copied())?],
            None => ranks[peer].machine.read(&ranks[peer].at.operands()[..ranks[peer].at.results().len()]),
        };
        ranks[peer].finish(results)?;
    }
    Ok(true)
}

impl<T: Interpreted> Rank<'_, '_, T> {
    fn finish(&mut self, results: Vec<T>) -> Result<()> {
        self.machine.define(self.at.results(), results)?;
        self.at = self.at.next().expect("the terminator is never run");
        Ok(())
    }

    /// Learns the dims of the tensor, from its sizes or else from its first source, and takes this rank's part.
    fn receive(&mut self, rank: usize, whole: &T, at_source: &dyn Fn(&str) -> Option<i64>) -> Result<T> {
        let transfer = Transfer::of(self.at)?;
        let sizes = transfer.whole(self.at.result().shape());
        let actual = sizes
            .iter()
            .zip(whole.array().shape())
            .filter_map(|(size, &actual)| Some((size.as_dim()?.to_owned(), actual as i64)));
        let named = sizes.iter().cloned().chain(transfer.sizes()).flat_map(|size| size.dims());
        let told = named.filter_map(|dim| at_source(&dim).map(|size| (dim, size)));
        for (dim, size) in actual.chain(told) {
            if !self.machine.dims.contains_key(&dim) {
                self.machine.bind(&dim, size)?;
            }
        }
        let (dims, ways) = (&self.machine.dims, transfer.destinations.len());
        let index = transfer.destinations.iter().position(|&destination| destination == rank).unwrap_or_default();
        if let Some(cut) = &transfer.cut {
            let facts = Facts::default();
            let (start, size) = (cut.start(index, ways, &facts), cut.piece(index, ways, &facts));
            return T::evaluate(
                &Kind::Slice { axis: cut.axis, start, size, step: 1 },
                std::slice::from_ref(whole),
                dims,
            );
        }
        if index > 0 && matches!(transfer.primitive, Primitive::Vchunk | Primitive::Rvscatter) {
            let shape = sizes.iter().map(|size| size_of(size, dims).map(Expr::int)).collect::<Result<_>>()?;
            return T::evaluate(&Kind::Broadcast(shape), &[Array::from_f64(whole.array().element(), 0.0).into()], dims);
        }
        Ok(whole.clone())
    }
}
