//! Random contents for tensors.

use dynopt_dialects::{Array, Element};
use fastrand::Rng;

/// The values that a tensor may hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contents {
    /// Floats between -2 and 2, and small integers.
    Tame,
    /// Also zeros, ties, limits, infinities and NaN.
    Wild,
    /// Zeros and ones. A row has its zeros on the right, on the left, anywhere, everywhere or nowhere.
    Mask,
}

pub fn random_array(rng: &mut Rng, element: Element, shape: Vec<usize>, contents: Contents) -> Array {
    if contents == Contents::Mask {
        return random_mask(rng, element, shape);
    }
    let mut bytes = Vec::new();
    for _ in 0..shape.iter().product() {
        let is_special = contents == Contents::Wild && rng.u8(..6) == 0;
        bytes.extend(if is_special { special_scalar(rng, element) } else { tame_scalar(rng, element) }.bytes());
    }
    Array::new(element, shape, bytes)
}

fn random_mask(rng: &mut Rng, element: Element, shape: Vec<usize>) -> Array {
    let (length, mut bytes) = (shape[shape.len() - 1], Vec::new());
    for _ in 0..shape[..shape.len() - 1].iter().product() {
        let (pattern, edge) = (rng.u8(..8), rng.usize(..=length));
        for position in 0..length {
            let is_real = [position < edge, position >= edge, rng.bool(), pattern == 7][usize::from(pattern / 2)];
            bytes.extend(Array::from_f64(element, u8::from(is_real).into()).bytes());
        }
    }
    Array::new(element, shape, bytes)
}

fn tame_scalar(rng: &mut Rng, element: Element) -> Array {
    match element {
        Element::Bool => Array::from_i64(element, rng.i64(0..=1)),
        _ if element.is_float() => Array::from_f64(element, 4.0 * rng.f64() - 2.0),
        _ => Array::from_i64(element, rng.i64(-9..=9)),
    }
}

/// A value at which ops and rewrites have their special cases.
pub fn special_scalar(rng: &mut Rng, element: Element) -> Array {
    const FLOATS: [f64; 16] = [
        0.0,
        -0.0,
        1.0,
        -1.0,
        0.5,
        -1.5,
        2.5,
        2.0,
        300.0,
        -7e4,
        3e9,
        -1e19,
        1e-40,
        f64::INFINITY,
        f64::NEG_INFINITY,
        f64::NAN,
    ];
    if element.is_float() {
        return Array::from_f64(element, FLOATS[rng.usize(..FLOATS.len())]);
    }
    let bits = 8 * element.bytes() as i64;
    let integers = [0, 1, -1, bits - 1, bits, i64::MIN >> (64 - bits), i64::MAX >> (64 - bits), rng.i64(..)];
    Array::from_i64(element, integers[rng.usize(..integers.len())])
}
