//! Stores each constant right operand of a matrix product as panels, and each transposed weight as it is read.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Array, Builder, Element, Format, Function, Kind, Opcode, ProductOperands, Replacements, Result, TensorType,
    Weights, evaluate, rewrite,
};

use crate::panels::{MOST_PACKED_AXES, Packed};
use crate::{PassContext, remove_dead_code, weight_keys};

/// The key of each weight's panels, by the weight's key, the ops that rearrange it and the format. Ranks often share
/// them.
type PanelKeys = HashMap<(String, String, Format), String>;

pub fn pack_weights(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let (mut keys, limit) = (PanelKeys::new(), context.rewrite_limit.clone());
    Function::all(module).into_iter().try_for_each(|each| pack_function(each.limited_by(&limit), context, &mut keys))
}

fn pack_function(function: Function<'_>, context: &mut PassContext, keys: &mut PanelKeys) -> Result<()> {
    let (mut packed, mut replacements) = (HashMap::new(), Replacements::default());
    rewrite(function, &mut |builder, op| {
        let is_candidate = op.is_product() && Packed::of(op, context.device).is_none();
        let Some(format) = is_candidate.then(|| context.device.format_for(op)).flatten() else { return Ok(None) };
        let ProductOperands { lhs, rhs } = ProductOperands::of(op.operands());
        let unpacked = match packed.entry((rhs, format, op.opcode())) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(pack_matrix(builder, op, format, context, keys, &mut replacements)?),
        };
        if let Some(unpacked) = unpacked.filter(|_| context.rewrite_limit.permit(op)) {
            replacements.record(rhs, unpacked);
            op.set_operands(&[lhs, unpacked]);
        }
        Ok(None)
    })?;
    replacements.finish(function);
    remove_dead_code(function, context)?;
    rewrite(function, &mut |builder, op| match op
        .is(Opcode::Transpose)
        .then(|| Rearranged::of(op.result(), &context.weights))
        .flatten()
    {
        Some(weight) if weight.has_one_reader() => {
            let array = weight.evaluate(&context.weights)?;
            add_weight(builder, &format!("{}.transposed", weight.key), array, &mut context.weights).map(Some)
        }
        _ => Ok(None),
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
            let op = weight.producer()?;
            match op.kind()? {
                Kind::Weight { key, .. } => {
                    steps.reverse();
                    let is_sound = weights.get(&key).is_some_and(|array| TensorType::of_array(array) == weight.ty());
                    return is_sound.then_some(Self { key, weight, steps });
                }
                Kind::Slice { start, .. } if start.as_int().is_none() => return None,
                Kind::Reshape(_) | Kind::Transpose(_) | Kind::Slice { .. } | Kind::Unpack { .. } | Kind::Cast(_) => {}
                _ => return None,
            }
            steps.push(std::mem::replace(&mut weight, op.input()));
        }
    }

    /// Whether the weight is of half floats, and each cast gives f32. It can then stay as narrow as it is.
    fn only_widens_halves(&self) -> bool {
        let mut casts = self.steps.iter().filter(|step| step.made_by(Opcode::Cast).is_some());
        self.weight.element().is_half() && casts.all(|cast| cast.element() == Element::F32)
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
    at_use: &Builder<'c>,
    product: Op<'c>,
    mut format: Format,
    context: &mut PassContext,
    keys: &mut PanelKeys,
    replacements: &mut Replacements<'c>,
) -> Result<Option<Value<'c>>> {
    let matrix = ProductOperands::of(product.operands()).rhs;
    let source = Rearranged::of(matrix, &context.weights).filter(|_| matrix.rank() <= MOST_PACKED_AXES);
    let Some(mut source) = source else { return Ok(None) };
    if product.is(Opcode::Matmul) && source.only_widens_halves() {
        source.steps.retain(|step| step.made_by(Opcode::Cast).is_none());
        format.element = source.weight.element();
    }
    let kinds: Vec<_> = source.steps.iter().filter_map(|step| Some(step.definition()?.0)).collect();
    let recipe = (source.key.clone(), format!("{kinds:?}"), format);
    if !keys.get(&recipe).is_some_and(|key| context.weights.contains_key(key)) {
        let panels = format.pack(&source.evaluate(&context.weights)?)?;
        let key = weight_keys::insert(&mut context.weights, &format!("{}.panels", source.key), panels);
        keys.insert(recipe.clone(), key);
    }

    let weight_op = source.weight.producer().expect("a weight is an op");
    let mut builder = Builder::before(at_use.function(), weight_op, at_use.scope.clone());
    let panels = read_weight(&mut builder, keys[&recipe].clone(), &context.weights)?;
    let unpacked = Packed { panels, format }.unpack(&mut builder, matrix)?;

    // Other readers of a tied weight, such as an embedding, read the panels too, so that it is stored once.
    let is_gathered = source.weight.users().iter().any(|user| user.is(Opcode::Gather));
    match &kinds[..] {
        [] if is_gathered => replacements.replace(source.weight, unpacked),
        [Kind::Transpose(order)] if is_gathered && order == &[1, 0] => {
            replacements.replace(source.weight, builder.transpose(unpacked, order)?);
        }
        _ => {}
    }
    builder.cast(unpacked, matrix.element()).map(Some)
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
