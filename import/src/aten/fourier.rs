//! Fourier transforms.

use super::complex::{finished, first};
use super::prelude::*;
use crate::layers::fourier::{Complex, Direction};
use crate::layers::margins::{extend, reflected};
use crate::layers::signals::frames;

pub const OPS: &[Entry] = &[
    op("fft_fft fft_fft2 fft_fftn", |call| named(call, Sides::Both, Direction::Forward)),
    op("fft_ifft fft_ifft2 fft_ifftn", |call| named(call, Sides::Both, Direction::Backward)),
    op("fft_rfft fft_rfft2 fft_rfftn", |call| named(call, Sides::ToHalf, Direction::Forward)),
    op("fft_ihfft fft_ihfft2 fft_ihfftn", |call| named(call, Sides::ToHalf, Direction::Backward)),
    op("fft_hfft fft_hfft2 fft_hfftn", |call| named(call, Sides::FromHalf, Direction::Forward)),
    op("fft_irfft fft_irfft2 fft_irfftn", |call| named(call, Sides::FromHalf, Direction::Backward)),
    op("_fft_c2c", |call| {
        primitive(call, Sides::Both, if call.get("forward")? { Direction::Forward } else { Direction::Backward })
    }),
    op("_fft_r2c", |call| {
        primitive(call, if call.get("onesided")? { Sides::ToHalf } else { Sides::Both }, Direction::Forward)
    }),
    op("_fft_c2r", |call| primitive(call, Sides::FromHalf, Direction::Backward)),
    op("stft stft.center", short_time),
    op("istft", inverse_short_time),
];

/// Along the last of the transformed axes, half of a real signal's spectrum says all.
#[derive(Clone, Copy, PartialEq)]
enum Sides {
    Both,
    ToHalf,
    FromHalf,
}

/// Transforms each axis at its length, and divides by the number of points to this power.
fn transform<'e>(
    z: Complex<'e>,
    axes: &[(usize, Expr)],
    sides: Sides,
    direction: Direction,
    power: f64,
) -> Result<Complex<'e>> {
    let Some(((last, length), others)) = axes.split_last() else { return Ok(z) };
    let along_others =
        |z: Complex<'e>| others.iter().try_fold(z, |z, (axis, length)| z.transform(*axis, length, direction));
    // Turning the direction round is the same as conjugating before and after.
    let turned_if = |z: Complex<'e>, other| if direction == other { z.conjugate() } else { z };
    let result = match sides {
        Sides::Both => along_others(z.transform(*last, length, direction)?)?,
        Sides::ToHalf => along_others(turned_if(z.half_spectrum(*last, length)?, Direction::Backward))?,
        Sides::FromHalf => {
            Complex::real(turned_if(along_others(z)?, Direction::Forward).signal_of_half(*last, length)?)
        }
    };
    if power == 0.0 {
        return Ok(result);
    }
    let points = z.real.emit.tensor(Expr::product(axes.iter().map(|(_, length)| length)), Element::F64);
    result.try_map(|part| Ok(part / if power == 1.0 { points } else { points.sqrt() }.cast(part.element())))
}

/// The ops of `torch.fft`.
fn named<'e>(call: &Call<'e>, sides: Sides, direction: Direction) -> Result<Tensor<'e>> {
    let (z, lengths) = (first(call)?, call.optional::<Vec<Expr>>(if call.has("n") { "n" } else { "s" })?);
    let count = match call.name().chars().last() {
        Some('2') => 2,
        Some('n') => lengths.as_ref().map_or(z.real.rank(), Vec::len),
        _ => 1,
    };
    let dims = call.or::<Vec<i64>>("dim", (-(count as i64)..0).collect())?;
    let axis = |(position, &dim): (usize, &i64)| {
        let axis = z.real.axis(dim)?;
        let is_half = sides == Sides::FromHalf && position + 1 == dims.len();
        let given = lengths.as_ref().and_then(|all| all.get(position)).filter(|length| length.as_int() != Some(-1));
        Ok((axis, given.cloned().unwrap_or(if is_half { (z.real.size(axis) - 1) * 2 } else { z.real.size(axis) })))
    };
    let power = match (call.or("norm", "backward")?, direction) {
        ("ortho", _) => 0.5,
        ("forward", Direction::Forward) | ("backward", Direction::Backward) => 1.0,
        _ => 0.0,
    };
    finished(
        call,
        transform(z, &dims.iter().enumerate().map(axis).collect::<Result<Vec<_>>>()?, sides, direction, power)?,
    )
}

