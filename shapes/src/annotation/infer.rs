//! Finds an op's output shapes from its annotation and its input shapes.

use std::collections::BTreeMap;
use std::ops::Range;

use thiserror::Error;

use super::{Annotation, Atom, AtomKind, Axis, Operand, STAR};
use crate::{Claim, Expr, Facts, Truth};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inference {
    /// The outer `None` is an operand written `?`; the inner one a size known only once the op has run.
    pub outputs: Vec<Option<Vec<Option<Expr>>>>,
    /// What the op needs that is neither proved nor refuted, in the order in which to check it.
    pub conditions: Vec<Claim>,
}

/// The inputs do not fit the annotation.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("{message}")]
pub struct AnnotationError {
    /// The bytes at fault, in the text that the annotation was parsed from.
    pub span: Range<usize>,
    pub message: String,
}

fn error(span: &Range<usize>, message: String) -> AnnotationError {
    AnnotationError { span: span.clone(), message }
}

impl Annotation {
    /// An input is `None` if it is not a tensor, which only a `?` operand accepts.
    pub fn infer(
        &self,
        inputs: &[Option<Vec<Expr>>],
        kwargs: &BTreeMap<String, Expr>,
        facts: &Facts,
    ) -> Result<Inference, AnnotationError> {
        self.bind(inputs, kwargs, facts).map(|(_, inference)| inference)
    }

    pub(super) fn bind<'a>(
        &'a self,
        inputs: &'a [Option<Vec<Expr>>],
        kwargs: &'a BTreeMap<String, Expr>,
        facts: &'a Facts,
    ) -> Result<(Binder<'a>, Inference), AnnotationError> {
        if inputs.len() != self.inputs.len() {
            let message = format!("`{self}` takes {}, but has {}", counted(self.inputs.len(), "input"), inputs.len());
            return Err(error(&self.span, message));
        }
        let mut binder = Binder { facts, kwargs, names: BTreeMap::new(), star: None, conditions: Vec::new() };
        let mut slots = Vec::new();
        for (index, (operand, shape)) in self.inputs.iter().zip(inputs).enumerate() {
            binder.align(index, operand, shape.as_deref(), &mut slots)?;
        }
        binder.bind_all(&slots)?;
        let outputs = self.outputs.iter().map(|operand| binder.output(operand)).collect::<Result<_, _>>()?;
        let inference = Inference { outputs, conditions: std::mem::take(&mut binder.conditions) };
        if inference.conditions.len() > 1 && inference.facts_if_fitting(facts).is_none() {
            let message = format!("the inputs need `{}`, which cannot hold", Claim::And(inference.conditions));
            return Err(error(&self.span, message));
        }
        Ok((binder, inference))
    }

    /// Uses the first alternative that is not refuted. If that has conditions, a later one with none is
    /// preferred, provided that it gives the same shapes wherever an earlier one fits.
    pub fn infer_first(
        alternatives: &[Annotation],
        inputs: &[Option<Vec<Expr>>],
        kwargs: &BTreeMap<String, Expr>,
        facts: &Facts,
    ) -> Result<Inference, AnnotationError> {
        let mut conditional: Vec<Inference> = Vec::new();
        let mut errors = Vec::new();
        for alternative in alternatives {
            match alternative.infer(inputs, kwargs, facts) {
                Ok(found) if !found.conditions.is_empty() => conditional.push(found),
                Ok(found) if conditional.iter().all(|earlier| earlier.agrees_with(&found, facts)) => {
                    return Ok(found);
                }
                Ok(_) => break,
                Err(error) => errors.push(error),
            }
        }
        conditional.into_iter().next().ok_or_else(|| match errors.as_slice() {
            [] => error(&(0..0), "there is no annotation".to_owned()),
            [only] => only.clone(),
            [first, .., last] => {
                let reasons: Vec<&str> = errors.iter().map(|error| error.message.as_str()).collect();
                error(&(first.span.start..last.span.end), format!("no annotation fits: {}", reasons.join("; ")))
            }
        })
    }
}

impl Inference {
    fn facts_if_fitting(&self, facts: &Facts) -> Option<Facts> {
        let mut fitting = facts.clone();
        fitting.assume(&Claim::And(self.conditions.clone())).ok().map(|()| fitting)
    }

    fn agrees_with(&self, other: &Inference, facts: &Facts) -> bool {
        self.facts_if_fitting(facts).is_none_or(|facts| {
            let simplified = |inference: &Inference| {
                let mut outputs = inference.outputs.clone();
                for size in outputs.iter_mut().flatten().flatten().flatten() {
                    *size = facts.simplify(size);
                }
                outputs
            };
            simplified(self) == simplified(other)
        })
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// One axis of one input, with the part of the annotation that describes it.
struct Slot<'a> {
    axis: &'a Axis,
    size: &'a Expr,
    input: usize,
    position: usize,
}

impl<'a> Slot<'a> {
    fn described(&self) -> String {
        format!("dim {} of input {} is {}", self.position, self.input, self.size)
    }

