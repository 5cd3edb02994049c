//! `Loop` and `Scan`. Each turn gives the next carried values, and then one row of each stacked result.

use dynopt_dialects::{Element, Result};
use dynopt_shapes::Expr;

use super::Frame;
use crate::onnx::file::schema::Graph;
use crate::onnx::node::Node;
use crate::onnx::node::value::{Value, leaves_of, refilled};
use crate::tensor::{Emitter, Tensor, wrap_axis};

/// A loop whose values change in shape or length is unrolled, if it has no more turns than this.
const MOST_UNROLLED: i64 = 1024;

/// What one turn of a `Loop` gives.
struct Turn<'e> {
    goes_on: Tensor<'e>,
    carried: Vec<Value<'e>>,
    rows: Vec<Tensor<'e>>,
}

struct Loop<'a, 'e> {
    frame: &'a Frame<'a, 'e>,
    node: &'a Node<'e>,
    body: &'e Graph,
    limit: Option<Tensor<'e>>,
    starts: Tensor<'e>,
    initial: &'a [Value<'e>],
}

pub(super) fn repeat<'e>(frame: &Frame<'_, 'e>, node: &Node<'e>) -> Result<Vec<Value<'e>>> {
    let scalar = |input, element| node.optional(input)?.map(|x| x.cast(element).reshape(&[])).transpose();
    let (limit, starts) = (scalar(0, Element::I64)?, scalar(1, Element::Bool)?);
    let starts = starts.unwrap_or_else(|| node.emit.tensor(true, Element::Bool));
    let initial = node.inputs.get(2..).unwrap_or_default();
    let this = Loop { frame, node, body: node.get("body")?, limit, starts, initial };

    let few =
        limit.and_then(|limit| node.known.ints(limit)).map(|turns| turns[0]).filter(|&turns| turns <= MOST_UNROLLED);
    let trial = node.emit.try_out(|| this.probe());
    match (trial, few.filter(|_| node.known.constant(starts) == Some(1.0))) {
        (Ok((never_stops, true)), _) | (Ok((never_stops, false)), None) => this.rolled(never_stops),
        (_, Some(turns)) => this.unrolled(turns),
        (Err(error), None) => Err(error),
    }
}

impl<'e> Loop<'_, 'e> {
    /// The body runs only while the condition holds, so that is what it is told.
    fn turn(&self, number: Tensor<'e>, carried: Vec<Value<'e>>) -> Result<Turn<'e>> {
        let given = [vec![Value::Tensor(number), Value::Tensor(number.emit.tensor(true, Element::Bool))], carried];
        let outputs = self.frame.run_subgraph(self.body, given.concat(), Some(number))?;
        let Some((carried, rows)) = outputs.get(1..).and_then(|rest| rest.split_at_checked(self.initial.len())) else {
            bail!("the body must give a condition and {} carried values", self.initial.len())
        };
        let rows = rows.iter().map(Value::tensor).collect::<Result<_>>()?;
        Ok(Turn { goes_on: outputs[0].tensor()?.cast(Element::Bool).reshape(&[])?, carried: carried.to_vec(), rows })
    }

    /// Whether the body's condition always holds, and whether it is sure to keep the types of the carried values.
    fn probe(&self) -> Result<(bool, bool)> {
        let emit = self.node.emit;
        let carried = refilled(self.initial, leaves_of(self.initial).iter().map(|x| emit.unknown(&x.ty())));
        let turn = self.turn(emit.unknown(&emit.tensor(0, Element::I64).ty()), carried)?;
        let is_kept = |(old, new): (&Value<'e>, &Value<'e>)| {
            let mut leaves = old.leaves().iter().zip(new.leaves());
            old.is_like(new) && leaves.all(|(old, new)| emit.same_shape(&old.shape(), &new.shape()))
        };
        Ok((self.node.known.constant(turn.goes_on) == Some(1.0), self.initial.iter().zip(&turn.carried).all(is_kept)))
    }

    fn checked_turn(&self, number: Tensor<'e>, leaves: &[Tensor<'e>]) -> Result<Turn<'e>> {
        let turn = self.turn(number, refilled(self.initial, leaves.iter().copied()))?;
        let is_kept = self.initial.iter().zip(&turn.carried).all(|(old, new)| old.is_like(new));
        ensure!(
            is_kept,
            "a sequence changes its length, so the loop needs a constant trip count up to {MOST_UNROLLED}"
        );
        Ok(turn)
    }

    fn rolled(&self, never_stops: bool) -> Result<Vec<Value<'e>>> {
        let (emit, leaves) = (self.node.emit, leaves_of(self.initial));
        let turns = match self.limit.filter(|_| never_stops) {
            Some(limit) => self.starts.select(limit.maximum(0), 0),
            None => {
                let test =
                    |state: Vec<Tensor<'e>>| Ok(self.limit.map_or(state[1], |limit| state[1] & state[0].lt(limit)));
                let first = [&[emit.tensor(0, Element::I64), self.starts], &leaves[..]].concat();
                let last = emit.repeat_while(&first, test, |state| {
                    let turn = self.checked_turn(state[0], &state[2..])?;
                    Ok([vec![state[0] + 1, turn.goes_on], leaves_of(&turn.carried)].concat())
                })?;
                if !(self.initial.len()..self.node.uses.len()).any(|result| self.node.is_used(result)) {
                    return Ok(refilled(self.initial, last[2..].to_vec()));
                }
                // Stacked results need their length beforehand, so that loop only counted the turns.
                last[0]
            }
        };
        let (last, stacks) = emit.repeat_stacking(&self.node.known.size(turns)?, &leaves, |number, leaves| {
            self.checked_turn(number, &leaves).map(|turn| (leaves_of(&turn.carried), turn.rows))
        })?;
        Ok(refilled(self.initial, last).into_iter().chain(stacks.into_iter().map(Value::Tensor)).collect())
    }

    fn unrolled(&self, turns: i64) -> Result<Vec<Value<'e>>> {
        let (emit, mut carried) = (self.node.emit, self.initial.to_vec());
        let mut stacks = vec![Vec::new(); self.node.uses.len().saturating_sub(carried.len())];
        for number in 0..turns {
            let turn = self.turn(emit.tensor(number, Element::I64), carried)?;
            stacks.iter_mut().zip(turn.rows).for_each(|(stack, row)| stack.push(row));
            carried = turn.carried;
            match self.node.known.constant(turn.goes_on) {
                Some(0.0) => break,
                None if number + 1 < turns => bail!("a loop that the data ends must keep the shapes that it carries"),
                _ => {}
            }
        }
        let stacks = stacks.iter().map(|rows| emit.stack(rows, 0).map(Value::Tensor));
        carried.into_iter().map(Ok).chain(stacks).collect()
    }
}

