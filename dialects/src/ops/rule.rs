//! Shape rules. One gives the element type of a result, an annotation, and any claims that an annotation cannot state.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use dynopt_shapes::{Annotation, Claim, Expr, Facts, Inference, Truth};

use super::encoding::pointing;
use super::{Combiner, Kind};
use crate::tensor_type::{MAX_RANK, print_shape};
use crate::{Diagnostic, Element, Result, TensorType};

/// The type of a pure op's result.
#[derive(Clone, Debug)]
pub struct Inferred {
    pub ty: TensorType,
    /// What the op needs that is neither proved nor refuted, each with a sentence that says why.
    pub conditions: Vec<(Claim, String)>,
}

pub(super) struct Rule {
    element: Element,
    pub annotation: String,
    pub kwargs: BTreeMap<String, Expr>,
    needs: Vec<(Claim, &'static str)>,
}

impl Kind {
    /// The annotation of a pure op on these operands.
    pub fn annotation(&self, operands: &[TensorType]) -> Result<String> {
        Ok(self.rule(operands, &Facts::default())?.annotation)
    }

    /// Checks a pure op against its operands. A refuted condition is an error.
    pub fn infer(&self, operands: &[TensorType], facts: &Facts) -> Result<Inferred> {
        let name = self.mnemonic();
        let in_op = |error: Diagnostic| Diagnostic { message: format!("dyn.{name} {}", error.message), ..error };
        let rule = self.rule(operands, facts).map_err(in_op)?;
        let shapes = || operands.iter().map(|ty| print_shape(&ty.shape)).collect::<Vec<_>>().join(", ");
        let mut conditions = Vec::new();
        for (claim, why) in rule.needs {
            match facts.prove(&claim) {
                Truth::True => {}
                Truth::False => return Err(Diagnostic::error(format!("dyn.{name} {why}, but {claim} is false"))),
                Truth::Unknown => conditions.push((claim, format!("{name} {why}"))),
            }
        }
        let inference = infer_annotation(&rule.annotation, operands, &rule.kwargs, facts).map_err(|error| {
            Diagnostic::error(format!("dyn.{name} cannot take {}: {}", shapes(), error.message))
                .with_note(format!("its annotation is `{}`", rule.annotation))
        })?;
        let matching = |claim| (claim, format!("{name} needs the sizes of {} to agree", shapes()));
        conditions.splice(0..0, inference.conditions.into_iter().map(matching));
        let exact = "built-in annotations are exact";
        let sizes = inference.outputs.into_iter().next().flatten().expect(exact);
        let mut shape: Vec<Expr> = sizes.iter().map(|size| facts.simplify(size.as_ref().expect(exact))).collect();
        if rule.annotation.ends_with("-> 1") {
            shape.clear();
        }
        ensure!(shape.len() <= MAX_RANK, "dyn.{name} would have {} axes, but the limit is {MAX_RANK}", shape.len());
        Ok(Inferred { ty: TensorType::new(rule.element, shape), conditions })
    }

    fn rule(&self, operands: &[TensorType], facts: &Facts) -> Result<Rule> {
        let (flags, op) =
            self.opcode().flags().zip(self.as_pure()).ok_or_else(|| Diagnostic::error("has no shape rule"))?;
        ensure!(flags.operands.contains(&operands.len()), "cannot take {} operands", operands.len());
        op.rule(operands, facts)
    }
}

pub(super) fn infer_annotation(
    text: &str,
    operands: &[TensorType],
    kwargs: &BTreeMap<String, Expr>,
    facts: &Facts,
) -> Result<Inference> {
    let shapes: Vec<_> = operands.iter().map(|ty| Some(ty.shape.clone())).collect();
    Annotation::infer_first(&parsed_annotations(text)?, &shapes, kwargs, facts)
        .map_err(|error| pointing(text, &error.message, error.span.start))
}

pub(super) fn parsed_annotations(text: &str) -> Result<Rc<[Annotation]>> {
    thread_local!(static PARSED: RefCell<HashMap<String, Rc<[Annotation]>>> = RefCell::default());
    if let Some(annotations) = PARSED.with_borrow(|parsed| parsed.get(text).cloned()) {
        return Ok(annotations);
    }
    let parsed = Annotation::parse_alternatives(text).map_err(|error| pointing(text, &error.message, error.span.start));
    let annotations: Rc<[Annotation]> = parsed?.into();
    PARSED.with_borrow_mut(|parsed| parsed.insert(text.to_owned(), annotations.clone()));
    Ok(annotations)
}

impl Rule {
    pub fn new(element: Element, annotation: impl Into<String>) -> Self {
        Self { element, annotation: annotation.into(), kwargs: BTreeMap::new(), needs: Vec::new() }
    }

