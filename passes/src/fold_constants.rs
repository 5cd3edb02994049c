//! Evaluates ops on constants and weights at compile time.
//!
//! Views, widening casts and ops that make data larger stay in the program, but an op after them may still fold.
//! So `weight * broadcast(scale)` becomes one weight, while a transposed weight remains a view of the stored one.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, DimValues, Function, Kind, Opcode, Result, TensorType, Weights, evaluate, rewrite};
use dynopt_shapes::Expr;

use crate::manager::PassOption;
use crate::pack_weights::add_weight;
use crate::{PassContext, remove_dead_code};

/// A result with no more elements than this is written into the program.
const MOST_IN_A_CONSTANT: usize = 16;
/// The default is about a second of the interpreter's time.
const MAX_WORK: PassOption = PassOption::new("max-work", "33554432", "The element operations that one fold may take");
pub static FOLD_OPTIONS: [PassOption; 1] = [MAX_WORK];
/// Any op counts as this share of the work, which bounds the number of ops behind one fold.
const MOST_OPS: usize = 256;

/// A value that can be computed at compile time.
#[derive(Clone)]
struct Known {
    /// The elements of the constants and weights that it is computed from.
    stored: usize,
    work: usize,
    /// The first of those weights.
    key: Option<String>,
}

pub fn fold_constants<'c>(function: Function<'c>, context: &mut PassContext) -> Result<()> {
    let mut known = HashMap::<Value<'c>, Known>::new();
    let most_work = MAX_WORK.get(context);
    rewrite(function, &mut |builder, op| {
        let Some(kind) = op.kind().filter(Kind::is_pure) else { return Ok(None) };
        let Some(source) = inspect(op, &kind, &known, &context.weights, most_work) else { return Ok(None) };
        known.insert(op.result(), source.clone());
        if !is_worth_folding(op, &kind, source.stored) {
            return Ok(None);
        }
        // An index out of range is an error only if the op runs.
        let Ok(array) = compute(op.result(), &context.weights) else {
            known.remove(&op.result());
            return Ok(None);
        };
        let stored = array.count();
        let folded = if stored <= MOST_IN_A_CONSTANT {
            builder.constant(array)?
        } else {
            let base = source.key.as_deref().unwrap_or("constant");
            add_weight(builder, &format!("{base}.folded"), array, &mut context.weights)?
        };
        known.insert(folded, Known { stored, work: 0, ..source });
        Ok(Some(folded))
    })?;
    remove_dead_code(function, context)
}

fn count(value: Value<'_>) -> Option<usize> {
    value.ty().static_shape()?.into_iter().try_fold(1, usize::checked_mul)
}

fn inspect<'c>(
    op: Op<'c>,
    kind: &Kind,
    known: &HashMap<Value<'c>, Known>,
    weights: &Weights,
    most_work: usize,
) -> Option<Known> {
    let operands = op.operands();
    let sources: Vec<_> = operands.iter().map(|operand| known.get(operand)).collect::<Option<_>>()?;
    let elements = count(op.result())?;
    let is_static = kind.sizes().iter().all(|size| size.as_int().is_some());
    let (stored, key) = match kind {
        Kind::Weight { key, .. } => {
            let is_present = weights.get(key).is_some_and(|array| TensorType::of_array(array) == op.result().ty());
            return is_present.then(|| Known { stored: elements, work: 0, key: Some(key.clone()) });
        }
        Kind::Constant { value, .. } => (value.count(), None),
        // Whatever came of it would be stored as floats.
        Kind::Dequantize { .. } => return None,
        _ => {
            let distinct: HashSet<_> = operands.iter().collect();
            let stored = distinct.into_iter().map(|operand| known[operand].stored).sum::<usize>();
            (stored.min(elements), sources.iter().find_map(|source| source.key.clone()))
        }
    };
    let own_work = work(op, elements)?.max(most_work / MOST_OPS);
    let work = sources.iter().try_fold(own_work, |work, source| work.checked_add(source.work))?;
    (is_static && work <= most_work).then_some(Known { stored, work, key })
}

/// About the number of steps that the interpreter takes.
fn work(op: Op<'_>, elements: usize) -> Option<usize> {
    let times = |steps: usize, factor: &Expr| steps.checked_mul(factor.as_int()?.try_into().ok()?);
    Some(op.cost()?.factors().unwrap_or_default().iter().try_fold(1, times)?.max(elements))
}

fn is_worth_folding(op: Op<'_>, kind: &Kind, stored: usize) -> bool {
    let Some(elements) = count(op.result()) else { return false };
    let input_is_constant = || op.input().made_by(Opcode::Constant).is_some();
    match kind {
        // Other passes can then see its value.
        Kind::Weight { .. } => elements == 1,
        Kind::Constant { .. } | Kind::Iota(_) | Kind::Broadcast(_) | Kind::Window { .. } => false,
        _ if kind.is_view() => input_is_constant() && elements <= stored.min(MOST_IN_A_CONSTANT),
        Kind::Cast(element) if element.bytes() > op.input().element().bytes() => elements <= MOST_IN_A_CONSTANT,
        _ => elements <= stored.max(MOST_IN_A_CONSTANT),
    }
}

fn compute(value: Value<'_>, weights: &Weights) -> Result<Array> {
    match value.definition().expect("a known value is the result of an op") {
        (Kind::Weight { key, .. }, _) => Ok(weights[&key].clone()),
        (kind, operands) => {
            let arrays: Vec<_> =
                operands.into_iter().map(|operand| compute(operand, weights)).collect::<Result<_>>()?;
            evaluate(&kind, &arrays, &DimValues::new())
        }
    }
}
