//! Higher-order ops: branches, loops, and the wrappers that `with` blocks leave.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dynopt_dialects::{Element, Kind, Result, TensorType};
use dynopt_shapes::{Constraint, Expr, Range, Truth};

use super::Frame;
use crate::call::{Arg, FromArg, Place};
use crate::file::schema::Graph;
use crate::tensor::{Emitter, Operand, Tensor};

type HigherOrder = for<'e> fn(&Frame<'e>, &[Arg<'e>]) -> Result<Vec<Arg<'e>>>;

pub fn find(target: &str) -> Option<HigherOrder> {
    Some(match target.strip_prefix("torch.ops.higher_order.")? {
        "cond" => cond,
        "while_loop" => while_loop,
        "scan" => scan,
        "map_impl" => map,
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

/// What a branch gives, with the bounds that each size has at the end of the branch.
struct Branch<'e> {
    outputs: Vec<Arg<'e>>,
    types: Vec<TensorType>,
    ranges: HashMap<Expr, Range>,
}

fn cond<'e>(frame: &Frame<'e>, arguments: &[Arg<'e>]) -> Result<Vec<Arg<'e>>> {
    let [predicate, Arg::Graph(then), Arg::Graph(otherwise), Arg::List(operands)] = arguments else {
        bail!("{MALFORMED}")
    };
    let (emit, operands) = (frame.emit, detached(operands)?);
    let (claim, condition) = match Operand::from_arg(predicate, emit)? {
        Operand::Bool(claim) => match emit.facts().prove(&claim) {
            Truth::True => return run_pure(frame, then, &[&operands]),
            Truth::False => return run_pure(frame, otherwise, &[&operands]),
            Truth::Unknown => (Some(claim), None),
        },
        other => (None, Some(emit.tensor(other, Element::Bool).reshape(&[])?.value)),
    };
    // An op's results are fixed when it is made, and only the branches can tell them. So the branches are built in
    // a draft, and then moved.
    let kind = Kind::If { claim };
    let draft = emit.builder().create(&kind, condition.as_slice(), &[]);
    let branch = |region, body| {
        emit.inside(draft, region, || {
            let outputs = run_pure(frame, body, &[&operands])?;
            let values = tensors(&outputs, emit)?;
            emit.end_region(&values);
            let sizes = values.iter().flat_map(|value| value.shape());
            let ranges = sizes.map(|size| (size.clone(), emit.facts().range(&size))).collect();
            Ok(Branch { outputs, types: values.iter().map(|value| value.ty()).collect(), ranges })
        })
    };
    let (first, second) = match (branch(0, then)?, branch(1, otherwise)?) {
        (Some(first), Some(second)) => (first, second),
        (first, _) => {
            draft.erase();
            return run_pure(frame, if first.is_some() { then } else { otherwise }, &[&operands]);
        }
    };
    let types = joined_types(emit, &first, &second)?;
    let op = emit.builder().create(&kind, condition.as_slice(), &types);
    for (from, to) in draft.blocks().into_iter().zip(op.blocks()) {
        let anchor = to.end_with(&from.yielded(), op.location());
        from.ops().split_last().into_iter().flat_map(|(_, body)| body).for_each(|inner| inner.move_before(anchor));
    }
    draft.erase();
    emit.builder().scope.advance(op)?;
    Ok(like(&first.outputs, emit.results_of(op)))
}

/// The types of a `cond`'s results: a new dim wherever the branches may differ.
fn joined_types<'e>(emit: &Emitter<'e>, first: &Branch<'e>, second: &Branch<'e>) -> Result<Vec<TensorType>> {
    ensure!(first.types.len() == second.types.len(), "the branches give different numbers of results");
    let mut new_dims: HashMap<_, Expr> = HashMap::new();
    let mut types = Vec::new();
    for (a, b) in first.types.iter().zip(&second.types) {
        ensure!(a.element == b.element && a.shape.len() == b.shape.len(), "one branch gives {a}, the other {b}");
        let mut shape = Vec::new();
        for sizes @ (one, other) in a.shape.iter().zip(&b.shape) {
            let is_known_outside = |size: &Expr| size.dims().iter().all(|dim| emit.builder().scope.is_bound(dim));
            if is_known_outside(one) && is_known_outside(other) && emit.equal(one, other) {
                shape.push(one.clone());
                continue;
            }
            if let Entry::Vacant(new) = new_dims.entry(sizes) {
                let (one, other) = (first.ranges[one], second.ranges[other]);
                let min = one.min.min(other.min).unwrap_or(0).max(0);
                let max = one.max.zip(other.max).map(|(one, other)| one.max(other));
                let dim = emit.builder().declare_dim("u", Constraint { min, max, ..Constraint::default() })?;
                new.insert(Expr::dim(&dim));
            }
            shape.push(new_dims[&sizes].clone());
        }
        types.push(TensorType::new(a.element, shape));
    }
    Ok(types)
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
