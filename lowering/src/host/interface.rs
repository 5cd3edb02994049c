//! A function's manifest, and the layout of its weights.

use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Function, Kind, Opcode, Result, Scope, TensorType, Weights, walk};
use dynopt_passes::memory::Update;
use dynopt_passes::weight_keys;
use dynopt_runtime::{Manifest, manifest, weight_offsets};

use super::formats::format_of;
use super::state::EmptyAxes;
use super::transfers::describe;
use super::types::{dtype, element_type};

/// The weights that some functions read, in the order of their first use.
#[derive(Default)]
pub struct WeightLayout<'c> {
    pub keys: Vec<String>,
    /// For each weight and constant, and each state input that does not start as zeros.
    pub offsets: HashMap<Value<'c>, u64>,
    /// The bytes in each format.
    pub formats: BTreeMap<String, u64>,
}

impl<'c> WeightLayout<'c> {
    /// Adds the functions' constants to `weights`.
    pub fn of(functions: &[Function<'c>], weights: &mut Weights) -> Result<Self> {
        let mut uses = Vec::new();
        functions.iter().for_each(|&function| add_uses(function, weights, &mut uses));
        for (value, key) in &uses {
            check_weight(*value, key, weights).map_err(|error| error.at(value.location()))?;
        }
        uses.retain(|(value, key)| value.producer().is_some() || !is_all_zeros(weights[key].bytes()));

        let (mut keys, mut positions, mut similar) =
            (Vec::<String>::new(), HashMap::new(), HashMap::<_, Vec<_>>::new());
        for (_, key) in &uses {
            positions.entry(key).or_insert_with(|| {
                // Entries that were traced apart may know one weight by two names, and each has folded its own.
                let bytes = weights[key].bytes();
                let similar = similar.entry((bytes.len(), &bytes[..bytes.len().min(256)])).or_default();
                let is_same = |&other: &usize| functions.len() > 1 && weights[&keys[other]].bytes() == bytes;
                similar.iter().copied().find(is_same).unwrap_or_else(|| {
                    similar.extend((functions.len() > 1).then_some(keys.len()));
                    keys.push(key.clone());
                    keys.len() - 1
                })
            });
        }
        let starts = weight_offsets(keys.iter().map(|key| weights[key].bytes().len()));
        let offsets = uses.iter().map(|(value, key)| (*value, starts[positions[key]])).collect();
        let mut formats = BTreeMap::new();
        let one_use_of_each: HashMap<_, _> = uses.iter().rev().map(|(value, key)| (positions[key], *value)).collect();
        for (position, value) in one_use_of_each {
            *formats.entry(format_of(value)).or_default() += weights[&keys[position]].bytes().len() as u64;
        }
        Ok(Self { keys, offsets, formats })
    }
}

fn add_uses<'c>(function: Function<'c>, weights: &mut Weights, uses: &mut Vec<(Value<'c>, String)>) {
    let state = |(number, input)| Some((input, function.input_attribute::<String>(number, Function::STATE)?));
    uses.extend(function.inputs().into_iter().enumerate().filter_map(state));
    for operand in function.op().descendants().into_iter().flat_map(Op::operands) {
        let is_outside_groups =
            operand.producer().and_then(Op::block).is_some_and(|block| !block.parent().is(Opcode::Group));
        match operand.definition().filter(|_| is_outside_groups) {
            Some((Kind::Weight { key, .. }, _)) => uses.push((operand, key)),
            Some((Kind::Constant { value, .. }, _)) => {
                let key = weight_keys::insert(weights, &format!("constant.{}", uses.len()), value);
                uses.push((operand, key));
            }
            _ => {}
        }
    }
}

fn is_all_zeros(bytes: &[u8]) -> bool {
    const ZEROS: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

fn check_weight(value: Value<'_>, key: &str, weights: &Weights) -> Result<()> {
    let Some(array) = weights.get(key) else {
        return Err(Diagnostic::error(format!("there is no weight `{key}`"))
            .with_note("the module's dyn.weights attribute names their file"));
    };
    let (stored, used) = (TensorType::of_array(array), value.ty());
    let is_constant = value.made_by(Opcode::Constant).is_some();
    if stored == used || is_constant {
        Ok(())
    } else {
        Err(Diagnostic::error(format!("weight `{key}` is {stored}, but is used as {used}")))
    }
}

/// The manifest of the first entry of a program that is not to be compiled. All its state counts as blank.
pub fn interface(entries: &[Function<'_>]) -> Result<Manifest> {
    signature(entries[0], &WeightLayout::default(), &EmptyAxes::of(entries)?)
}

/// All but the target, and what the code refers to: checks, kernels and custom calls.
pub fn manifest<'c>(function: Function<'c>, layout: &WeightLayout<'c>, empty_axes: &EmptyAxes) -> Result<Manifest> {
    let mut transfers = Vec::new();
    walk(function, &mut |op, scope| {
        transfers.extend(op.transfer().map(|transfer| describe(op, &transfer, scope)).transpose()?);
        Ok(())
    })?;
    Ok(Manifest { transfers, ..signature(function, layout, empty_axes)? })
}

fn signature<'c>(function: Function<'c>, layout: &WeightLayout<'c>, empty_axes: &EmptyAxes) -> Result<Manifest> {
    let scope = Scope::at_entry(function)?;
    let given = function.inputs().into_iter().flat_map(Value::shape).flat_map(|size| size.dims());
    let mut dims: BTreeMap<String, bool> = given.map(|dim| (dim, false)).collect();
    walk(function, &mut |op, scope| {
        dims.extend(scope.dims_defined_by(op).into_iter().map(|dim| (dim, true)));
        Ok(())
    })?;
    let dim = |(name, data_dependent): (String, bool)| manifest::Dim {
        constraint: scope.declared(&name),
        name,
        data_dependent,
    };
    let inputs = function.inputs();
    let is_blank = |number| function.is_state(number) && !layout.offsets.contains_key(&inputs[number]);
    let input = |(number, form): (usize, manifest::StateForm)| manifest::Input {
        name: function.input_name(number),
        dtype: dtype(inputs[number].element()),
        unsigned: element_type(inputs[number].element()).is_wide_unsigned(),
        shape: function.in_users_order(number, inputs[number].shape()),
        state: function.is_state(number).then(|| layout.offsets.get(&inputs[number]).copied().unwrap_or(0)),
        form: form.with_piece(function.piece(number)),
        default: function.input_default(number),
    };
    let output = |(number, (result, name)): (usize, (Value<'c>, String))| {
        let updates = function.updated_input(number);
        let shape = updates.map_or_else(|| result.shape(), |input| function.in_users_order(input, result.shape()));
        let written = match Update::of(function, number) {
            Some(Update::Appended) => manifest::Written::Appended,
            Some(Update::InPlace) => manifest::Written::InPlace,
            _ => manifest::Written::Anew,
        };
        let ty = element_type(result.element());
        manifest::Output { name, dtype: ty.dtype(), unsigned: ty.is_wide_unsigned(), shape, updates, written }
    };
    Ok(Manifest {
        dims: dims.into_iter().map(dim).collect(),
        assumptions: function.assumptions()?,
        inputs: empty_axes.forms(function, is_blank)?.into_iter().enumerate().map(input).collect(),
        outputs: function.results().into_iter().zip(function.result_names()).enumerate().map(output).collect(),
        ..Manifest::default()
    })
}
