//! LSTM, GRU and plain recurrent layers, as loops over a sequence of any length.

use super::prelude::*;
use crate::layers::arithmetic::linear;
use crate::layers::recurrent::{gates, unroll};

pub const OPS: &[Entry] = &[
    many("lstm.input gru.input rnn_tanh.input rnn_relu.input", layers),
    many("lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell", |call| {
        let from_input = linear(call.input()?, call.tensor("w_ih")?, call.optional("b_ih")?)?;
        step(call, from_input, &call.get::<Vec<_>>("hx")?, call.tensor("w_hh")?, call.optional("b_hh")?)
    }),
];

/// The next state, of which the first tensor is the output.
fn step<'e>(
    call: &Call<'e>,
    from_input: Tensor<'e>,
    state: &[Tensor<'e>],
    weight: Tensor<'e>,
    bias: Option<Tensor<'e>>,
) -> Result<Vec<Tensor<'e>>> {
    let Some(&hidden) = state.first() else { bail!("there is no initial state") };
    let from_state = linear(hidden, weight, bias)?;
    Ok(match (call.name().trim_end_matches("_cell"), state) {
        ("lstm", &[_, cell]) => {
            let [input, forget, candidate, output] = gates(from_input + from_state)?;
            let cell = forget.sigmoid() * cell + input.sigmoid() * candidate.tanh();
            vec![output.sigmoid() * cell.tanh(), cell]
        }
        ("gru", [_]) => {
            let ([reset, update, candidate], own) = (gates(from_input)?, gates::<3>(from_state)?);
            let candidate = (candidate + (reset + own[0]).sigmoid() * own[2]).tanh();
            vec![(hidden - candidate) * (update + own[1]).sigmoid() + candidate]
        }
        ("rnn_tanh", [_]) => vec![(from_input + from_state).tanh()],
        ("rnn_relu", [_]) => vec![(from_input + from_state).maximum(0)],
        _ => bail!("the state cannot have {} tensors", state.len()),
    })
}

/// One direction of one layer: its outputs at every time, then its last state.
fn sweep<'e>(
    call: &Call<'e>,
    sequence: Tensor<'e>,
    state: Vec<Tensor<'e>>,
    parameters: &[Tensor<'e>],
) -> Result<Vec<Tensor<'e>>> {
    let (weights, biases, projection) = match *parameters {
        [input, hidden, ref projection @ ..] if projection.len() < 2 => {
            ([input, hidden], [None; 2], projection.first())
        }
        [input, hidden, input_bias, hidden_bias, ref projection @ ..] => {
            ([input, hidden], [Some(input_bias), Some(hidden_bias)], projection.first())
        }
        _ => bail!("a layer cannot have {} parameters", parameters.len()),
    };
    let (length, from_inputs) = (sequence.size(0), linear(sequence, weights[0], biases[0])?);
    unroll(&length, state, |time, state| {
        let mut next = step(call, from_inputs.gather(&[time], false)?, state, weights[1], biases[1])?;
        if let Some(&projection) = projection {
            next[0] = linear(next[0], projection, None)?;
        }
        Ok(next)
    })
}

fn layers<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (initial, parameters) = (call.get::<Vec<Tensor>>("hx")?, call.get::<Vec<Tensor>>("params")?);
    let (layers, directions) = (call.get::<i64>("num_layers")?, 1 + i64::from(call.get::<bool>("bidirectional")?));
    let is_random = call.get("train")? && call.get::<f64>("dropout")? != 0.0;
    ensure!(!is_random, "dropout in training mode is random: call model.eval() before the export");
    let per_sweep = parameters.len().checked_div((layers * directions).max(0) as usize).unwrap_or(0);
    ensure!(per_sweep > 0 && !initial.is_empty(), "the parameters and the state do not fit {layers} layers");

    let time_axis = usize::from(call.get::<bool>("batch_first")?);
    let mut sequence = call.input()?.swap_axes(0, time_axis)?;
    let mut last_states = vec![Vec::new(); initial.len()];
    for layer in 0..layers {
        let mut outputs = Vec::new();
        for direction in 0..directions {
            let number = layer * directions + direction;
            let oriented = |x: Tensor<'e>| if direction == 1 { x.flip(0) } else { Ok(x) };
            let state = initial.iter().map(|all| all.at(0, number)).collect::<Result<_>>()?;
            let results =
                sweep(call, oriented(sequence)?, state, &parameters[number as usize * per_sweep..][..per_sweep])?;
            outputs.push(oriented(results[0])?);
            last_states.iter_mut().zip(&results[1..]).for_each(|(all, &last)| all.push(last));
        }
        sequence = call.emit.concat(&outputs, 2)?;
    }
    let stacked = last_states.iter().map(|all| call.emit.stack(all, 0));
    std::iter::once(sequence.swap_axes(0, time_axis)).chain(stacked).collect()
}
