//! Higher-order ops: branches, loops, and the wrappers that `with` blocks leave.

use dynopt_dialects::{Element, Result};

use super::Frame;
use crate::call::{Arg, FromArg, Place};
use crate::file::schema::Graph;
use crate::tensor::{Choice, Emitter, Operand, Tensor};

type HigherOrder = for<'e> fn(&Frame<'e>, &[Arg<'e>]) -> Result<Vec<Arg<'e>>>;

pub fn find(target: &str) -> Option<HigherOrder> {
    Some(match target.strip_prefix("torch.ops.higher_order.")? {
        "cond" => cond,
        "while_loop" => while_loop,
        "scan" => scan,
        "associative_scan" => associative_scan,
        "map_impl" => map,
        "invoke_subgraph" => invoke,
        "wrap_with_set_grad_enabled" => with_grad_mode,
        "wrap_with_autocast" => with_autocast,
        _ => return None,
    })
}

const MALFORMED: &str = "the arguments are not the ones that this op takes";

fn with_grad_mode<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [_, Arg::Graph(body), operands @ ..] = arguments else { bail!("{MALFORMED}") };
    frame.run_subgraph(body, operands.to_vec(), frame.autocast)
}

fn with_autocast<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [_, dtype, enabled, _, Arg::Graph(body), operands @ ..] = arguments else { bail!("{MALFORMED}") };
    let element = Option::from_arg(dtype, frame.emit)?.unwrap_or(Element::BF16);
    frame.run_subgraph(body, operands.to_vec(), bool::from_arg(enabled, frame.emit)?.then_some(element))
}

/// Numbers too, in the type that holds them exactly.
fn tensors<'e>(values: &[Arg<'e>], emit: &'e Emitter<'e>) -> Result<Vec<Tensor<'e>>> {
    let tensor = |value| Operand::from_arg(value, emit).map(|operand| emit.tensor(&operand, operand.element()));
    values.iter().map(tensor).collect()
}

fn fresh<'e>(tensors: impl IntoIterator<Item = Tensor<'e>>) -> Vec<Arg<'e>> {
    tensors.into_iter().map(|tensor| Arg::Tensor(Place::new(tensor, None))).collect()
}

/// Each tensor as a new value of the same sort as its model: a tensor, or a Python number.
fn like<'e>(models: &[Arg<'e>], tensors: impl IntoIterator<Item = Tensor<'e>>) -> Vec<Arg<'e>> {
    let value = |(model, tensor): (&Arg<'e>, _)| match model {
        Arg::Number(_) => Arg::Number(Operand::Runtime(tensor)),
        _ => Arg::Tensor(Place::new(tensor, None)),
    };
    models.iter().zip(tensors).map(value).collect()
}

/// Copies with storages of their own, read here so that nothing made in a region is remembered outside it.
fn detached<'e>(values: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let copy = |value: &Arg<'e>| match value {
        Arg::Tensor(place) => Ok(Arg::Tensor(Place::new(place.read()?, None))),
        other => Ok(other.clone()),
    };
    values.iter().map(copy).collect()
}

/// Runs the body of a branch or a loop, which must leave its operands as they are.
fn run_pure<'e>(frame: &Frame<'e>, body: &'e Graph, operands: &[&[Arg<'e>]]) -> Result<Vec<Arg<'e>>> {
    let operands = detached(&operands.concat())?;
    let contents = || {
        let places =
            operands.iter().filter_map(|operand| if let Arg::Tensor(place) = operand { Some(place) } else { None });
        places.map(|place| Ok(place.read()?.value)).collect::<Result<Vec<_>>>()
    };
    let before = contents()?;
    let outputs = frame.run_subgraph(body, operands.clone(), frame.autocast)?;
    ensure!(contents()? == before, "a branch or a loop body must not change its operands in place");
    Ok(outputs)
}

fn cond<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [predicate, Arg::Graph(then), Arg::Graph(otherwise), Arg::List(operands)] = arguments else {
        bail!("{MALFORMED}")
    };
    let (emit, operands) = (frame.emit, detached(operands)?);
    let run = |holds| run_pure(frame, if holds { then } else { otherwise }, &[&operands]);
    let mut models = Vec::new();
    let choice = emit.choose(Operand::from_arg(predicate, emit)?, |holds| {
        models = run(holds)?;
        tensors(&models, emit)
    })?;
    match choice {
        Choice::Always(holds) => run(holds),
        Choice::Open(results) => Ok(like(&models, results)),
    }
}

