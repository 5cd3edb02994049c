//! Turns the file's tensors into constants and weights.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use dynopt_dialects::{Array, DimValues, Kind, Result, TensorType, Weights, evaluate};

use super::known::MOST_ELEMENTS;
use super::value::Value;
use crate::names::unique;
use crate::onnx::file::data_type::DataType;
use crate::onnx::file::{Tensors, schema};
use crate::tensor::{Emitter, Tensor};

/// Enough for the scales or the corners that `Resize` takes.
const MOST_FLOATS: usize = 10;

pub struct Stored<'m> {
    pub tensors: &'m Tensors<'m>,
    pub weights: RefCell<Weights>,
    taken: RefCell<HashSet<String>>,
    /// By the address of the message, or of the bytes that a weight was made from.
    keys: RefCell<HashMap<(usize, String), String>>,
}

impl<'m> Stored<'m> {
    /// No weight gets one of the `reserved` names, so each can become an input.
    pub fn new(tensors: &'m Tensors<'m>, reserved: HashSet<String>) -> Self {
        Self { tensors, weights: RefCell::default(), taken: RefCell::new(reserved), keys: RefCell::default() }
    }

    pub fn emit<'e>(&self, emit: &'e Emitter<'e>, tensor: &schema::Tensor, name: &str) -> Result<Value<'e>> {
        let array = self.tensors.load(tensor).map_err(|error| error.about(format_args!("tensor `{name}`")))?;
        let held = self.hold(emit, std::ptr::from_ref(tensor).addr(), name, array)?;
        let data_type = DataType(tensor.data_type.into());
        Ok(if data_type.code().is_some() { Value::Coded(held, data_type) } else { Value::Tensor(held) })
    }

    /// What may be a list of sizes is a constant, and anything else a [weight](Self::weight).
    pub fn hold<'e>(&self, emit: &'e Emitter<'e>, source: usize, name: &str, array: Array) -> Result<Tensor<'e>> {
        let may_list_sizes = array.element().bytes() >= 4 && array.element().is_integer();
        let most = if may_list_sizes { MOST_ELEMENTS } else { MOST_FLOATS };
        if array.count() <= most { Ok(emit.constant(array)) } else { self.weight(emit, source, name, || Ok(array)) }
    }

    /// A weight, which is made only once for one `source` and name.
    pub fn weight<'e>(
        &self,
        emit: &'e Emitter<'e>,
        source: usize,
        name: &str,
        make: impl FnOnce() -> Result<Array>,
    ) -> Result<Tensor<'e>> {
        let known = self.keys.borrow().get(&(source, name.to_owned())).cloned();
        let key = match known {
            Some(key) => key,
            None => self.add(name, make()?),
        };
        self.keys.borrow_mut().insert((source, name.to_owned()), key.clone());
        let TensorType { element, shape } = TensorType::of_array(&self.weights.borrow()[&key]);
        emit.build(Kind::Weight { key, element, shape }, &[])
    }

    /// Keeps an array, and gives its key.
    pub fn add(&self, name: &str, array: Array) -> String {
        let key = unique(if name.is_empty() { "constant" } else { name }, &mut self.taken.borrow_mut());
        self.weights.borrow_mut().insert(key.clone(), array);
        key
    }

    /// The contents of a tensor that is a constant or a weight itself.
    pub fn contents(&self, x: Tensor<'_>) -> Option<Array> {
        match x.value.definition()?.0 {
            Kind::Weight { key, .. } => self.weights.borrow().get(&key).cloned(),
            constant @ Kind::Constant { .. } => evaluate(&constant, &[], &DimValues::new()).ok(),
            _ => None,
        }
    }
}
