//! Stores each constant right operand of a matrix product as panels, and each transposed weight as it is read.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Array, Builder, Element, Format, Function, Kind, Opcode, ProductOperands, Replacements, Result, TensorType,
    Weights, rewrite,
};
use dynopt_shapes::Expr;

use crate::panels::{MOST_PACKED_AXES, Packed, has_few_columns};
use crate::patterns::swapping_last_two;
use crate::rearranged::{Rearranged, Recipe};
use crate::tensor_cores::takes_codes;
use crate::{Codes, PassContext, Products, remove_dead_code, weight_keys};

pub fn pack_weights(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let limit = context.rewrite_limit.clone();
    let functions: Vec<_> = Function::all(module).into_iter().map(|each| each.limited_by(&limit)).collect();
    let unpacked = context.weights.iter().map(|(key, weight)| (key.clone(), weight.bytes().len())).collect();
    let mut packer = Packer { context, keys: HashMap::new(), views: HashMap::new(), tables: HashMap::new() };
    functions.iter().try_for_each(|&function| packer.pack_products(function))?;
    functions.iter().try_for_each(|&function| packer.share_with_lookups(function))?;
    functions.iter().try_for_each(|&function| store_transposed(function, context))?;
    let_go_of_files(&unpacked, &mut context.weights);
    Ok(())
}

/// One weight that is left as it was read keeps its whole file in memory. So if little is left, that is copied.
fn let_go_of_files(sizes_before: &HashMap<String, usize>, weights: &mut Weights) {
    let left: Vec<_> = weights.iter_mut().filter(|(key, _)| sizes_before.contains_key(*key)).collect();
    if left.iter().map(|(key, _)| sizes_before[*key]).sum::<usize>() < sizes_before.values().sum::<usize>() / 4 {
        for (_, weight) in left {
            *weight = Array::new(weight.element(), weight.shape().to_vec(), weight.bytes().to_vec());
        }
    }
}

/// Stored panels, and the matrix that they hold.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Panels {
    key: String,
    format: Format,
    columns: Expr,
}

/// Panels that hold all of a weight.
#[derive(Clone)]
struct Table {
    panels: Panels,
    is_transposed: bool,
}

struct Packer<'p, 'c> {
    context: &'p mut PassContext,
    /// The key of the panels that each recipe has given. Ranks and entries often share them.
    keys: HashMap<(Recipe, Format), String>,
    /// The `dyn.unpack` of some panels, which stands just before the weight that they come from.
    views: HashMap<(Value<'c>, Panels), Value<'c>>,
    /// By the key of the weight.
    tables: HashMap<String, Table>,
}

impl<'c> Packer<'_, 'c> {
    fn pack_products(&mut self, function: Function<'c>) -> Result<()> {
        let mut replacements = Replacements::default();
        rewrite(function, &mut |builder, op| {
            let device = self.context.device;
            if !op.is_product() || Packed::of(op, device).is_some() || Codes::packed(op, device).is_some() {
                return Ok(None);
            }
            let packed = match Codes::of(op) {
                _ if device.has_tensor_cores() && takes_codes(op) => None,
                Some(codes) => self.pack_codes(builder, op, &codes)?,
                None if !device.is_gpu() && has_few_columns(op, builder.facts()) => None,
                None => self.pack_floats(builder, op)?,
            };
            let ProductOperands { lhs, rhs } = ProductOperands::of(op.operands());
            if let Some(packed) = packed.filter(|_| self.context.rewrite_limit.permit(op)) {
                replacements.record(rhs, packed);
                op.set_operands(&[lhs, packed]);
            }
            Ok(None)
        })?;
        replacements.finish(function);
        remove_dead_code(function, self.context)
    }

