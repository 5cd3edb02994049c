//! Each op's rule: the element types that it takes, its annotation, and any claims that an annotation cannot state.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use dynopt_shapes::{Annotation, Claim, Expr, Facts, Inference, Truth};

use super::encoding::pointing;
use super::splits::operand_text;
use super::{Combiner, Conv, Custom, Kind, MapFn};
use crate::tensor_type::{MAX_RANK, print_shape};
use crate::{Diagnostic, Element, Result, TensorType};

/// The type of a pure op's result.
#[derive(Clone, Debug)]
pub struct Inferred {
    pub ty: TensorType,
    /// What the op needs that is neither proved nor refuted, each with a sentence that says why.
    pub conditions: Vec<(Claim, String)>,
}

struct Rule {
    element: Element,
    annotation: String,
    kwargs: BTreeMap<String, Expr>,
    needs: Vec<(Claim, &'static str)>,
}

macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err(Diagnostic::error(format!($($message)*)));
        }
    };
}

impl Kind {
    /// The annotation of a pure op on these operands.
    pub fn annotation(&self, operands: &[TensorType]) -> Result<String> {
        Ok(self.rule(operands, &Facts::default())?.annotation)
    }

    pub(super) fn annotation_and_keywords(
        &self,
        operands: &[TensorType],
        facts: &Facts,
    ) -> Result<(String, BTreeMap<String, Expr>)> {
        self.rule(operands, facts).map(|rule| (rule.annotation, rule.kwargs))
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
        let (fewest, most) = match self {
            Self::Constant { .. } | Self::Weight { .. } | Self::Size(_) | Self::Iota(_) => (0, 0),
            Self::Map(function) => (function.arity(), function.arity()),
            Self::Pad { .. } | Self::Matmul | Self::WideMatmul | Self::Winograd { .. } | Self::Conv(_) => (2, 2),
            Self::Attention(_) => (3, 4),
            Self::Concat { .. } => (1, usize::MAX),
            Self::Gather { .. } => (2, usize::MAX),
            Self::Scatter { .. } => (3, usize::MAX),
            _ => (1, 1),
        };
        ensure!((fewest..=most).contains(&operands.len()), "cannot take {} operands", operands.len());
        match self {
            Self::Constant { value, shape } => source(value.element(), shape),
            Self::Weight { element, shape, .. } => source(*element, shape),
            Self::Size(_) => Ok(Rule::new(Element::I64, "-> 1")),
            Self::Iota(size) => Ok(Rule::sized(Element::I64, "", std::slice::from_ref(size))),
            Self::Map(function) => map(*function, operands),
            Self::Cast(element) => Ok(Rule::new(*element, "* -> *")),
            Self::Bitcast(element) => {
                let from = operands[0].element;
                let fits = from.bytes() == element.bytes() && ![from, *element].contains(&Element::Bool);
                ensure!(fits, "cannot read {from} as {element}");
                Ok(Rule::new(*element, "* -> *"))
            }
            Self::Broadcast(shape) => broadcast(&operands[0], shape, facts),
            Self::Reshape(shape) => Ok(reshape(&operands[0], shape, facts)),
            Self::Transpose(order) => transpose(&operands[0], order),
            Self::Slice { axis, start, size, step } => slice(&operands[0], *axis, start, size, *step),
            Self::Window { axis, size, stride, dilation } => window(&operands[0], *axis, size, *stride, *dilation),
            Self::Pad { axis, before, after } => pad(operands, *axis, before, after),
            Self::Concat { axis } => concat(operands, *axis),
            Self::Reduce { combiner, axes } => reduce(&operands[0], *combiner, axes),
            Self::Scan(combiner) => Ok(Rule::new(folded_element(&operands[0], *combiner)?, "* n^ -> * n^")),
            Self::Argsort { .. } => Ok(Rule::new(Element::I64, "* n^ -> * n^")),
            Self::Matmul => Ok(Rule::new(number_element(operands)?, "* m k+, * k+ n -> * m n")),
            Self::WideMatmul => {
                ensure!(common_element(operands)? == Element::BF16, "works on bf16, not {}", operands[0].element);
                Ok(Rule::new(Element::F32, "m k+, k+ n -> m n"))
            }
            Self::Winograd { padding } => winograd(operands, *padding),
            Self::Conv(conv) => convolution(operands, conv),
            Self::Attention(_) => attention(operands),
            Self::Gather { .. } => {
                let (source, indices, picked) = indexing(&operands[0], &operands[1..], "")?;
                Ok(Rule::new(operands[0].element, format!("{source}, {indices} -> {picked}")))
            }
            Self::Scatter { combiner, .. } => {
                let element = common_element(&operands[..2])?;
                combiner.map(|combiner| folded_element(&operands[0], combiner)).transpose()?;
                let (base, indices, picked) = indexing(&operands[1], &operands[2..], "^")?;
                let annotation = format!("{picked}, {base}, {indices} -> {base}");
                Ok(Rule::new(element, annotation))
            }
            _ => Err(Diagnostic::error("has no shape rule")),
        }
    }
}