    /// A rule for an op that chooses every size of its result.
    pub fn sized(element: Element, inputs: &str, shape: &[Expr]) -> Self {
        let result = Axes((0..shape.len()).map(|axis| format!("{{size{axis}}}")).collect());
        let rule = Self::new(element, format!("{inputs} -> {}", result.text()));
        shape.iter().enumerate().fold(rule, |rule, (axis, size)| {
            rule.with(&format!("size{axis}"), size).needs(size.at_least(0), "cannot give a negative size")
        })
    }

    /// A rule for an op that changes the size of one axis, called `n`, of its first operand.
    pub fn resizing(input: &TensorType, axis: usize, more_inputs: &str, size: &str) -> Result<Self> {
        let axes = Axes::of(input);
        let (from, to) = (axes.with(axis, "n^")?.text(), axes.with(axis, size)?.text());
        Ok(Self::new(input.element, format!("{from}{more_inputs} -> {to}")))
    }

    pub fn with(mut self, name: &str, value: impl Into<Expr>) -> Self {
        self.kwargs.insert(name.to_owned(), value.into());
        self
    }

    pub fn needs(mut self, claim: Claim, why: &'static str) -> Self {
        self.needs.push((claim, why));
        self
    }
}

/// The atoms of one operand of an annotation.
#[derive(Clone)]
pub(super) struct Axes(pub Vec<String>);

impl Axes {
    pub fn named(prefix: &str, rank: usize) -> Self {
        Self((0..rank).map(|axis| format!("{prefix}{axis}")).collect())
    }

    pub fn of(ty: &TensorType) -> Self {
        Self::named("a", ty.shape.len())
    }

    pub fn all_marked(self, mark: &str) -> Self {
        Self(self.0.into_iter().map(|atom| atom + mark).collect())
    }

    pub fn with(&self, axis: usize, atom: &str) -> Result<Self> {
        ensure!(axis < self.0.len(), "names axis {axis} of a tensor with {} axes", self.0.len());
        let mut axes = self.clone();
        axes.0[axis] = atom.to_owned();
        Ok(axes)
    }

    /// A scalar is written `1`.
    pub fn text(&self) -> String {
        if self.0.is_empty() { "1".to_owned() } else { self.0.join(" ") }
    }
}

pub(super) fn common_element<'t>(operands: impl IntoIterator<Item = &'t TensorType>) -> Result<Element> {
    let mut operands = operands.into_iter();
    let first = operands.next().expect("the op has an operand").element;
    match operands.find(|ty| ty.element != first) {
        Some(other) => Err(Diagnostic::error(format!("needs one element type, but has {first} and {}", other.element))),
        None => Ok(first),
    }
}

pub(super) fn number_element(operands: &[TensorType]) -> Result<Element> {
    let element = common_element(operands)?;
    ensure!(element != Element::Bool, "does not work on i1");
    Ok(element)
}

pub(super) fn folded_element(input: &TensorType, combiner: Combiner) -> Result<Element> {
    ensure!(combiner.function().accepts(input.element), "cannot combine {} by {combiner}", input.element);
    Ok(input.element)
}