    fn plain_name(&self) -> Option<&'a str> {
        self.axis.atoms[0].name().filter(|_| self.axis.atoms.len() == 1)
    }
}

pub(super) struct Binder<'a> {
    facts: &'a Facts,
    kwargs: &'a BTreeMap<String, Expr>,
    names: BTreeMap<&'a str, Expr>,
    star: Option<&'a [Expr]>,
    conditions: Vec<Claim>,
}

impl<'a> Binder<'a> {
    fn require(
        &mut self,
        claim: Claim,
        span: &Range<usize>,
        complaint: impl FnOnce() -> String,
    ) -> Result<(), AnnotationError> {
        match self.facts.prove(&claim) {
            Truth::False => return Err(error(span, complaint())),
            Truth::Unknown if !self.conditions.contains(&claim) => self.conditions.push(claim),
            _ => {}
        }
        Ok(())
    }

    fn require_size(&mut self, slot: &Slot, expected: &Expr) -> Result<(), AnnotationError> {
        if slot.size == expected {
            return Ok(());
        }
        self.require(slot.size.equals(expected), &slot.axis.span, || match slot.axis.atoms.as_slice() {
            [Atom { kind: AtomKind::Number(_), .. }] => {
                format!("{}, but must be {expected}", slot.described())
            }
            _ => format!("{}, but `{}` is {expected}", slot.described(), slot.axis),
        })
    }

    /// Pairs the operand's axes with the input's sizes, and binds `*`.
    fn align(
        &mut self,
        input: usize,
        operand: &'a Operand,
        shape: Option<&'a [Expr]>,
        slots: &mut Vec<Slot<'a>>,
    ) -> Result<(), AnnotationError> {
        let Some(axes) = &operand.axes else { return Ok(()) };
        let fail = |message| Err(error(&operand.span, message));
        let Some(shape) = shape else {
            return fail(format!("input {input} is not a tensor, but `{operand}` needs one"));
        };
        if shape.is_empty() && operand.atoms().map(|atom| &atom.kind).eq([&AtomKind::Number(1)]) {
            return Ok(());
        }
        let has_star = axes.iter().any(Axis::is_star);
        let fixed = axes.len() - usize::from(has_star);
        if shape.len() < fixed || (shape.len() > fixed && !has_star) {
            let (rank, at_least) = (counted(shape.len(), "dim"), if has_star { "at least " } else { "" });
            return fail(format!("input {input} has {rank}, but `{operand}` needs {at_least}{fixed}"));
        }
        let mut position = 0;
        for axis in axes {
            let count = if axis.is_star() { shape.len() - fixed } else { 1 };
            let sizes = &shape[position..position + count];
            let covered = sizes.iter().zip(position..).map(|(size, position)| Slot { axis, size, input, position });
            position += count;
            if let Some(slot) = covered.clone().find(|slot| slot.size.as_int().is_some_and(|size| size < 0)) {
                return fail(format!("{}, but a size cannot be negative", slot.described()));
            }
            if !axis.is_star() {
                slots.extend(covered);
                continue;
            }
            let first = *self.star.get_or_insert(sizes);
            if first.len() != count {
                let (here, before) = (counted(count, "dim"), first.len());
                return Err(error(&axis.span, format!("`*` is {here} in input {input}, but {before} before it")));
            }
            covered.zip(first).try_for_each(|(slot, expected)| self.require_size(&slot, expected))?;
        }
        Ok(())
    }