impl Custom {
    /// Applies the first of the op's annotations that fits.
    pub fn infer(&self, operands: &[TensorType], facts: &Facts) -> Result<Inference> {
        infer_annotation(&self.annotation, operands, &self.named_values(facts), facts)
            .map_err(|error| Diagnostic { message: format!("custom op `{}`: {}", self.callee, error.message), ..error })
    }
}

fn infer_annotation(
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
    fn new(element: Element, annotation: impl Into<String>) -> Self {
        Self { element, annotation: annotation.into(), kwargs: BTreeMap::new(), needs: Vec::new() }
    }

    /// A rule for an op that chooses every size of its result.
    fn sized(element: Element, inputs: &str, shape: &[Expr]) -> Self {
        let result = Axes((0..shape.len()).map(|axis| format!("{{size{axis}}}")).collect());
        let rule = Self::new(element, format!("{inputs} -> {}", result.text()));
        shape.iter().enumerate().fold(rule, |rule, (axis, size)| {
            rule.with(&format!("size{axis}"), size).needs(size.at_least(0), "cannot give a negative size")
        })
    }

    fn with(mut self, name: &str, value: impl Into<Expr>) -> Self {
        self.kwargs.insert(name.to_owned(), value.into());
        self
    }

    fn needs(mut self, claim: Claim, why: &'static str) -> Self {
        self.needs.push((claim, why));
        self
    }
}

/// The atoms of one operand of an annotation.
#[derive(Clone)]
struct Axes(Vec<String>);

impl Axes {
    fn named(prefix: &str, rank: usize) -> Self {
        Self((0..rank).map(|axis| format!("{prefix}{axis}")).collect())
    }

    fn of(ty: &TensorType) -> Self {
        Self::named("a", ty.shape.len())
    }

    fn all_marked(self, mark: &str) -> Self {
        Self(self.0.into_iter().map(|atom| atom + mark).collect())
    }

    fn with(&self, axis: usize, atom: &str) -> Result<Self> {
        ensure!(axis < self.0.len(), "names axis {axis} of a tensor with {} axes", self.0.len());
        let mut axes = self.clone();
        axes.0[axis] = atom.to_owned();
        Ok(axes)
    }

    fn text(&self) -> String {
        operand_text(&self.0)
    }
}

fn common_element(operands: &[TensorType]) -> Result<Element> {
    let first = operands[0].element;
    match operands.iter().find(|ty| ty.element != first) {
        Some(other) => Err(Diagnostic::error(format!("needs one element type, but has {first} and {}", other.element))),
        None => Ok(first),
    }
}

fn number_element(operands: &[TensorType]) -> Result<Element> {
    let element = common_element(operands)?;
    ensure!(element != Element::Bool, "does not work on i1");
    Ok(element)
}

fn folded_element(input: &TensorType, combiner: Combiner) -> Result<Element> {
    ensure!(combiner.function().accepts(input.element), "cannot combine {} by {combiner}", input.element);
    Ok(input.element)
}

fn source(element: Element, shape: &[Expr]) -> Result<Rule> {
    ensure!(shape.iter().all(|size| size.as_int().is_some()), "must have a static shape");
    Ok(Rule::sized(element, "", shape))
}

fn map(function: MapFn, operands: &[TensorType]) -> Result<Rule> {
    let is_select = function == MapFn::Select;
    ensure!(!is_select || operands[0].element == Element::Bool, "needs an i1 condition, not {}", operands[0].element);
    let element = common_element(&operands[usize::from(is_select)..])?;
    ensure!(function.accepts(element), "does not work on {element}");
    let result = if function.is_comparison() { Element::Bool } else { element };
    Ok(Rule::new(result, format!("{} -> *", vec!["*"; operands.len()].join(", "))))
}

fn broadcast(input: &TensorType, shape: &[Expr], facts: &Facts) -> Result<Rule> {
    ensure!(input.shape.len() <= shape.len(), "cannot drop axes");
    let mut rule = Rule::sized(input.element, &Axes::of(input).all_marked("^").text(), shape);
    for (from, to) in input.shape.iter().rev().zip(shape.iter().rev()) {
        if from != to && from.as_int() != Some(1) {
            let possible: Vec<_> = [from.equals(to), from.equals(1)]
                .into_iter()
                .filter(|claim| facts.prove(claim) != Truth::False)
                .collect();
            let claim = if possible.len() == 1 {
                possible[0].clone()
            } else {
                Claim::Or(vec![from.equals(to), from.equals(1)])
            };
            rule = rule.needs(claim, "can only stretch an axis of size 1");
        }
    }
    Ok(rule)
}

