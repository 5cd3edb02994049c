//! LSTM, GRU and plain recurrent layers, as loops over a sequence of any length.

use super::activations::{activate, parameter_count};
use super::prelude::*;
use crate::layers::arithmetic::linear;
use crate::layers::recurrent::{gates, unroll};

pub const OPS: &[Entry] = &[many("LSTM GRU RNN", layer)];

type Activation<'e> = (&'e str, [Option<f64>; 2]);

/// One direction of a layer.
struct Cell<'a, 'e> {
    node: &'a Node<'e>,
    activations: &'a [Activation<'e>],
    weight: Tensor<'e>,
    /// The part of the bias that cannot be added before the loop.
    inner_bias: Option<Tensor<'e>>,
    peepholes: Option<[Tensor<'e>; 3]>,
}

impl<'e> Cell<'_, 'e> {
    fn activate(&self, number: usize, x: Tensor<'e>) -> Result<Tensor<'e>> {
        let (name, parameters) = self.activations[number];
        // The last function of an LSTM is applied to the cell, which is no gate.
        let limit = self.node.attribute::<f64>("clip")?.filter(|_| number < 2);
        activate(name, limit.map_or(x, |limit| x.clamp(-limit, limit)), parameters)
    }

    fn step(&self, from_input: Tensor<'e>, state: &[Tensor<'e>]) -> Result<Vec<Tensor<'e>>> {
        match (self.node.op(), state) {
            ("LSTM", &[hidden, cell]) => self.lstm(from_input + linear(hidden, self.weight, None)?, cell),
            ("GRU", _) => Ok(vec![self.gru(from_input, state[0])?]),
            _ => Ok(vec![self.activate(0, from_input + linear(state[0], self.weight, None)?)?]),
        }
    }

    fn lstm(&self, sums: Tensor<'e>, cell: Tensor<'e>) -> Result<Vec<Tensor<'e>>> {
        let [input, output, forget, candidate] = gates(sums)?;
        let gate = |sum: Tensor<'e>, number: usize, cell: Tensor<'e>| {
            self.activate(0, self.peepholes.map_or(sum, |peepholes| sum + peepholes[number] * cell))
        };
        let input = gate(input, 0, cell)?;
        let forget = if self.node.or("input_forget", false)? { 1.0 - input } else { gate(forget, 2, cell)? };
        let cell = forget * cell + input * self.activate(1, candidate)?;
        Ok(vec![gate(output, 1, cell)? * self.activate(2, cell)?, cell])
    }

    fn gru(&self, from_input: Tensor<'e>, hidden: Tensor<'e>) -> Result<Tensor<'e>> {
        let ([update, reset, candidate], width) = (gates(from_input)?, hidden.size(1));
        let (update, own) = if self.node.or("linear_before_reset", false)? {
            let own = gates::<3>(linear(hidden, self.weight, self.inner_bias)?)?;
            (update + own[0], self.activate(0, reset + own[1])? * own[2])
        } else {
            let own = gates::<2>(linear(hidden, self.weight.narrow(0, 0, &width * 2)?, None)?)?;
            let kept = self.activate(0, reset + own[1])? * hidden;
            (update + own[0], linear(kept, self.weight.narrow(0, &width * 2, width)?, None)?)
        };
        let candidate = self.activate(1, candidate + own)?;
        Ok((hidden - candidate) * self.activate(0, update)? + candidate)
    }
}

/// Those of every direction, one after another. Each takes as many of the listed parameters as it has.
fn activations<'e>(node: &Node<'e>, directions: usize) -> Result<Vec<Activation<'e>>> {
    let defaults = match node.op() {
        "LSTM" => &["Sigmoid", "Tanh", "Tanh"][..],
        "GRU" => &["Sigmoid", "Tanh"],
        _ => &["Tanh"],
    };
    let mut names = node.or("activations", defaults.repeat(directions))?;
    ensure!(names.len() >= defaults.len() * directions, "there are too few activations");
    names.truncate(defaults.len() * directions);
    let list = |name| node.or(name, Vec::<f64>::new()).map(Vec::into_iter);
    let mut lists = [list("activation_alpha")?, list("activation_beta")?];
    let mut parameters =
        |name| [0, 1].map(|which| (which < parameter_count(name)).then(|| lists[which].next()).flatten());
    Ok(names.into_iter().map(|name| (name, parameters(name))).collect())
}

