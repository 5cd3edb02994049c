//! On request, stores the weights of products and embeddings as codes of 8 or 4 bits, behind a `dyn.dequantize`.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Array, Builder, Diagnostic, Element, Function, GatherOperands, Kind, Opcode, ProductOperands, Replacements, Result,
    rewrite,
};
use dynopt_quantize::{BLOCK, Bits, Float, Quantized, quantize};
use wildmatch::WildMatch;

use crate::pack_weights::read_weight;
use crate::patterns::swapping_last_two;
use crate::rearranged::{Rearranged, Recipe};
use crate::{PassContext, WeightFormat, WeightReport, remove_dead_code, weight_keys};

/// Smaller weights save little, and are often a model's first or last layer, whose errors count most.
const FEWEST_NUMBERS: usize = 2048;
const FEWEST_ROWS: usize = 16;

pub fn quantize_weights(module: Op<'_>, context: &mut PassContext) -> Result<()> {
    let Some(bits) = context.weight_bits() else { return Ok(()) };
    let (functions, limit) = (Function::all(module), context.rewrite_limit.clone());
    let ops = functions.iter().flat_map(|function| function.op().descendants());
    let readers: Vec<_> = ops.filter_map(|op| Reader::of(op, context)).collect();
    warn_of_idle_options(&readers, context);
    let names = |is_product| readers.iter().filter(move |reader| reader.is_product == is_product).map(Reader::name);
    let multiplied: HashSet<_> = names(true).collect();
    let tied = names(false).filter(|name| multiplied.contains(name)).map(str::to_owned).collect();

    let mut quantizer = Quantizer { context, bits, tied, stored: HashMap::new() };
    functions.into_iter().try_for_each(|function| quantizer.rewrite(function.limited_by(&limit)))
}

/// An op's use of a weight.
struct Reader<'c> {
    /// Otherwise it looks rows up.
    is_product: bool,
    operand: Value<'c>,
    /// Gives the rows that are cut into blocks: those of a table, or the columns of a product's right operand.
    recipe: Recipe,
}

impl<'c> Reader<'c> {
    fn of(op: Op<'c>, context: &PassContext) -> Option<Self> {
        let (is_product, operand) = match op.opcode()? {
            Opcode::Matmul => (true, ProductOperands::of(op.operands()).rhs),
            Opcode::Gather => {
                let GatherOperands { source, indices } = GatherOperands::of(op.operands());
                (false, Some(source).filter(|table| table.rank() == 2 && indices.len() == 1)?)
            }
            _ => return None,
        };
        let weight = Rearranged::of(operand, &context.weights)?;
        let mut recipe = weight.recipe();
        if is_product {
            recipe.push(Kind::Transpose(swapping_last_two(operand.rank())));
        }
        let is_float = weight.weight.element().is_float() && float_type(recipe.element).is_some();
        (is_float && operand.element() != Element::F64).then_some(Self { is_product, operand, recipe })
    }

    fn name(&self) -> &str {
        weight_keys::before_partitioning(&self.recipe.key)
    }
}

fn float_type(element: Element) -> Option<Float> {
    match element {
        Element::F16 => Some(Float::F16),
        Element::BF16 => Some(Float::BF16),
        Element::F32 => Some(Float::F32),
        _ => None,
    }
}

/// Whether a pattern matches some whole parts of a key, such as `layers.0` or `mlp.*_proj`.
fn is_named_by(key: &str, pattern: &str) -> bool {
    WildMatch::new(&format!("*.{pattern}.*")).matches(&format!(".{key}."))
}

fn warn_of_idle_options(readers: &[Reader<'_>], context: &mut PassContext) {
    if context.options.weights_as_inputs {
        let message = "nothing is quantised, because Options::weights_as_inputs(true) leaves no weight to store";
        return context.diagnostics.push(Diagnostic::warning(message));
    }
    for pattern in &context.options.keep_float {
        if !readers.iter().any(|reader| is_named_by(&reader.recipe.key, pattern)) {
            let message = format!("`{pattern}` is to stay float, but names no weight of a product or an embedding");
            let example = readers.first().map(|reader| format!("one such weight is called {}", reader.name()));
            context.diagnostics.push(example.into_iter().fold(Diagnostic::warning(message), Diagnostic::with_note));
        }
    }
}

/// The keys of a quantised weight.
#[derive(Clone)]
struct Stored {
    codes: String,
    scales: String,
    bits: Bits,
    depth: usize,
}

struct Quantizer<'p> {
    context: &'p mut PassContext,
    bits: Bits,
    /// Embeddings that are multiplied too. That product gives a language model's logits, which 4 bits would spoil.
    tied: HashSet<String>,
    /// `None` for a weight that stays as it is.
    stored: HashMap<Recipe, Option<Stored>>,
}