/// The ops that those decompose into.
fn primitive<'e>(call: &Call<'e>, sides: Sides, direction: Direction) -> Result<Tensor<'e>> {
    let (z, mut axes) = (first(call)?, Vec::new());
    for dim in call.get::<Vec<i64>>("dim")? {
        axes.push(z.real.axis(dim).map(|axis| (axis, z.real.size(axis)))?);
    }
    if let (Some(last), Some(length)) = (axes.last_mut(), call.optional("last_dim_size")?) {
        last.1 = length;
    }
    finished(call, transform(z, &axes, sides, direction, call.get::<f64>("normalization")? / 2.0)?)
}

/// The length of a frame, the step between frames, and the window, which is centred in the frame.
fn framing<'e>(call: &Call<'e>, element: Element) -> Result<(Expr, Expr, Tensor<'e>)> {
    ensure!(!call.is_complex("window"), "a complex window is not supported");
    let length = call.get::<Expr>("n_fft")?;
    let window = match call.optional::<Tensor>("window")? {
        Some(window) => window.cast(element),
        None => call.emit.full(&[call.or("win_length", length.clone())?], 1, element)?,
    };
    let spare = &length - window.count();
    Ok((
        length.clone(),
        call.or("hop_length", length.floor_div(4))?,
        window.pad(0, spare.floor_div(2), spare.ceil_div(2), 0)?,
    ))
}

fn short_time<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    ensure!(!call.or("align_to_window", false)?, "align_to_window is not supported");
    let mut signal = first(call)?;
    let (last, (length, step, window)) = (signal.real.axis(-1)?, framing(call, signal.real.element())?);
    if call.target().ends_with("center") && call.or("center", true)? {
        let half = length.floor_div(2);
        signal = signal.try_map(|x| match call.or("pad_mode", "reflect")? {
            "reflect" => extend(x, last, [half.clone(), half.clone()], reflected),
            "constant" => x.pad(last, &half, &half, 0),
            other => bail!("the padding mode {other} is not supported"),
        })?;
    }
    let sides = if call.or("onesided", !call.is_complex("self"))? { Sides::ToHalf } else { Sides::Both };
    let power = if call.or("normalized", false)? { 0.5 } else { 0.0 };
    let framed = signal.try_map(|x| frames(x, &length, &step, Some(window)))?;
    let spectra = transform(framed, &[(last + 1, length)], sides, Direction::Forward, power)?;
    // A result that is not asked for as complex is pairs too.
    Ok(spectra.try_map(Tensor::transpose_matrices)?.pairs()?.cast(call.result_element(0)?))
}

fn inverse_short_time<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    ensure!(!call.or("return_complex", false)?, "a complex result is not supported");
    let (emit, spectra) = (call.emit, first(call)?.try_map(Tensor::transpose_matrices)?);
    let (axis, (length, step, window)) = (spectra.real.axis(-2)?, framing(call, spectra.real.element())?);
    let power = if call.or("normalized", false)? { 0.5 } else { 1.0 };
    // The bins past the middle mirror the others, whether they are given or not.
    let pieces = transform(spectra, &[(axis + 1, length.clone())], Sides::FromHalf, Direction::Backward, power)?.real;
    let (count, total) = (pieces.size(axis), (pieces.size(axis) - 1) * &step + &length);
    let places = (emit.iota(&count)?.unsqueeze(1)? * &step + emit.iota(&length)?).flatten()?;
    let overlapped = |x: Tensor<'e>| {
        let first = x.axis(-2)?;
        let zeros = emit.full(&[std::slice::from_ref(&total), &x.shape()[..first]].concat(), 0, x.element())?;
        let updates = x.merge_axes(first..first + 2)?.move_axis(first, 0)?;
        zeros.scatter(&[places], updates, Some(Combiner::Add), false)?.move_axis(0, first)
    };
    let signal = overlapped(pieces * window)? / overlapped((window * window).expand(&[count, length.clone()])?)?;
    let margin = if call.or("center", true)? { length.floor_div(2) } else { Expr::int(0) };
    let wanted = call.or("length", &total - &margin * 2)?;
    Ok(signal.pad(axis, -&margin, wanted + margin - total, 0)?.cast(call.result_element(0)?))
}
