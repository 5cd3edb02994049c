//! Stores each constant right operand of a matrix product as panels, and each transposed weight as it is read.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Array, Builder, Function, Kind, Replacements, Result, TensorType, Weights, evaluate, rewrite, rewrite_limit,
};

use crate::index::view_chain;
use crate::panels::{panel_width, panels_of, unpack};
use crate::{PassContext, remove_dead_code, weight_keys};

/// The key of each weight's panels, by the weight's key and the ops that rearrange it. Ranks often share them.
type PanelKeys = HashMap<(String, String), String>;

pub fn pack_weights(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let mut keys = PanelKeys::new();
    Function::all(module).into_iter().try_for_each(|function| pack_function(function, context, &mut keys))
}

fn pack_function(function: Function<'_>, context: &mut PassContext, keys: &mut PanelKeys) -> Result<()> {
    let (mut packed, mut panel_views) = (HashMap::new(), HashSet::new());
    let mut replacements = Replacements::default();
    rewrite(function, &mut |builder, op| {
        if op.name() == "dyn.wide_matmul" {
            panel_views.extend(view_chain(op.operand(1)));
        }
        if !matches!(op.name(), "dyn.matmul" | "dyn.winograd") {
            return Ok(None);
        }
        let matrix = op.operand(1);
        let unpacked = match packed.entry(matrix) {
            _ if panels_of(matrix, context.vector_unit, builder.facts()).is_some() => Some(matrix),
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                *new.insert(pack_matrix(function, builder, matrix, context, keys, &mut replacements)?)
            }
        };
        if let Some(unpacked) = unpacked {
            if unpacked != matrix && rewrite_limit::permit(op) {
                replacements.record(matrix, unpacked);
                op.set_operands(&[op.operand(0), unpacked]);
            }
            panel_views.extend(view_chain(unpacked));
        }
        Ok(None)
    })?;
    replacements.finish(function);
    remove_dead_code(function, context)?;
    rewrite(function, &mut |builder, op| {
        let is_candidate = op.name() == "dyn.transpose" && !panel_views.contains(&op.result());
        match is_candidate.then(|| Rearranged::of(op.result(), &context.weights)).flatten() {
            Some(weight) if weight.has_one_reader() => {
                let array = weight.evaluate(&context.weights)?;
                add_weight(builder, &format!("{}.transposed", weight.key), array, &mut context.weights).map(Some)
            }
            _ => Ok(None),
        }
    })?;
    remove_dead_code(function, context)
}

/// A weight behind views and casts that do not add elements.
pub(crate) struct Rearranged<'c> {
    pub key: String,
    weight: Value<'c>,
    /// From the weight outwards.
    steps: Vec<Value<'c>>,
}

impl<'c> Rearranged<'c> {
    pub fn of(value: Value<'c>, weights: &Weights) -> Option<Self> {
        let (mut weight, mut steps) = (value, Vec::new());
        loop {
            weight.ty().static_shape()?;
            let (kind, operands) = weight.definition()?;
            match kind {
                Kind::Weight { key, .. } => {
                    steps.reverse();
                    let is_sound = weights.get(&key).is_some_and(|array| TensorType::of_array(array) == weight.ty());
                    return is_sound.then_some(Self { key, weight, steps });
                }
                Kind::Slice { start, .. } if start.as_int().is_none() => return None,
                Kind::Reshape(_) | Kind::Transpose(_) | Kind::Slice { .. } | Kind::Cast(_) => steps.push(weight),
                _ => return None,
            }
            weight = operands[0];
        }
    }

    fn has_one_reader(&self) -> bool {
        std::iter::once(&self.weight).chain(&self.steps[..self.steps.len() - 1]).all(|value| value.users().len() == 1)
    }

    pub fn evaluate(&self, weights: &Weights) -> Result<Array> {
        self.steps.iter().try_fold(weights[&self.key].clone(), |array, step| {
            let (kind, _) = step.definition().expect("each step is a dyn op");
            evaluate(&kind, &[array], &Default::default())
        })
    }
}

fn pack_matrix<'c>(
    function: Function<'c>,
    at_use: &Builder<'c>,
    matrix: Value<'c>,
    context: &mut PassContext,
    keys: &mut PanelKeys,
    replacements: &mut Replacements<'c>,
) -> Result<Option<Value<'c>>> {
    let Some(source) = Rearranged::of(matrix, &context.weights) else { return Ok(None) };
    let columns = matrix.shape().pop().expect("a matrix has columns");
    let width = panel_width(context.vector_unit, matrix.element(), &columns);
    let kinds: Vec<_> = source.steps.iter().filter_map(|step| Some(step.definition()?.0)).collect();
    let recipe = (source.key.clone(), format!("{kinds:?}"));
    if !keys.get(&recipe).is_some_and(|key| context.weights.contains_key(key)) {
        let array = to_panels(&source.evaluate(&context.weights)?, width);
        keys.insert(
            recipe.clone(),
            weight_keys::insert(&mut context.weights, &format!("{}.panels", source.key), array),
        );
    }

    let weight_op = source.weight.producer().expect("a weight is an op");
    let mut builder = Builder::before(function, weight_op, at_use.scope.clone());
    let panels = read_weight(&mut builder, keys[&recipe].clone(), &context.weights)?;
    let unpacked = unpack(&mut builder, panels, &columns)?;

    // Other readers of a tied weight, such as an embedding, read the panels too, so that it is stored once.
    let is_gathered = source.weight.users().iter().any(|user| user.name() == "dyn.gather");
    match &kinds[..] {
        [] if is_gathered => replacements.replace(source.weight, unpacked),
        [Kind::Transpose(order)] if is_gathered && order == &[1, 0] => {
            replacements.replace(source.weight, builder.transpose(unpacked, order)?);
        }
        _ => {}
    }
    Ok(Some(unpacked))
}

pub(crate) fn to_panels(matrices: &Array, width: usize) -> Array {
    let (batch, &[depth, columns]) = matrices.shape().split_last_chunk().expect("a matrix has two axes");
    let (element, panels) = (matrices.element(), columns.div_ceil(width));
    let (row_bytes, line_bytes) = (columns * element.bytes(), width * element.bytes());
    let mut bytes = vec![0; batch.iter().product::<usize>() * panels * depth * line_bytes];
    for (number, row) in matrices.bytes().chunks(row_bytes.max(1)).enumerate() {
        let (matrix, step) = (number / depth, number % depth);
        for (panel, line) in row.chunks(line_bytes).enumerate() {
            bytes[((matrix * panels + panel) * depth + step) * line_bytes..][..line.len()].copy_from_slice(line);
        }
    }
    Array::new(element, [batch, &[panels, depth, width]].concat(), bytes)
}

/// Stores an array under `key`, or under a variant of it that is free.
pub(crate) fn add_weight<'c>(
    builder: &mut Builder<'c>,
    key: &str,
    array: Array,
    weights: &mut Weights,
) -> Result<Value<'c>> {
    read_weight(builder, weight_keys::insert(weights, key, array), weights)
}

fn read_weight<'c>(builder: &mut Builder<'c>, key: String, weights: &Weights) -> Result<Value<'c>> {
    let TensorType { element, shape } = TensorType::of_array(&weights[&key]);
    builder.build(Kind::Weight { key, element, shape }, &[])
}
