//! LSTM, GRU and plain recurrent layers, as loops over a sequence of any length.

use super::prelude::*;
use crate::layers::arithmetic::linear;
use crate::layers::recurrent::{gates, unroll};

pub const OPS: &[Entry] = &[
    many("lstm.input gru.input rnn_tanh.input rnn_relu.input", |call| {
        let time_axis = usize::from(call.get::<bool>("batch_first")?);
        let mut results = layers(call, call.input()?.swap_axes(0, time_axis)?, None)?;
        results[0] = results[0].swap_axes(0, time_axis)?;
        Ok(results)
    }),
    many("lstm.data gru.data rnn_tanh.data rnn_relu.data", packed_layers),
    many("lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell", |call| {
        let (input, state) = (call.input()?, call.get::<Vec<Tensor>>("hx")?);
        let from_input = linear(input.widen(), call.tensor("w_ih")?.widen(), call.optional("b_ih")?)?;
        let state: Vec<_> = state.into_iter().map(Tensor::widen).collect();
        let next = step(call, from_input, &state, call.tensor("w_hh")?.widen(), call.optional("b_hh")?)?;
        Ok(next.into_iter().map(|each| each.cast(input.element())).collect())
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
    is_real: Option<Tensor<'e>>,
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
        let Some(is_real) = is_real else { return Ok(next) };
        let moves = is_real.gather(&[time], false)?.unsqueeze(1)?;
        Ok(next.into_iter().zip(state).map(|(next, &old)| moves.select(next, old)).collect())
    })
}

/// The rows of `data` go by time, and `batch_sizes` says how many of the first sequences reach each time.
fn packed_layers<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (emit, data, counts) = (call.emit, call.tensor("data")?, call.tensor("batch_sizes")?);
    let Some(batch) = call.get::<Vec<Tensor>>("hx")?.first().map(|state| state.size(1)) else {
        bail!("there is no state")
    };
    let ([rows, _], [_], ends) = (data.sizes()?, counts.sizes()?, counts.scan(Combiner::Add, 0)?);
    let fits = (counts.ge(0) & counts.le(&batch)).all(&[0])? & counts.sum(&[0])?.eq(&rows);
    emit.require(fits, "the batch sizes of a packed sequence must fit its data and the state")?;
    let sequences = emit.iota(&batch)?;
    let is_real = sequences.lt(counts.unsqueeze(1)?);
    let places = (ends - counts).unsqueeze(1)? + sequences;
    let mut results = layers(call, data.gather(&[is_real.select(places, 0)], false)?, Some(is_real))?;
    // What belongs to no sequence goes to a spare row.
    let packed = emit.full(&[&rows + 1, results[0].size(2)], 0, results[0].element())?;
    results[0] = packed.scatter(&[is_real.select(places, &rows)], results[0], None, false)?.narrow(0, 0, rows)?;
    Ok(results)
}

/// Time is the first axis. Where `is_real` is false, a sequence's state stays as it is.
fn layers<'e>(call: &Call<'e>, mut sequence: Tensor<'e>, is_real: Option<Tensor<'e>>) -> Result<Vec<Tensor<'e>>> {
    let (initial, parameters) = (call.get::<Vec<Tensor>>("hx")?, call.get::<Vec<Tensor>>("params")?);
    let (layers, directions) = (call.get::<i64>("num_layers")?, 1 + i64::from(call.get::<bool>("bidirectional")?));
    let is_random = call.get("train")? && call.get::<f64>("dropout")? != 0.0;
    ensure!(!is_random, "dropout in training mode is random: call model.eval() before the export");
    let per_sweep = parameters.len().checked_div((layers * directions).max(0) as usize).unwrap_or(0);
    ensure!(per_sweep > 0 && !initial.is_empty(), "the parameters and the state do not fit {layers} layers");

    let mut last_states = vec![Vec::new(); initial.len()];
    for layer in 0..layers {
        let mut outputs = Vec::new();
        for direction in 0..directions {
            let number = layer * directions + direction;
            let oriented = |x: Tensor<'e>| if direction == 1 { x.flip(0) } else { Ok(x) };
            // Half floats are rounded once for each layer. At every step, their errors would build up in the state.
            let state = initial.iter().map(|all| Ok(all.at(0, number)?.widen())).collect::<Result<_>>()?;
            let own = &parameters[number as usize * per_sweep..][..per_sweep];
            let own: Vec<_> = own.iter().map(|parameter| parameter.widen()).collect();
            let results = sweep(call, oriented(sequence)?.widen(), state, &own, is_real.map(oriented).transpose()?)?;
            let results: Vec<_> = results.into_iter().map(|result| result.cast(sequence.element())).collect();
            outputs.push(oriented(results[0])?);
            last_states.iter_mut().zip(&results[1..]).for_each(|(all, &last)| all.push(last));
        }
        sequence = call.emit.concat(&outputs, 2)?;
    }
    let stacked = last_states.iter().map(|all| call.emit.stack(all, 0));
    std::iter::once(Ok(sequence)).chain(stacked).collect()
}