    fn pack_floats(&mut self, builder: &mut Builder<'c>, product: Op<'c>) -> Result<Option<Value<'c>>> {
        let (matrix, device) = (ProductOperands::of(product.operands()).rhs, self.context.device);
        let source = Rearranged::of(matrix, &self.context.weights).filter(|_| matrix.rank() <= MOST_PACKED_AXES);
        let Some((source, mut format)) = source.zip(device.format_for(product)) else { return Ok(None) };
        let (mut recipe, shape) = (source.recipe(), matrix.shape());
        if recipe.element != format.element && product.is(Opcode::Matmul) {
            let group = device.group_of_halves(recipe.element);
            let is_whole = builder.facts().divides(&Expr::int(group as i64), &shape[shape.len() - 2]);
            format = Format::new(recipe.element, format.width, if is_whole { group } else { 1 });
        } else if recipe.element != format.element {
            recipe.push(Kind::Cast(format.element));
        }
        let unpacked = self.pack(builder, source.weight, recipe, format, shape[shape.len() - 1].clone())?;
        builder.cast(unpacked, matrix.element()).map(Some)
    }

    fn pack_codes(
        &mut self,
        builder: &mut Builder<'c>,
        product: Op<'c>,
        codes: &Codes<'c>,
    ) -> Result<Option<Value<'c>>> {
        let (matrix, weights) = (ProductOperands::of(product.operands()).rhs, &self.context.weights);
        let [depth, columns] = matrix.shape().last_chunk().expect("a matrix has two axes").clone();
        let sources = codes.operands.clone().into_vec().into_iter().map(|operand| Rearranged::of(operand, weights));
        let sources = sources.collect::<Option<Vec<_>>>().filter(|_| matrix.rank() <= MOST_PACKED_AXES);
        let Some(sources) = sources else { return Ok(None) };
        let (swap, mut operands) = (swapping_last_two(matrix.rank()), Vec::new());
        for (source, format) in sources.into_iter().zip(codes.formats(self.context.device)) {
            let mut recipe = source.recipe();
            recipe.push(Kind::Cast(format.element));
            recipe.push(Kind::Transpose(swap.clone()));
            let unpacked = self.pack(builder, source.weight, recipe, format, columns.clone())?;
            operands.push(builder.transpose(unpacked, &swap)?);
        }
        let rows = builder.build(Kind::Dequantize { bits: codes.bits, block: codes.block, depth }, &operands)?;
        builder.transpose(rows, &swap).map(Some)
    }

    /// Gives the matrix that a recipe makes of `weight`, as a view of panels.
    fn pack(
        &mut self,
        at_use: &Builder<'c>,
        weight: Value<'c>,
        recipe: Recipe,
        format: Format,
        columns: Expr,
    ) -> Result<Value<'c>> {
        let (weights, wanted) = (&mut self.context.weights, (recipe.clone(), format));
        if !self.keys.get(&wanted).is_some_and(|key| weights.contains_key(key)) {
            let panels = recipe.pack(weights, format)?;
            self.keys.insert(wanted.clone(), weight_keys::insert(weights, &format!("{}.panels", recipe.key), panels));
        }
        let panels = Panels { key: self.keys[&wanted].clone(), format, columns };

        let may_round = |step: &&Kind| self.context.products == Products::Bf16 && **step == Kind::Cast(Element::BF16);
        let is_transposed = match recipe.steps.iter().filter(|step| !may_round(step)).collect::<Vec<_>>()[..] {
            [] => Some(false),
            [Kind::Transpose(order)] if order == &[1, 0] => Some(true),
            _ => None,
        };
        let table = is_transposed.map(|is_transposed| (recipe.key, Table { panels: panels.clone(), is_transposed }));
        self.tables.extend(table);
        self.view(at_use, weight, panels)
    }

    fn view(&mut self, at_use: &Builder<'c>, weight: Value<'c>, panels: Panels) -> Result<Value<'c>> {
        if let Some(&known) = self.views.get(&(weight, panels.clone())) {
            return Ok(known);
        }
        let weight_op = weight.producer().expect("a weight is an op");
        let mut builder = Builder::before(at_use.function(), weight_op, at_use.scope.clone());
        let stored = read_weight(&mut builder, panels.key.clone(), &self.context.weights)?;
        let view = builder.build(Kind::Unpack { format: panels.format, columns: panels.columns.clone() }, &[stored])?;
        self.views.insert((weight, panels), view);
        Ok(view)
    }

    /// Has the lookups in a tied weight, such as an embedding, read its panels too, so that it is stored once.
    fn share_with_lookups(&mut self, function: Function<'c>) -> Result<()> {
        rewrite(function, &mut |builder, op| {
            let tables = match op.opcode() {
                // It is the first.
                Some(Opcode::Gather) => 1,
                Some(Opcode::Dequantize) => op.operand_count(),
                _ => return Ok(None),
            };
            let mut operands = op.operands();
            for operand in &mut operands[..tables] {
                *operand = self.table(builder, *operand)?.unwrap_or(*operand);
            }
            if operands == op.operands() {
                return Ok(None);
            }
            let found = builder.build(Kind::of(op)?, &operands)?;
            builder.cast(found, op.result().element()).map(Some)
        })?;
        remove_dead_code(function, self.context)
    }

    /// A weight as a view of panels, if there are any that hold it.
    fn table(&mut self, builder: &mut Builder<'c>, weight: Value<'c>) -> Result<Option<Value<'c>>> {
        let Some((Kind::Weight { key, .. }, _)) = weight.definition() else { return Ok(None) };
        let table = self.tables.get(&key).filter(|table| self.context.weights.contains_key(&table.panels.key));
        let Some(Table { panels, is_transposed }) = table.cloned() else { return Ok(None) };
        let view = self.view(builder, weight, panels)?;
        if is_transposed { builder.transpose(view, &[1, 0]).map(Some) } else { Ok(Some(view)) }
    }
}

fn store_transposed(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    rewrite(function, &mut |builder, op| {
        let weight = op.is(Opcode::Transpose).then(|| Rearranged::of(op.result(), &context.weights)).flatten();
        let Some(weight) = weight.filter(|weight| weight.has_one_reader() && !weight.is_packed()) else {
            return Ok(None);
        };
        let array = weight.evaluate(&context.weights)?;
        add_weight(builder, &format!("{}.transposed", weight.key), array, &mut context.weights).map(Some)
    })?;
    remove_dead_code(function, context)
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

pub(crate) fn read_weight<'c>(builder: &mut Builder<'c>, key: String, weights: &Weights) -> Result<Value<'c>> {
    let TensorType { element, shape } = TensorType::of_array(&weights[&key]);
    builder.build(Kind::Weight { key, element, shape }, &[])
}