    fn bind_all(&mut self, slots: &[Slot<'a>]) -> Result<(), AnnotationError> {
        let mut divided = Vec::new();
        for slot in slots {
            if let Some(name) = slot.plain_name() {
                self.names.entry(name).or_insert_with(|| slot.size.clone());
            } else if self.bind_bracket(slot, slots)? {
                divided.push((slot.input, slot.position));
            }
        }
        for slot in slots.iter().filter(|slot| !divided.contains(&(slot.input, slot.position))) {
            if let Some(expected) = self.product(&slot.axis.atoms)? {
                let expected = if slot.axis.atoms.len() > 1 { self.facts.simplify(&expected) } else { expected };
                self.require_size(slot, &expected)?;
            }
        }
        Ok(())
    }

    /// Sizes the bracket's names from keyword arguments and plain dims, and the one that is left by division.
    /// Gives whether it divided, in which case the bracket is known to match its size.
    fn bind_bracket(&mut self, slot: &Slot<'a>, slots: &[Slot]) -> Result<bool, AnnotationError> {
        let mut unknown: Vec<(&str, &Atom)> = Vec::new();
        for atom in &slot.axis.atoms {
            let Some(name) = atom.name().filter(|name| !self.names.contains_key(name)) else { continue };
            if let Some(value) = self.kwargs.get(name) {
                self.require(value.at_least(0), &atom.span, || format!("`{name}` is {value}, which is negative"))?;
                self.names.insert(name, value.clone());
            } else if let Some(plain) = slots.iter().find(|other| other.plain_name() == Some(name)) {
                self.names.insert(name, plain.size.clone());
            } else {
                unknown.push((name, atom));
            }
        }
        match unknown.as_slice() {
            [] => Ok(false),
            [(name, _)] => {
                let others = slot.axis.atoms.iter().filter(|atom| atom.name() != Some(name));
                let known = self.product(others)?.unwrap_or_else(|| Expr::int(1));
                let quotient = self.divide(slot, name, &self.facts.simplify(&known))?;
                self.names.insert(name, quotient);
                Ok(true)
            }
            [(first, _), (second, atom), ..] => Err(error(
                &atom.span,
                format!("`{first}` and `{second}` are both unknown in `{}`: give one as a keyword argument", slot.axis),
            )),
        }
    }

    fn divide(&mut self, slot: &Slot, name: &str, known: &Expr) -> Result<Expr, AnnotationError> {
        let span = &slot.axis.span;
        let undetermined = || format!("`{name}` cannot be found, as the rest of `{}` is 0", slot.axis);
        if known.as_int() == Some(0) {
            return Err(error(span, undetermined()));
        }
        if let Some(quotient) = self.facts.exact_div(slot.size, known) {
            return Ok(quotient);
        }
        self.require(known.differs(0), span, undetermined)?;
        self.require(slot.size.modulo(known).equals(0), span, || {
            format!("{}, but `{}` needs a multiple of {known}", slot.described(), slot.axis)
        })?;
        Ok(slot.size.floor_div(known))
    }

    fn output(&mut self, operand: &Operand) -> Result<Option<Vec<Option<Expr>>>, AnnotationError> {
        let Some(axes) = &operand.axes else { return Ok(None) };
        let mut shape = Vec::new();
        for axis in axes {
            if axis.is_star() {
                shape.extend(self.star.unwrap_or_default().iter().map(|size| Some(self.facts.simplify(size))));
                continue;
            }
            let size = self.product(&axis.atoms)?.map(|size| self.facts.simplify(&size));
            if let Some(size) = size.as_ref().filter(|size| size.parts().all(|part| part.as_dim().is_none())) {
                size.eval(&|_| None).map_err(|cause| error(&axis.span, format!("`{axis}` has no value: {cause}")))?;
            }
            shape.push(size);
        }
        Ok(Some(shape))
    }

    fn product<'b>(&mut self, atoms: impl IntoIterator<Item = &'b Atom>) -> Result<Option<Expr>, AnnotationError> {
        let mut product = Some(Expr::int(1));
        for atom in atoms {
            product = product.zip(self.size_of(atom)?).map(|(product, size)| product * size);
        }
        Ok(product)
    }

    /// `None` if the size is known only once the op has run.
    fn size_of(&mut self, atom: &Atom) -> Result<Option<Expr>, AnnotationError> {
        match &atom.kind {
            AtomKind::Name(name) => self.lookup(name, atom).map(Some),
            AtomKind::Number(value) => Ok(Some(Expr::int(*value))),
            AtomKind::Star | AtomKind::Unknown => Ok(None),
            AtomKind::Exact(expr) => self.exact(expr, atom).map(Some),
            AtomKind::Dependent { example, on } => {
                let mut sizes = Vec::new();
                for name in on {
                    match name.as_str() {
                        STAR => sizes.extend_from_slice(self.star.unwrap_or_default()),
                        _ => sizes.push(self.lookup(name, atom)?),
                    }
                }
                let is_dynamic = on.is_empty() || sizes.iter().any(|size| self.facts.is_dynamic(size));
                Ok((!is_dynamic).then(|| Expr::int(*example)))
            }
        }
    }

    pub(super) fn star_sizes(&self) -> &'a [Expr] {
        self.star.unwrap_or_default()
    }

    pub(super) fn value_of(&self, name: &str) -> Option<Expr> {
        self.names.get(name).or_else(|| self.kwargs.get(name)).cloned()
    }

    fn lookup(&self, name: &str, atom: &Atom) -> Result<Expr, AnnotationError> {
        let missing = || format!("`{name}` is neither an input dim nor an integer keyword argument");
        self.value_of(name).ok_or_else(|| error(&atom.span, missing()))
    }

    fn exact(&mut self, expr: &Expr, atom: &Atom) -> Result<Expr, AnnotationError> {
        for name in expr.parts().filter_map(Expr::as_dim) {
            self.lookup(name, atom)?;
        }
        let size = expr.substitute(&|name| self.value_of(name));
        // Innermost first, since an outer divisor has no value until the inner ones are nonzero.
        for divisor in size.divisors().collect::<Vec<_>>().into_iter().rev() {
            self.require(divisor.differs(0), &atom.span, || format!("`{atom}` divides by zero"))?;
        }
        let size = self.facts.simplify(&size);
        self.require(size.at_least(0), &atom.span, || format!("`{atom}` is {size}, which is negative"))?;
        Ok(size)
    }
}