fn while_loop<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [Arg::Graph(test), Arg::Graph(body), Arg::List(initial), Arg::List(extra)] = arguments else {
        bail!("{MALFORMED}")
    };
    let (emit, extra) = (frame.emit, detached(extra)?);
    let run = |graph, carried| tensors(&run_pure(frame, graph, &[&like(initial, carried), &extra])?, emit);
    let goes_on = |carried| match run(test, carried)?[..] {
        [condition] => Ok(condition),
        _ => bail!("the loop's test must give one value"),
    };
    Ok(like(initial, emit.repeat_while(&tensors(initial, emit)?, goes_on, |carried| run(body, carried))?))
}

fn scan<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [Arg::Graph(body), Arg::List(initial), Arg::List(rows), Arg::List(extra)] = arguments else {
        bail!("{MALFORMED}")
    };
    over_rows(frame, body, initial, rows, extra)
}

/// The body combines the result so far with the next row, so rows are taken in order.
fn associative_scan<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [Arg::Graph(body), Arg::List(sequences), Arg::List(extra)] = arguments else { bail!("{MALFORMED}") };
    let (emit, extra, sequences) = (frame.emit, detached(extra)?, tensors(sequences, frame.emit)?);
    let Some(length) = sequences.first().map(|first| first.size(0)) else { bail!("there is nothing to loop over") };
    emit.assert(&length.above(0), "an associative scan needs at least one row")?;
    let rows_at = |position| sequences.iter().map(|sequence| sequence.gather(&[position], false)).collect();
    let first: Result<Vec<_>> = rows_at(emit.tensor(0, Element::I64));
    let step = |turn: Tensor<'e>, carried: Vec<Tensor<'e>>| {
        let ((so_far, stacks), position) = (carried.split_at(sequences.len()), turn + 1);
        let next = run_pure(frame, body, &[&fresh(so_far.to_vec()), &fresh(rows_at(position)?), &extra])?;
        let next = tensors(&next, emit)?;
        let stacks = stacks.iter().zip(&next).map(|(stack, &row)| stack.scatter(&[position], row, None, false));
        next.iter().copied().map(Ok).chain(stacks).collect()
    };
    Ok(fresh(emit.repeat(&(length - 1), &[first?, sequences.clone()].concat(), step)?.split_off(sequences.len())))
}

fn map<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [Arg::Graph(body), Arg::List(rows), Arg::List(extra)] = arguments else { bail!("{MALFORMED}") };
    over_rows(frame, body, &[], rows, extra)
}

/// A loop over the first axis of some tensors. The body gives the next carried values, then one row of each result.
fn over_rows<'e>(
    frame: &Frame<'e>,
    body: &'e Graph,
    initial: &[Arg<'e>],
    sequences: &[Arg<'e>],
    extra: &[Arg<'e>],
) -> Result<Vec<Arg<'e>>> {
    let (emit, extra) = (frame.emit, detached(extra)?);
    let (mut carried, sequences) = (tensors(initial, emit)?, tensors(sequences, emit)?);
    let Some(length) = sequences.first().map(|first| first.size(0)) else { bail!("there is nothing to loop over") };
    for output in body.outputs.get(initial.len()..).unwrap_or_default() {
        let meta = output.names().pop().and_then(|name| body.tensor_values.get(name));
        let Some(meta) = meta else { bail!("the body must give tensors") };
        let row = meta.sizes.iter().map(|size| frame.symbols.size(size));
        let Some(shape) = std::iter::once(Some(length.clone())).chain(row).collect::<Option<Vec<_>>>() else {
            bail!("the sizes of the body's results must follow from the sizes of the model's inputs")
        };
        carried.push(emit.full(&shape, 0, meta.element()?)?);
    }
    let step = |position, carried: Vec<Tensor<'e>>| {
        let (state, stacks) = carried.split_at(initial.len());
        let rows = sequences.iter().map(|sequence| sequence.gather(&[position], false)).collect::<Result<Vec<_>>>()?;
        let mut next = tensors(&run_pure(frame, body, &[&fresh(state.to_vec()), &fresh(rows), &extra])?, emit)?;
        for (row, stack) in next.iter_mut().skip(initial.len()).zip(stacks) {
            *row = stack.scatter(&[position], *row, None, false)?;
        }
        Ok(next)
    };
    Ok(fresh(emit.repeat(&length, &carried, step)?))
}

/// A region that the model marks as repeated. Equal kernels are shared in any case.
fn invoke<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [Arg::Graph(body), _, operands @ ..] = arguments else { bail!("{MALFORMED}") };
    frame.run_subgraph(body, operands.to_vec(), frame.autocast)
}