/// A size that merges axes is written as their product, which needs no proof that it is not negative.
fn reshape(input: &TensorType, shape: &[Expr], facts: &Facts) -> Rule {
    let count = |shape: &[Expr]| facts.simplify(&Expr::product(shape));
    let (axes, rank) = (Axes::of(input).all_marked("^"), input.shape.len());
    let (mut rule, mut result) = (Rule::new(input.element, ""), Axes(Vec::new()));
    for (axis, size) in shape.iter().enumerate() {
        let mut runs = (0..rank).flat_map(|first| (first + 2..=rank).map(move |end| first..end));
        let is_simple = size.as_int().is_some() || size.as_dim().is_some();
        if let Some(run) = runs.find(|run| !is_simple && count(&input.shape[run.clone()]) == *size) {
            result.0.push(format!("({})", axes.0[run].join(" ")));
        } else {
            result.0.push(format!("{{size{axis}}}"));
            rule = rule.with(&format!("size{axis}"), size).needs(size.at_least(0), "cannot give a negative size");
        }
    }
    rule.annotation = format!("{} -> {}", axes.text(), result.text());
    rule.needs(count(&input.shape).equals(count(shape)), "must keep the number of elements")
}

fn transpose(input: &TensorType, order: &[usize]) -> Result<Rule> {
    let axes = Axes::of(input);
    let is_permutation = order.len() == axes.0.len() && (0..order.len()).all(|axis| order.contains(&axis));
    ensure!(is_permutation, "must list each of {} axes once, but has {order:?}", axes.0.len());
    let result = Axes(order.iter().map(|&axis| axes.0[axis].clone()).collect());
    Ok(Rule::new(input.element, format!("{} -> {}", axes.text(), result.text())))
}

/// A rule for an op that changes the size of one axis, called `n`.
fn resizing(input: &TensorType, axis: usize, more_inputs: &str, size: &str) -> Result<Rule> {
    let axes = Axes::of(input);
    let annotation = format!("{}{more_inputs} -> {}", axes.with(axis, "n^")?.text(), axes.with(axis, size)?.text());
    Ok(Rule::new(input.element, annotation))
}

fn slice(input: &TensorType, axis: usize, start: &Expr, size: &Expr, step: i64) -> Result<Rule> {
    ensure!(step != 0, "cannot have step 0");
    let rule = resizing(input, axis, "", "{size}")?.with("size", size);
    let last = start + (size - 1) * step;
    let (low, high) = if step > 0 { (start, &last) } else { (&last, start) };
    let unless_empty = |claim| Claim::Or(vec![claim, size.equals(0)]);
    Ok(rule
        .needs(size.at_least(0), "cannot give a negative size")
        .needs(unless_empty(low.at_least(0)), "must not reach before the start of its axis")
        .needs(unless_empty(high.below(&input.shape[axis])), "must not reach past the end of its axis"))
}

fn window(input: &TensorType, axis: usize, size: &Expr, stride: i64, dilation: i64) -> Result<Rule> {
    ensure!(stride > 0 && dilation > 0, "needs a positive stride and dilation");
    let mut rule = resizing(input, axis, "", "{(n - dilation*(size - 1) - 1)//stride + 1}")?;
    rule.annotation += " {size}";
    Ok(rule
        .with("size", size)
        .with("stride", stride)
        .with("dilation", dilation)
        .needs(size.at_least(0), "cannot give a negative size")
        .needs(input.shape[axis].above((size - 1) * dilation), "needs an axis at least as long as its window"))
}

fn pad(operands: &[TensorType], axis: usize, before: &Expr, after: &Expr) -> Result<Rule> {
    common_element(operands)?;
    ensure!(operands[1].shape.is_empty(), "fills with a scalar, not {}", operands[1]);
    Ok(resizing(&operands[0], axis, ", 1", "{before + n + after}")?
        .with("before", before)
        .with("after", after)
        .needs(before.at_least(0), "cannot add a negative amount")
        .needs(after.at_least(0), "cannot add a negative amount"))
}

fn concat(operands: &[TensorType], axis: usize) -> Result<Rule> {
    let axes = Axes::of(&operands[0]);
    let inputs: Result<Vec<_>> =
        (0..operands.len()).map(|part| Ok(axes.with(axis, &format!("n{part}^"))?.text())).collect();
    let total = Expr::sum(operands.iter().filter_map(|ty| ty.shape.get(axis)));
    let annotation = format!("{} -> {}", inputs?.join(", "), axes.with(axis, "{total}")?.text());
    Ok(Rule::new(common_element(operands)?, annotation).with("total", total))
}

