//! Radii after Fourier transforms and factorisations.

use super::{Applied, Bounded, Format, UNKNOWN, numbers};

const SPARE_ROUNDINGS: usize = 16;

fn last_two(shape: &[usize]) -> [usize; 2] {
    *shape.last_chunk().expect("the op works on matrices")
}

/// Each result is a sum over a column or a row, with weights no larger than 1.
pub(super) fn fourier_radii(op: &Applied<'_>, is_of_rows: bool) -> Vec<f64> {
    let ([height, width], element) = (last_two(op.value.shape()), op.value.element());
    let Format { epsilon, least_normal, .. } = Format::computing(element);
    let (length, step) = if is_of_rows { (width, 1) } else { (height, width) };
    let radius = |position: usize| {
        let own = position / (2 * height * width) * height * width + position % (height * width);
        let first = own - own / step % length * step;
        let terms = op.data.iter().flat_map(|part| (0..length).map(move |at| (part, first + at * step)));
        let (size, spread) = terms.fold((0.0, 0.0), |(size, spread), (part, at)| {
            (size + part.value.f64_at(at).abs(), spread + part.radii[at])
        });
        let rounding = (length + SPARE_ROUNDINGS) as f64 * epsilon * (size + spread + least_normal);
        let cannot_overflow = size + spread < Format::of(element).greatest / 4.0;
        if cannot_overflow {
            Format::of(element).rounded(op.value.f64_at(position), spread + rounding)
        } else {
            UNKNOWN
        }
    };
    (0..op.value.count()).map(radius).collect()
}

/// Only for matrices in which one number of each row outweighs the rest, as those of the generator. Errors do not grow in those.
pub(super) fn factorisation_radii(op: &Applied<'_>, sweeps: i64) -> Vec<f64> {
    if !op.data.iter().all(Bounded::is_exact) {
        return vec![UNKNOWN; op.value.count()];
    }
    let ([height, _], largest) = (
        last_two(op.value.shape()),
        numbers(op.value).into_iter().fold(1.0, |most: f64, number| most.max(number.abs())),
    );
    vec![(height + SPARE_ROUNDINGS) as f64 * sweeps as f64 * f64::EPSILON * largest; op.value.count()]
}
