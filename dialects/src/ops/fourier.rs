//! The discrete Fourier transform.

use std::f64::consts::TAU;

use super::FourierOp;
use super::definition::prelude::*;
use crate::reference::matrix_sizes;

named_operands!(FourierOperands { real; optional imaginary });

/// The steps for each element of a transform of ordinary length.
const STEPS: i64 = 16;

impl Stored for FourierOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { rows: op.has("rows") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.flag("rows", self.rows);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for FourierOp {
    fn flags() -> Flags {
        Flags { role: Role::Anchor { has_epilogue: true }, operands: 1..=2, rereads: false }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let element = common_element(operands)?;
        ensure!(element.is_float(), "does not work on {element}");
        let axes = if self.rows { "m n^" } else { "m^ n" };
        Ok(Rule::new(element, format!("{} -> * 2 {axes}", vec![format!("* {axes}"); operands.len()].join(", "))))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let FourierOperands { real, imaginary } = FourierOperands::of(operands);
        let [height, width] = matrix_sizes(real);
        // The number of transforms and their length, each with its step in memory.
        let [(count, apart), (length, step)] =
            if self.rows { [(height, width), (width, 1)] } else { [(width, 1), (height, width)] };
        let number = |at: usize| [real.f64_at(at), imaginary.map_or(0.0, |part| part.f64_at(at))];
        result.fill(|output| {
            for start in (0..real.count()).step_by(height * width) {
                let signal =
                    |own: usize| (0..length).map(|at| number(start + own * apart + at * step)).collect::<Vec<_>>();
                let spectra: Vec<_> = (0..count).map(|own| transform(&signal(own))).collect();
                for (part, at) in (0..2).flat_map(|part| (0..height * width).map(move |at| (part, at))) {
                    output.push(Number::Float(spectra[at / apart % count][at / step % length][part]));
                }
            }
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::Elements([&result.shape[..], &[STEPS.into()]].concat())
    }
}

/// Deals the numbers into as many hands as the least factor of their count, and joins the transforms of those.
fn transform(signal: &[[f64; 2]]) -> Vec<[f64; 2]> {
    let length = signal.len();
    let Some(hands) = (2..=length).find(|&factor| length.is_multiple_of(factor)) else { return signal.to_vec() };
    let hand = |first: usize| signal[first..].iter().copied().step_by(hands).collect::<Vec<_>>();
    let spectra: Vec<_> = (0..hands).map(|first| transform(&hand(first))).collect();
    let bin = |bin: usize| {
        (1..hands).fold(spectra[0][bin % spectra[0].len()], |sum, first| {
            let [real, imaginary] = spectra[first][bin % spectra[0].len()];
            let (sine, cosine) = (-TAU * (first * bin % length) as f64 / length as f64).sin_cos();
            [sum[0] + real * cosine - imaginary * sine, sum[1] + real * sine + imaginary * cosine]
        })
    };
    (0..length).map(bin).collect()
}
