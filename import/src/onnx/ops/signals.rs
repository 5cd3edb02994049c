//! Fourier transforms, and the windows and filters that go with them. A complex number is a last axis of size 2.

use super::prelude::*;
use crate::layers::fourier::{Complex, Direction};
use crate::layers::signals::{cosines, window};

pub const OPS: &[Entry] = &[
    op("HannWindow", |node| cosine_window(node, &[0.5, -0.5])),
    op("HammingWindow", |node| {
        let alpha = if node.version < 29 { 25.0 / 46.0 } else { 0.54 };
        cosine_window(node, &[node.or("alpha", alpha)?, -node.or("beta", 1.0 - alpha)?])
    }),
    op("BlackmanWindow", |node| cosine_window(node, &[0.42, -0.5, 0.08])),
    op("DFT", dft),
    op("STFT", stft),
    op("MelWeightMatrix", mel_weights),
];

fn cosine_window<'e>(node: &Node<'e>, weights: &[f64]) -> Result<Tensor<'e>> {
    let length = node.known.size(node.input()?)?;
    let values = window(node.emit, &length, node.or("periodic", true)?, |phase| cosines(phase, weights))?;
    Ok(values.cast(node.element("output_datatype", Element::F32)?))
}

fn complex(x: Tensor<'_>) -> Result<Complex<'_>> {
    let last = x.axis(-1)?;
    match x.size(last).as_int() {
        Some(1) => Ok(Complex::real(x.widen().squeeze(last)?)),
        Some(2) => Complex::of_pairs(x.widen()),
        _ => bail!("the last axis must have the fixed size 1 or 2"),
    }
}

fn dft<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (x, is_inverse, is_onesided) = (node.input()?, node.or("inverse", false)?, node.or("onesided", false)?);
    let (signal, length) = (complex(x)?, node.optional(1)?.map(|length| node.known.size(length)).transpose()?);
    let along = |axes: &[usize]| {
        let (axis, given) = (axes[0], x.size(axes[0]));
        ensure!(axis + 1 < x.rank(), "the last axis holds the parts of a number, and cannot be transformed");
        let length = length.clone().unwrap_or(if is_inverse && is_onesided { (given - 1) * 2 } else { given });
        match (is_inverse, is_onesided) {
            (false, false) => signal.transform(axis, &length, Direction::Forward)?.pairs(),
            (false, true) => signal.half_spectrum(axis, &length)?.pairs(),
            (true, false) => Ok(signal.transform(axis, &length, Direction::Backward)?.pairs()? / length),
            (true, true) => (signal.signal_of_half(axis, &length)? / length).unsqueeze(x.rank() - 1),
        }
    };
    let axes = match node.optional(2)? {
        Some(axis) => node.axes_in(axis.reshape(&[])?, x.rank())?,
        None => Axes::fixed(&[node.or("axis", if node.version < 20 { 1 } else { -2 })?], x.rank())?,
    };
    let has_no_points =
        |axis| length.is_none() && node.emit.holds(&x.size(axis).at_most(i64::from(is_inverse && is_onesided)));
    Ok(axes.apply(|axis| axis + 1 < x.rank() && !has_no_points(axis), along)?.cast(x.element()))
}

fn stft<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (x, weights) = (node.input()?, node.optional(2)?);
    let signal = complex(if x.rank() == 2 { x.unsqueeze(2)? } else { x })?;
    let length = match node.optional(3)? {
        Some(length) => node.known.size(length)?,
        None => weights.map_or(x.size(1), Tensor::count),
    };
    let step = node.known.size(node.tensor(1)?)?;
    let frames = signal.try_map(|part| crate::layers::signals::frames(part, &length, &step, weights))?;
    let spectra = match node.or("onesided", true)? {
        true => frames.half_spectrum(2, &length)?,
        false => frames.transform(2, &length, Direction::Forward)?,
    };
    Ok(spectra.pairs()?.cast(x.element()))
}

/// Triangular filters between whole bins, evenly spaced on the mel scale.
fn mel_weights<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (emit, [bands, length, rate, low, high]) = (node.emit, node.tensors()?);
    let (bands, length) = (node.known.size(bands)?, node.known.size(length)?);
    let [low, high] = [low, high].map(|hertz| (hertz.cast(Element::F64) / 700).log1p());
    let mels = emit.iota(&bands + 2)?.cast(Element::F64) * (high - low) / (&bands + 2) + low;
    let edges = (mels.map(MapFn::Expm1) * 700 * (&length + 1) / rate.cast(Element::F64)).floor();
    let (left, centre, right) = (edges.narrow(0, 0, &bands)?, edges.narrow(0, 1, &bands)?, edges.narrow(0, 2, &bands)?);
    let bins = emit.iota(length.floor_div(2) + 1)?.cast(Element::F64).unsqueeze(1)?;
    let slopes = bins.lt(centre).select((bins - left) / (centre - left), (right - bins) / (right - centre));
    Ok(bins.eq(centre).select(1, slopes.maximum(0)).cast(node.element("output_datatype", Element::F32)?))
}