impl Quantizer<'_> {
    fn rewrite(&mut self, function: Function<'_>) -> Result<()> {
        let mut replacements = Replacements::default();
        rewrite(function, &mut |builder, op| {
            let Some(reader) = Reader::of(op, self.context) else { return Ok(None) };
            let Some(rows) = self.rows(builder, &reader)? else { return Ok(None) };
            if !reader.is_product {
                let operands = GatherOperands { source: rows, ..GatherOperands::of(op.operands()) };
                let found = builder.build(Kind::of(op)?, &operands.into_vec())?;
                return builder.cast(found, op.result().element()).map(Some);
            }
            if self.context.rewrite_limit.permit(op) {
                let matrix = builder.transpose(rows, &swapping_last_two(rows.rank()))?;
                let matrix = builder.cast(matrix, reader.operand.element())?;
                replacements.record(reader.operand, matrix);
                op.set_operands(&[ProductOperands::of(op.operands()).lhs, matrix]);
            }
            Ok(None)
        })?;
        replacements.finish(function);
        remove_dead_code(function, self.context)
    }

    fn rows<'c>(&mut self, builder: &mut Builder<'c>, reader: &Reader<'c>) -> Result<Option<Value<'c>>> {
        if !self.stored.contains_key(&reader.recipe) {
            let stored = self.store(reader)?;
            self.stored.insert(reader.recipe.clone(), stored);
        }
        let weights = &self.context.weights;
        let stored = self.stored[&reader.recipe].clone().filter(|stored| weights.contains_key(&stored.codes));
        let Some(Stored { codes, scales, bits, depth }) = stored else { return Ok(None) };
        let operands = [read_weight(builder, codes, weights)?, read_weight(builder, scales, weights)?];
        let dequantize = Kind::Dequantize { bits: bits as usize, block: BLOCK, depth: (depth as i64).into() };
        builder.build(dequantize, &operands).map(Some)
    }

    fn store(&mut self, reader: &Reader<'_>) -> Result<Option<Stored>> {
        let (key, rows) = (&reader.recipe.key, reader.recipe.evaluate(&self.context.weights)?);
        let bits = if self.tied.contains(reader.name()) { Bits::Eight } else { self.bits };
        let (quantized, float_bytes) = (self.quantize(key, &rows, bits), rows.bytes().len());
        let (format, bytes) = match &quantized {
            Ok(Quantized { codes, scales, error }) => {
                (WeightFormat::Codes { bits: bits as usize, error: *error }, codes.len() + scales.len())
            }
            Err(why) => (WeightFormat::Float { element: rows.element(), why }, float_bytes),
        };
        self.context.weight_reports.push(WeightReport { name: key.clone(), format, bytes, float_bytes });

        let Ok(Quantized { codes, scales, .. }) = quantized else { return Ok(None) };
        let (&depth, leading) = rows.shape().split_last().expect("there are rows");
        let mut insert = |suffix: &str, element: Element, bytes: Vec<u8>| {
            let length = bytes.len() / element.bytes() / leading.iter().product::<usize>();
            let array = Array::new(element, [leading, &[length]].concat(), bytes);
            weight_keys::insert(&mut self.context.weights, &format!("{key}.{suffix}"), array)
        };
        let (codes, scales) = (insert("codes", Element::U8, codes), insert("scales", Element::BF16, scales));
        Ok(Some(Stored { codes, scales, bits, depth }))
    }

    /// The error says why the weight stays as it is.
    fn quantize(&self, key: &str, rows: &Array, bits: Bits) -> std::result::Result<Quantized, &'static str> {
        let &[count, depth] = rows.shape().last_chunk().expect("there are rows");
        if self.context.options.keep_float.iter().any(|pattern| is_named_by(key, pattern)) {
            return Err("kept by name");
        }
        if rows.count() < FEWEST_NUMBERS || count < FEWEST_ROWS || depth < BLOCK {
            return Err("too small");
        }
        let float = float_type(rows.element()).expect("a reader reads floats");
        quantize(rows.bytes(), float, depth, bits).ok_or("not finite")
    }
}
