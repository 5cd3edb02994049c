//! A function's manifest, and the layout of its weights.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Diagnostic, Element, Function, Kind, Opcode, Result, Scope, SourcePoint, TensorType, Weights, walk,
};
use dynopt_passes::weight_keys;
use dynopt_runtime::{DType, Manifest, manifest, weight_offsets};

/// The weights that a function reads, in the order of their first use.
pub struct WeightLayout<'c> {
    pub keys: Vec<String>,
    /// For each weight, constant and state input.
    pub offsets: HashMap<Value<'c>, u64>,
}

impl<'c> WeightLayout<'c> {
    /// Adds the function's constants to `weights`.
    pub fn of(function: Function<'c>, weights: &mut Weights) -> Result<Self> {
        let state = |(number, input)| Some((input, function.input_attribute::<String>(number, Function::STATE)?));
        let mut uses: Vec<_> = function.inputs().into_iter().enumerate().filter_map(state).collect();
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
        let (mut keys, mut seen) = (Vec::new(), BTreeSet::new());
        for (value, key) in &uses {
            check_weight(*value, key, weights).map_err(|error| error.at(value.location()))?;
            if seen.insert(key) {
                keys.push(key.clone());
            }
        }
        let by_key: BTreeMap<_, _> =
            keys.iter().zip(weight_offsets(keys.iter().map(|key| weights[key].bytes().len()))).collect();
        let offsets = uses.iter().map(|(value, key)| (*value, by_key[key])).collect();
        Ok(Self { keys, offsets })
    }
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

/// All but the target, the checks and the kernels.
pub fn manifest<'c>(function: Function<'c>, layout: &WeightLayout<'c>) -> Result<Manifest> {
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
    let input = |(number, input): (usize, Value<'c>)| manifest::Input {
        name: function.input_name(number),
        dtype: dtype(input.element()),
        shape: input.shape(),
        state: layout.offsets.get(&input).copied(),
        default: function.input_default(number),
    };
    let mut ordinary = 0..;
    let output = |(number, result): (usize, Value<'c>)| {
        let updates = function.result_attribute::<i64>(number, Function::UPDATES).map(|input| input as usize);
        let default =
            updates.map_or_else(|| format!("out{}", ordinary.next().unwrap_or(0)), |input| function.input_name(input));
        let name = function.result_attribute(number, Function::NAME).unwrap_or(default);
        manifest::Output { name, dtype: dtype(result.element()), shape: result.shape(), updates }
    };
    Ok(Manifest {
        dims: dims.into_iter().map(dim).collect(),
        assumptions: function.assumptions()?,
        inputs: function.inputs().into_iter().enumerate().map(input).collect(),
        outputs: function.results().into_iter().enumerate().map(output).collect(),
        ..Manifest::default()
    })
}

pub fn source_of(op: Op<'_>) -> Option<String> {
    SourcePoint::of(op.location()).map(|point| point.to_string())
}

pub fn element(of: DType) -> Element {
    Element::all().find(|&element| dtype(element) == of).expect("each dtype is an element type")
}

pub fn dtype(element: Element) -> DType {
    match element {
        Element::Bool => DType::Bool,
        Element::U8 => DType::U8,
        Element::I8 => DType::I8,
        Element::I16 => DType::I16,
        Element::I32 => DType::I32,
        Element::I64 => DType::I64,
        Element::F16 => DType::F16,
        Element::BF16 => DType::BF16,
        Element::F32 => DType::F32,
        Element::F64 => DType::F64,
    }
}
