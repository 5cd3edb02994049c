//! The arguments of the model's `forward`.

use std::collections::HashSet;

use dynopt_dialects::{Array, Element, Result, TensorType};
use dynopt_shapes::Expr;

use super::Frame;
use crate::call::{Symbols, unique};
use crate::file::schema::{Argument, Graph, InputSpec, Program, TensorMeta};
use crate::file::tree::KeyPath;
use crate::tensor::Tensor;

/// A leaf of the arguments of `forward`.
pub struct UserInput<'e> {
    pub name: String,
    /// What the graph calls it.
    pub placeholder: &'e str,
    pub kind: InputKind<'e>,
}

pub enum InputKind<'e> {
    Tensor(&'e TensorMeta),
    Number(Element),
    /// The export has baked this value into the graph.
    Fixed(Array),
    /// None or a string, which no caller can pass.
    Absent,
}

pub fn user_inputs<'e>(
    program: &'e Program,
    paths: &[KeyPath],
    taken: &mut HashSet<String>,
) -> Result<Vec<UserInput<'e>>> {
    let graph = &program.graph_module.graph;
    let mut leaves = Vec::new();
    for spec in &program.graph_module.signature.input_specs {
        match spec {
            InputSpec::UserInput { arg } => leaves.push((arg.names().pop().unwrap_or_default(), kind_of(arg, graph)?)),
            InputSpec::ConstantInput { name, value } => leaves.push((name, kind_of(value, graph)?)),
            InputSpec::CustomObj { custom_obj_name } => {
                bail!("{custom_obj_name} is a script object, not a tensor")
            }
            _ => {}
        }
    }
    let paths = Some(paths).filter(|paths| paths.len() == leaves.len());
    let input = |(position, (placeholder, kind)): (usize, (&'e str, _))| {
        let name = paths.map_or_else(|| placeholder.to_owned(), |paths| paths[position].join("_"));
        UserInput { name: unique(&name, taken), placeholder, kind }
    };
    Ok(leaves.into_iter().enumerate().map(input).collect())
}

fn kind_of<'e>(argument: &'e Argument, graph: &'e Graph) -> Result<InputKind<'e>> {
    Ok(match argument {
        Argument::Tensor(tensor) => match graph.tensor_values.get(&tensor.name) {
            Some(meta) => InputKind::Tensor(meta),
            None => bail!("the file does not describe the input {}", tensor.name),
        },
        Argument::Either(inner) => kind_of(inner, graph)?,
        Argument::Name(name) if graph.sym_int_values.contains_key(name) => InputKind::Number(Element::I64),
        Argument::Name(name) if graph.sym_bool_values.contains_key(name) => InputKind::Number(Element::Bool),
        Argument::Name(_) => InputKind::Number(Element::F64),
        Argument::Int(value) => InputKind::Fixed(Array::from_i64(Element::I64, *value)),
        Argument::Float(value) => InputKind::Fixed(Array::from_f64(Element::F64, value.0)),
        Argument::Bool(value) => InputKind::Fixed(Array::from_i64(Element::Bool, (*value).into())),
        _ => InputKind::Absent,
    })
}

impl UserInput<'_> {
    pub fn ty(&self, symbols: &Symbols<'_>) -> Result<Option<TensorType>> {
        let ty = match &self.kind {
            InputKind::Tensor(meta) => {
                let shape = meta.sizes.iter().map(|size| symbols.size(size)).collect::<Option<Vec<_>>>();
                let is_legal = |size: &Expr| size.as_int().is_none_or(|size| size >= 0);
                let Some(shape) = shape.filter(|shape| shape.iter().all(is_legal)) else { bail!("a size is negative") };
                TensorType::new(meta.element()?, shape)
            }
            InputKind::Number(element) => TensorType::new(*element, Vec::new()),
            InputKind::Fixed(value) => TensorType::of_array(value),
            InputKind::Absent => return Ok(None),
        };
        Ok(Some(ty))
    }

    /// Refuses a number that the export was not made for.
    pub fn check_number<'e>(&self, given: Tensor<'e>, frame: &Frame<'e>) -> Result<()> {
        let (emit, name) = (frame.emit, &self.name);
        if let InputKind::Fixed(value) = &self.kind {
            let text = match value.element() {
                Element::Bool => (value.i64_at(0) != 0).to_string(),
                Element::I64 => value.i64_at(0).to_string(),
                _ => value.f64_at(0).to_string(),
            };
            let is_same =
                if value.f64_at(0).is_nan() { given.is_nan() } else { given.eq(emit.constant(value.clone())) };
            emit.require(is_same, &format!("the export fixed input {name} at {text}, so it cannot differ"))?;
        }
        let recorded = frame.graph.sym_int_values.get(self.placeholder);
        let Some(recorded) = recorded else { return Ok(()) };
        if let Some(size) = frame.symbols.size(recorded) {
            emit.require(given.eq(&size), &format!("the model was exported only for {name} == {size}"))?;
        }
        let Some(bounds) = frame.symbols.bounds_of(recorded) else { return Ok(()) };
        // Like PyTorch's own input check, this ignores the lower bounds that tracing gives by default.
        if let Some(min) = bounds.min().filter(|min| ![0, 2].contains(min)) {
            emit.require(given.ge(min), &format!("the model was exported only for {name} >= {min}"))?;
        }
        if let Some(max) = bounds.max() {
            emit.require(given.le(max), &format!("the model was exported only for {name} <= {max}"))?;
        }
        Ok(())
    }
}
