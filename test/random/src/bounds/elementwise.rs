//! Radii after elementwise ops.

use dynopt_dialects::{Element, Kind, MapFn, Result};

use super::{ANY_ZERO, Applied, Bounded, Format, UNKNOWN, numbers};

/// The error allowed to a function that is not correctly rounded, in units of epsilon.
const FUNCTION_ERROR: f64 = 8.0;

pub(super) fn radii(op: &Applied<'_>) -> Result<Vec<f64>> {
    let positions = 0..op.value.count();
    let (first, last) = (&op.data[0], &op.data[op.data.len() - 1]);
    if *op.kind == Kind::Map(MapFn::Select) {
        let chosen = |at| if first.value.bits_at(at) == 1 { &op.data[1] } else { last };
        return Ok(positions.map(|at| first.radii[at] + chosen(at).radii[at]).collect());
    }
    if !first.value.element().is_float() {
        return Ok(positions.map(|at| first.radii[at] + last.radii[at]).collect());
    }
    let needs_corners = !op.data.iter().all(Bounded::is_exact) && !matches!(op.kind, Kind::Bitcast(_));
    let corners = if needs_corners { corners(op)? } else { Vec::new() };
    let radius = |at: usize| {
        let operand = |operand: &Bounded| (operand.value.f64_at(at), operand.radii[at]);
        let point = Point { a: operand(first), b: operand(last), value: op.value.f64_at(at) };
        let corners: Vec<_> = corners.iter().map(|corner| corner[at]).collect();
        point.radius(op.kind, op.value.element(), &corners)
    };
    Ok(positions.map(radius).collect())
}

/// The op in f64 at each combination of its operands' least and greatest values.
fn corners(op: &Applied<'_>) -> Result<Vec<Vec<f64>>> {
    let corner = |choice: usize| {
        let end = |(number, operand): (usize, &Bounded)| {
            let sign = if (choice >> number) & 1 == 0 { -1.0 } else { 1.0 };
            operand.mapped(|value, radius| if radius == 0.0 { value } else { value + sign * radius })
        };
        let ends: Vec<_> = op.data.iter().enumerate().map(end).collect();
        match op.kind {
            Kind::Cast(element) if element.is_float() => Ok(numbers(&ends[0])),
            _ => op.with(ends),
        }
    };
    (0..1 << op.data.len()).map(corner).collect()
}

/// One element of an op on floats. Each operand is a value and its radius; a unary op has its one operand twice.
struct Point {
    a: (f64, f64),
    b: (f64, f64),
    value: f64,
}

impl Point {
    fn radius(&self, kind: &Kind, element: Element, corners: &[f64]) -> f64 {
        let Self { a: (a, a_radius), b: (b, b_radius), value } = *self;
        let spread = a_radius.max(b_radius);
        if spread == 0.0 {
            return self.own_error(kind, element);
        }
        if spread == UNKNOWN || !self.is_bounded_by_corners(kind) {
            return UNKNOWN;
        }
        let corners_agree = corners.iter().all(|&corner| corner == value);
        if !element.is_float() {
            return if corners_agree { 0.0 } else { UNKNOWN };
        }
        if !value.is_finite() {
            let is_sure = if value.is_nan() { a.is_nan() || b.is_nan() } else { corners_agree };
            return if is_sure { self.own_error(kind, element) } else { UNKNOWN };
        }
        let distance = |corner: &f64| if corner.is_nan() { UNKNOWN } else { (corner - value).abs() };
        let deviation = match kind {
            Kind::Map(MapFn::Sin | MapFn::Cos) => spread,
            _ => corners.iter().map(distance).fold(0.0, f64::max),
        };
        let own_error = Point { value: value.abs() + deviation, ..*self }.own_error(kind, element);
        Format::of(element).rounded(value, deviation + own_error)
    }

    /// Whether the op is furthest from its value at one of the corners, or, for sine and cosine, has slope 1 at most.
    fn is_bounded_by_corners(&self, kind: &Kind) -> bool {
        use MapFn::{Atan2, Div, Eq, Lgamma, Ne, Nextafter, Pow, Rem, Tan};
        let Self { a: (a, a_radius), b: (b, b_radius), .. } = *self;
        let avoids = |number: f64, radius: f64| radius == 0.0 || number.abs() > radius;
        match kind {
            Kind::Map(Div) => avoids(b, b_radius),
            Kind::Map(Eq | Ne) => avoids(a - b, a_radius + b_radius),
            Kind::Map(Tan | Lgamma | Rem | Pow | Atan2 | Nextafter) | Kind::Bitcast(_) => false,
            Kind::Cast(Element::Bool) => avoids(a, a_radius),
            // Narrow integers wrap.
            Kind::Cast(element) => element.is_float() || a_radius < 0.5,
            _ => true,
        }
    }

    /// The radius when the operands are exact.
    fn own_error(&self, kind: &Kind, element: Element) -> f64 {
        use MapFn::{
            Abs, Add, Ceil, Copysign, Div, Floor, Max, Min, Mul, Neg, Nextafter, Rem, Round, Sqrt, Sub, Trunc,
        };
        let Self { a: (a, _), b: (b, _), value } = *self;
        match kind {
            // The bits of a NaN are not defined.
            Kind::Bitcast(_) if a.is_nan() || value.is_nan() => UNKNOWN,
            Kind::Map(Copysign) if b.is_nan() => UNKNOWN,
            Kind::Map(Max | Min) if a == 0.0 && b == 0.0 && a.to_bits() != b.to_bits() => ANY_ZERO,
            Kind::Map(Abs | Neg | Add | Sub | Mul | Div | Rem | Sqrt | Max | Min | Copysign | Nextafter) => 0.0,
            Kind::Map(Floor | Ceil | Trunc | Round) => 0.0,
            Kind::Map(_) if element.is_float() && value.is_finite() => {
                let Format { epsilon, least_normal, .. } = Format::computing(element);
                Format::of(element).rounded(value, FUNCTION_ERROR * epsilon * (value.abs() + least_normal))
            }
            _ => 0.0,
        }
    }
}
