//! One node, as its handler sees it.

mod attribute;
mod axes;
mod broadcast;
mod known;
mod quantized;
mod stored;
mod symbolic;
pub mod value;

use dynopt_dialects::{Diagnostic, Element, Result};

use attribute::FromAttribute;
pub use axes::Axes;
pub use broadcast::Broadcasts;
pub use known::Known;
pub use quantized::{Codes, Grouping, Quantized};
pub use stored::Stored;

use super::file::data_type::DataType;
use super::file::schema::{self, Attribute};
use crate::tensor::{Emitter, Tensor};
use value::Value;

/// How the graph uses a result.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    None,
    OnlyReturned,
    Read,
}

pub struct Node<'e> {
    pub emit: &'e Emitter<'e>,
    pub known: &'e Known<'e>,
    pub broadcasts: &'e Broadcasts<'e>,
    pub stored: &'e Stored<'e>,
    pub message: &'e schema::Node,
    /// The opset of its domain.
    pub version: i64,
    /// By name, with those that refer to a function's attributes resolved.
    pub attributes: Vec<(&'e str, &'e Attribute)>,
    pub inputs: Vec<Value<'e>>,
    pub uses: Vec<Use>,
    /// If the model has random ops, an i64 scalar that differs for each call and each turn of a loop.
    pub noise: Option<Tensor<'e>>,
}

impl<'e> Node<'e> {
    /// Without its domain.
    pub fn op(&self) -> &'e str {
        &self.message.op_type
    }

    pub fn attribute<T: FromAttribute<'e>>(&self, name: &str) -> Result<Option<T>> {
        let Some((_, attribute)) = self.attributes.iter().find(|(own, _)| *own == name) else { return Ok(None) };
        T::read(attribute).map(Some).ok_or_else(|| Diagnostic::error(format!("attribute `{name}` must be {}", T::WHAT)))
    }

    pub fn get<T: FromAttribute<'e>>(&self, name: &str) -> Result<T> {
        self.attribute(name)?.ok_or_else(|| Diagnostic::error(format!("attribute `{name}` is missing")))
    }

    pub fn or<T: FromAttribute<'e>>(&self, name: &str, default: T) -> Result<T> {
        Ok(self.attribute(name)?.unwrap_or(default))
    }

    /// A count or a size, from 1 to `i32::MAX`.
    pub fn positive(&self, name: &str, default: Option<i64>) -> Result<i64> {
        let number = default.map_or_else(|| self.get(name), |default| self.or(name, default))?;
        ensure!((1..=i32::MAX.into()).contains(&number), "attribute `{name}` must be positive, and fit in 32 bits");
        Ok(number)
    }

    /// A list of `count` numbers that fit in 32 bits. The default is also the least that each may be.
    pub fn each(&self, name: &str, count: usize, default: i64) -> Result<Vec<i64>> {
        let numbers = self.attribute(name)?.filter(|all: &Vec<i64>| !all.is_empty()).unwrap_or(vec![default; count]);
        ensure!(numbers.len() == count, "attribute `{name}` needs {count} values, not {}", numbers.len());
        let is_in_range = |number| (default..=i32::MAX.into()).contains(number);
        ensure!(numbers.iter().all(is_in_range), "attribute `{name}` must be at least {default}, and fit in 32 bits");
        Ok(numbers)
    }

    /// The element type that an attribute names. 0 is the same as none.
    pub fn element(&self, name: &str, default: Element) -> Result<Element> {
        self.attribute(name)?.filter(|&number| number != 0).map_or(Ok(default), |number| DataType(number).element())
    }

    /// The axis of `x` that the attribute `axis` names.
    pub fn axis(&self, x: Tensor<'e>, default: i64) -> Result<usize> {
        x.axis(self.or("axis", default)?)
    }

    pub fn value(&self, input: usize) -> &Value<'e> {
        self.inputs.get(input).unwrap_or(&Value::Absent)
    }

    pub fn tensor(&self, input: usize) -> Result<Tensor<'e>> {
        self.value(input).tensor().map_err(|error| error.about(format_args!("input {input}")))
    }

    pub fn optional(&self, input: usize) -> Result<Option<Tensor<'e>>> {
        if matches!(self.value(input), Value::Absent) { Ok(None) } else { self.tensor(input).map(Some) }
    }

    pub fn input(&self) -> Result<Tensor<'e>> {
        self.tensor(0)
    }

    /// The first `N` inputs.
    pub fn tensors<const N: usize>(&self) -> Result<[Tensor<'e>; N]> {
        let mut tensors = [self.input()?; N];
        for (input, tensor) in tensors.iter_mut().enumerate() {
            *tensor = self.tensor(input)?;
        }
        Ok(tensors)
    }

    /// Every input, of which there is at least one.
    pub fn all(&self) -> Result<Vec<Tensor<'e>>> {
        (0..self.inputs.len().max(1)).map(|input| self.tensor(input)).collect()
    }

    /// Two tensors, ready for an elementwise op.
    pub fn pair(&self, a: Tensor<'e>, b: Tensor<'e>) -> Result<[Tensor<'e>; 2]> {
        let aligned = self.broadcasts.aligned(&[a, b])?;
        Ok([aligned[0], aligned[1]])
    }

    pub fn is_used(&self, result: usize) -> bool {
        self.uses.get(result).is_some_and(|&how| how != Use::None)
    }
}