fn reduce(input: &TensorType, combiner: Combiner, folded: &[usize]) -> Result<Rule> {
    ensure!(folded.is_sorted_by(|a, b| a < b), "needs ascending axes, but has {folded:?}");
    let mark = if combiner == Combiner::Add { "+" } else { "^" };
    let mut axes = Axes::of(input);
    for &axis in folded {
        axes = axes.with(axis, &format!("r{axis}{mark}"))?;
    }
    let kept = Axes(axes.0.iter().filter(|atom| !atom.ends_with(mark)).cloned().collect());
    Ok(Rule::new(folded_element(input, combiner)?, format!("{} -> {}", axes.text(), kept.text())))
}

fn convolution(operands: &[TensorType], Conv { strides, dilations, groups }: &Conv) -> Result<Rule> {
    let rank = strides.len();
    let fits = rank > 0 && dilations.len() == rank && operands.iter().all(|ty| ty.shape.len() == rank + 2);
    ensure!(fits, "needs a stride and a dilation for each spatial axis of its input and filter");
    ensure!(
        strides.iter().chain(dilations).chain([groups]).all(|&n| n > 0),
        "needs positive strides, dilations and groups"
    );
    let (image, kernel) =
        (Axes::named("i", rank).all_marked("^").text(), Axes::named("k", rank).all_marked("^").text());
    let sizes =
        Axes((0..rank).map(|a| format!("{{(i{a} - dilation{a}*(k{a} - 1) - 1)//stride{a} + 1}}")).collect()).text();
    let annotation = match groups {
        1 => format!("n c+ {image}, o c+ {kernel} -> n o {sizes}"),
        _ => format!("n (groups^ c^) {image}, (groups^ o^) c^ {kernel} -> n (groups^ o^) {sizes}"),
    };
    let mut rule = Rule::new(number_element(operands)?, annotation).with("groups", *groups);
    for axis in 0..rank {
        let reach = (&operands[1].shape[axis + 2] - 1) * dilations[axis];
        rule = rule
            .with(&format!("stride{axis}"), strides[axis])
            .with(&format!("dilation{axis}"), dilations[axis])
            .needs(operands[0].shape[axis + 2].above(reach), "needs an input at least as large as its kernel");
    }
    Ok(rule)
}

fn winograd(operands: &[TensorType], padding @ [top, bottom, left, right]: [i64; 4]) -> Result<Rule> {
    ensure!(common_element(operands)? == Element::F32, "works on f32, not {}", operands[0].element);
    ensure!(padding.iter().all(|amount| (0..1 << 40).contains(amount)), "cannot pad by {padding:?}");
    let annotation = "n h^ w^ c+, 16 c+ o -> n {h + rows - 2} {w + columns - 2} o";
    let rule = Rule::new(Element::F32, annotation).with("rows", top + bottom).with("columns", left + right);
    let padded = operands[0].shape.iter().skip(1).zip([top + bottom, left + right]);
    Ok(padded.fold(rule, |rule, (size, added)| {
        rule.needs((size + added).above(2), "needs an input at least as large as its kernel")
    }))
}

fn attention(operands: &[TensorType]) -> Result<Rule> {
    let element = common_element(&operands[..3])?;
    ensure!(element.is_float(), "does not work on {element}");
    let mask = operands.get(3).map(|mask| mask.element);
    ensure!(mask.is_none_or(|mask| mask == element || mask == Element::Bool), "needs a mask of i1 or {element}");
    let mask = if mask.is_some() { ", * q^ k^" } else { "" };
    Ok(Rule::new(element, format!("* q^ d^, * k^ d^, * k^ e{mask} -> * q^ e")))
}

/// The annotation operands for an indexed tensor, its indices, and the elements that they pick. `mark` is for
/// the axes of the indices.
fn indexing(indexed: &TensorType, indices: &[TensorType], mark: &str) -> Result<(String, String, String)> {
    ensure!(indices.iter().all(|ty| ty.element == Element::I64), "needs i64 indices");
    let rank = indexed.shape.len();
    ensure!(indices.len() <= rank, "has {} indices for {rank} axes", indices.len());
    let rest = Axes::named("a", rank - indices.len()).0;
    let positions = Axes::named("p", indices[0].shape.len()).all_marked(mark);
    let whole = Axes([Axes::named("n", indices.len()).all_marked("^").0, rest.clone()].concat());
    let each = vec![positions.text(); indices.len()].join(", ");
    Ok((whole.text(), each, Axes([positions.0, rest].concat()).text()))
}
