//! What recurrent layers share. A sequence has time as its first axis.

use super::prelude::*;

pub fn gates<const N: usize>(all: Tensor<'_>) -> Result<[Tensor<'_>; N]> {
    let axis = all.axis(-1)?;
    let (width, mut gates) = (all.size(axis).floor_div(N as i64), [all; N]);
    for (number, gate) in gates.iter_mut().enumerate() {
        *gate = all.narrow(axis, &width * number as i64, &width)?;
    }
    Ok(gates)
}

/// The output at every time, then the last state. `step` gets a time and the state, and gives the next state, whose
/// first tensor is the output.
pub fn unroll<'e>(
    length: &Expr,
    state: Vec<Tensor<'e>>,
    step: impl FnOnce(Tensor<'e>, &[Tensor<'e>]) -> Result<Vec<Tensor<'e>>>,
) -> Result<Vec<Tensor<'e>>> {
    let outputs = state[0].expand(&[vec![length.clone()], state[0].shape()].concat())?;
    outputs.emit.repeat(length, &[vec![outputs], state].concat(), |time, carried| {
        let next = step(time, &carried[1..])?;
        Ok([vec![carried[0].scatter(&[time], next[0], None, false)?], next].concat())
    })
}