fn layer<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let (emit, input) = (node.emit, node.input()?);
    let backwards = match node.or("direction", "forward")? {
        "forward" => &[false][..],
        "reverse" => &[true],
        "bidirectional" => &[false, true],
        other => bail!("there is no direction called {other}"),
    };
    let batch_axis = usize::from(!node.or("layout", false)?);
    let (sequence, activations) = (input.widen().swap_axes(1, batch_axis)?, activations(node, backwards.len())?);
    let mut results = vec![Vec::new(); 3];
    for (direction, activations) in activations.chunks(activations.len() / backwards.len()).enumerate() {
        let all = sweep(node, sequence, direction as i64, backwards[direction], activations, batch_axis)?;
        results.iter_mut().zip(all).for_each(|(list, result)| list.push(result.cast(input.element())));
    }
    let outputs = emit.stack(&results[0], 1)?.move_axis(2, 2 * batch_axis);
    let states = results[1..].iter().filter(|list| !list.is_empty()).map(|list| emit.stack(list, 1 - batch_axis));
    std::iter::once(outputs).chain(states).collect()
}

/// One direction: its output at every time, then its last state. `batch_axis` is that of the initial state.
fn sweep<'e>(
    node: &Node<'e>,
    sequence: Tensor<'e>,
    direction: i64,
    is_backwards: bool,
    activations: &[Activation<'e>],
    batch_axis: usize,
) -> Result<Vec<Tensor<'e>>> {
    let own = |input| node.optional(input)?.map(|all| all.widen().at(0, direction)).transpose();
    let (Some(input_weight), Some(weight)) = (own(1)?, own(2)?) else { bail!("the weights are missing") };
    let ([length, batch, _], [_, width]) = (sequence.sizes()?, weight.sizes()?);
    let (bias, inner_bias) = match own(3)?.map(gates).transpose()? {
        Some([outer, inner]) if node.or("linear_before_reset", false)? => (Some(outer), Some(inner)),
        both => (both.map(|[outer, inner]| outer + inner), None),
    };
    let cell = Cell { node, activations, weight, inner_bias, peepholes: own(7)?.map(gates).transpose()? };
    let shape = [batch, width];
    let initial = |input| match node.optional(input)? {
        Some(all) => all.widen().at(1 - batch_axis, direction)?.expand(&shape),
        None => node.emit.full(&shape, 0, sequence.element()),
    };
    let state = (5..if node.op() == "LSTM" { 7 } else { 6 }).map(initial).collect::<Result<_>>()?;

    let oriented = |x: Tensor<'e>| if is_backwards { x.flip(0) } else { Ok(x) };
    let from_inputs = linear(oriented(sequence)?, input_weight, bias)?;
    // For each time and sample, whether that is within its length.
    let within = |lengths: Tensor<'e>| oriented(node.emit.iota(&length)?.unsqueeze(1)?.lt(lengths).unsqueeze(2)?);
    let is_within = node.optional(4)?.map(within).transpose()?;
    let mut results = unroll(&length, state, |time, state| {
        let next = cell.step(from_inputs.gather(&[time], false)?, state)?;
        let Some(is_within) = is_within else { return Ok(next) };
        let goes_on = is_within.gather(&[time], false)?;
        Ok(next.into_iter().zip(state).map(|(new, &old)| goes_on.select(new, old)).collect())
    })?;
    results[0] = oriented(is_within.map_or(results[0], |is_within| is_within.select(results[0], 0)))?;
    Ok(results)
}
