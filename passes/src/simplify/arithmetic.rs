//! Algebraic identities that hold for every operand.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Array, Combiner, Element, Kind, MapFn};

use super::{Replacement, Simplifier};
use crate::patterns::{operands_of, uniform};

impl<'c> Simplifier<'_, 'c> {
    pub(super) fn use_identities(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        match (kind, operands) {
            (Kind::Size(size), _) => {
                size.as_int().map(|size| self.0.constant(Array::from_i64(Element::I64, size))).transpose()
            }
            (Kind::Cast(element) | Kind::Bitcast(element), &[input]) if input.element() == *element => Ok(Some(input)),
            (Kind::Cast(_), &[input]) => match input.definition() {
                Some((Kind::Cast(between), source)) if holds_every(between, source[0].element()) => {
                    self.build(kind.clone(), &source).map(Some)
                }
                _ => Ok(None),
            },
            (Kind::Map(MapFn::Not), &[input]) => Ok(operands_of(MapFn::Not, input).map(|[source]| source)),
            (Kind::Map(MapFn::Select), &[condition, chosen, other]) => self.shorten_select(condition, chosen, other),
            (Kind::Map(function), &[a, b]) => Ok(deciding_operand(*function, a, b)),
            _ => Ok(None),
        }
    }

    fn shorten_select(&mut self, condition: Value<'c>, chosen: Value<'c>, other: Value<'c>) -> Replacement<'c> {
        let is_false =
            |value: Value<'c>| value.element() == Element::Bool && uniform(value).is_some_and(|b| b.i64_at(0) == 0);
        match uniform(condition) {
            Some(holds) => Ok(Some(if holds.i64_at(0) != 0 { chosen } else { other })),
            None if chosen == other => Ok(Some(chosen)),
            None if is_false(other) => self.map(MapFn::And, &[condition, chosen]).map(Some),
            None => Ok(None),
        }
    }
}

/// Whether a cast from `narrow` to `wide` keeps every value, and its family unless it is a bool.
fn holds_every(wide: Element, narrow: Element) -> bool {
    let keeps_sign = narrow.is_unsigned() || !wide.is_unsigned();
    narrow == Element::Bool || (wide.is_float() == narrow.is_float() && keeps_sign && wide.bytes() > narrow.bytes())
}

/// The operand that a binary op is sure to give.
fn deciding_operand<'c>(function: MapFn, a: Value<'c>, b: Value<'c>) -> Option<Value<'c>> {
    let element = a.element();
    let number = |value| Some(Array::from_f64(element, value));
    let identity = |combiner: Combiner| Some(combiner.identity(element));
    let (neutral, absorbing) = match function {
        MapFn::And | MapFn::Or | MapFn::Max | MapFn::Min if a == b => return Some(a),
        MapFn::Sub => return (uniform(b) == number(0.0)).then_some(a),
        // Adding 0.0 would turn -0.0 into 0.0.
        MapFn::Add => (number(-0.0), None),
        MapFn::Mul => (number(1.0), number(0.0).filter(|_| !element.is_float())),
        MapFn::And => (identity(Combiner::And), identity(Combiner::Or)),
        MapFn::Or => (identity(Combiner::Or), identity(Combiner::And)),
        MapFn::Max => (identity(Combiner::Max), None),
        MapFn::Min => (identity(Combiner::Min), None),
        _ => return None,
    };
    [(a, b), (b, a)].into_iter().find_map(|(constant, other)| {
        let scalar = Some(uniform(constant)?);
        (scalar == neutral).then_some(other).or((scalar == absorbing).then_some(constant))
    })
}