pub(super) fn scan<'e>(frame: &Frame<'_, 'e>, node: &Node<'e>) -> Result<Vec<Value<'e>>> {
    let is_batched = node.version < 9;
    ensure!(!is_batched || node.optional(0)?.is_none(), "sequence_lens is not supported");
    let inputs = (usize::from(is_batched)..node.inputs.len()).map(|input| node.tensor(input));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    let Some(states) = inputs.len().checked_sub(node.positive("num_scan_inputs", None)? as usize) else {
        bail!("there are fewer inputs than num_scan_inputs")
    };
    let results = if is_batched {
        let each =
            |_, rows: Vec<Tensor<'e>>| Ok((Vec::new(), scan_once(frame, node, &rows[..states], &rows[states..])?));
        over_rows(node.emit, &[], &inputs, each)?.1
    } else {
        scan_once(frame, node, &inputs[..states], &inputs[states..])?
    };
    Ok(results.into_iter().map(Value::Tensor).collect())
}

fn scan_once<'e>(
    frame: &Frame<'_, 'e>,
    node: &Node<'e>,
    initial: &[Tensor<'e>],
    sequences: &[Tensor<'e>],
) -> Result<Vec<Tensor<'e>>> {
    let setting = |name, position: usize| Ok(node.or(name, Vec::<i64>::new())?.get(position).copied().unwrap_or(0));
    let oriented = |x: Tensor<'e>, direction| if direction == 0 { Ok(x) } else { x.flip(0) };
    let time_first = |(position, &x): (usize, &Tensor<'e>)| {
        let direction = setting("scan_input_directions", position)? | setting("directions", position)?;
        oriented(x.move_axis(x.axis(setting("scan_input_axes", position)?)?, 0)?, direction)
    };
    let sequences = sequences.iter().enumerate().map(time_first).collect::<Result<Vec<_>>>()?;
    let (mut results, stacks) = over_rows(node.emit, initial, &sequences, |number, given| {
        let outputs =
            frame.run_subgraph(node.get("body")?, given.into_iter().map(Value::Tensor).collect(), Some(number))?;
        let mut next = outputs.iter().map(Value::tensor).collect::<Result<Vec<_>>>()?;
        let rows = next.split_off(initial.len().min(next.len()));
        Ok((next, rows))
    })?;
    for (position, stack) in stacks.into_iter().enumerate() {
        let axis = wrap_axis(setting("scan_output_axes", position)?, stack.rank())?;
        results.push(oriented(stack, setting("scan_output_directions", position)?)?.move_axis(0, axis)?);
    }
    Ok(results)
}

type Step<'e> = (Vec<Tensor<'e>>, Vec<Tensor<'e>>);

/// `body` gets the number of the turn, and the carried values followed by one row of each sequence.
fn over_rows<'e>(
    emit: &'e Emitter<'e>,
    initial: &[Tensor<'e>],
    sequences: &[Tensor<'e>],
    body: impl Fn(Tensor<'e>, Vec<Tensor<'e>>) -> Result<Step<'e>>,
) -> Result<Step<'e>> {
    let length: Expr = sequences[0].size(0);
    for sequence in sequences {
        emit.assert(&sequence.size(0).equals(&length), "the sequences of a Scan must have one length")?;
    }
    emit.repeat_stacking(&length, initial, |number, carried| {
        let rows = sequences.iter().map(|sequence| sequence.gather(&[number], false));
        body(number, carried.into_iter().map(Ok).chain(rows).collect::<Result<_>>()?)
    })
}
