//! Integer tensors that are linear in the position of an element, such as `iota` and sums of it.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Element, Kind, MapFn};
use dynopt_shapes::{Expr, Facts};

use super::{is_unit, permuted, stretched_axes, uniform};

/// How many ops are looked at for one value.
const MOST_OPS: usize = 32;

/// The element at a position is `offset` plus each coordinate times its axis's step.
#[derive(Clone, Debug)]
pub(crate) struct Linear {
    pub steps: Vec<i64>,
    pub offset: Expr,
}

impl Linear {
    /// The form of an i64 tensor. A bool tensor is true exactly where its form is not negative.
    pub fn of(value: Value<'_>, facts: &Facts) -> Option<Self> {
        Reader { facts, ops_left: MOST_OPS }.read(value)
    }

    pub fn minus(&self, other: &Self) -> Self {
        let steps = self.steps.iter().zip(&other.steps).map(|(a, b)| a - b).collect();
        Self { steps, offset: &self.offset - &other.offset }
    }

    /// The least and the greatest element of a tensor that is not empty.
    pub fn bounds(&self, shape: &[Expr]) -> (Expr, Expr) {
        let reach = |limit: fn(i64, i64) -> i64| {
            let spans = self.steps.iter().zip(shape).map(|(&step, size)| (size - 1) * limit(step, 0));
            spans.fold(self.offset.clone(), |sum, span| sum + span)
        };
        (reach(i64::min), reach(i64::max))
    }

    fn negated(&self) -> Self {
        Self { steps: self.steps.iter().map(|step| -step).collect(), offset: -&self.offset }
    }

    fn less_one(self) -> Self {
        Self { offset: self.offset - 1, ..self }
    }

    /// A sum of such terms cannot wrap.
    fn is_small(&self, facts: &Facts) -> bool {
        let range = facts.range(&self.offset);
        [range.min, range.max].iter().all(|bound| bound.is_some_and(|bound| i32::try_from(bound).is_ok()))
    }
}

struct Reader<'f> {
    facts: &'f Facts,
    ops_left: usize,
}

impl Reader<'_> {
    fn read(&mut self, value: Value<'_>) -> Option<Linear> {
        self.ops_left = self.ops_left.checked_sub(1)?;
        let ty = value.ty();
        let flat = |offset| Some(Linear { steps: vec![0; ty.shape.len()], offset });
        let (kind, operands) = value.definition().filter(|_| matches!(ty.element, Element::I64 | Element::Bool))?;
        match (&kind, &operands[..]) {
            (Kind::Constant { .. }, _) if ty.element == Element::I64 => flat(Expr::int(uniform(value)?.i64_at(0))),
            (Kind::Size(size), _) => flat(size.clone()),
            (Kind::Iota(_), _) => Some(Linear { steps: vec![1], offset: Expr::int(0) }),
            (Kind::Map(MapFn::Not), &[input]) if ty.element == Element::Bool => {
                Some(self.read(input)?.negated().less_one())
            }
            (Kind::Map(function), &[a, b]) if a.element() == Element::I64 => {
                let (a, b) = (self.read(a)?, self.read(b)?);
                match function {
                    MapFn::Add if a.is_small(self.facts) && b.is_small(self.facts) => Some(a.minus(&b.negated())),
                    MapFn::Sub if a.is_small(self.facts) && b.is_small(self.facts) => Some(a.minus(&b)),
                    MapFn::Ge => Some(a.minus(&b)),
                    MapFn::Gt => Some(a.minus(&b).less_one()),
                    MapFn::Le => Some(b.minus(&a)),
                    MapFn::Lt => Some(b.minus(&a).less_one()),
                    _ => None,
                }
            }
            (_, &[input]) if kind.is_view() => {
                let form = self.read(input)?;
                Some(Linear { steps: self.steps_after(&kind, &form.steps, &input.shape())?, ..form })
            }
            _ => None,
        }
    }

    fn steps_after(&self, view: &Kind, steps: &[i64], from: &[Expr]) -> Option<Vec<i64>> {
        match view {
            Kind::Transpose(order) => Some(permuted(steps, order)),
            Kind::Broadcast(to) => {
                let stretched = stretched_axes(from, to, self.facts)?;
                let added = to.len() - from.len();
                Some((0..to.len()).map(|axis| if stretched[axis] { 0 } else { steps[axis - added] }).collect())
            }
            // Only a reshape that adds or drops axes of size 1.
            Kind::Reshape(to) => {
                let mut kept = from.iter().zip(steps).filter(|(size, _)| !is_unit(size));
                let step_of = |size| match is_unit(size) {
                    true => Some(0),
                    false => kept.next().filter(|(old, _)| *old == size).map(|(_, &step)| step),
                };
                let steps = to.iter().map(step_of).collect::<Option<_>>()?;
                kept.next().is_none().then_some(steps)
            }
            _ => None,
        }
    }
}
