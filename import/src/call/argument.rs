//! A node's arguments, and the Rust types that a handler can ask for.

use dynopt_dialects::{Element, Result};
use dynopt_shapes::{Claim, Expr};

use super::alias::Place;
use crate::file::schema::{Dtype, Graph};
use crate::tensor::{Emitter, Operand, Tensor};

#[derive(Clone)]
pub enum Arg<'e> {
    None,
    Tensor(Place<'e>),
    Number(Operand<'e>),
    List(Vec<Arg<'e>>),
    Text(&'e str),
    Dtype(Dtype),
    Graph(&'e Graph),
    /// A device, a memory format, or something else that no op reads.
    Other,
}

/// An error's message reads as the end of "argument `dim` ...".
pub trait FromArg<'e>: Sized {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self>;
}

/// A tensor or a Python number. Export passes numbers where a schema says `Tensor other`.
impl<'e> FromArg<'e> for Operand<'e> {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        match arg {
            Arg::Tensor(place) => place.read().map(Self::Tensor),
            Arg::Number(number) => Ok(emit.known(number)),
            _ => bail!("must be a tensor or a number"),
        }
    }
}

/// A number becomes the rank-0 tensor that `torch.tensor` would make of it.
impl<'e> FromArg<'e> for Tensor<'e> {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        let operand = Operand::from_arg(arg, emit)?;
        Ok(emit.tensor(&operand, crate::tensor::result_type(std::slice::from_ref(&operand))))
    }
}

/// A size. One that is known only at run time becomes a dim, so it must not be negative: see `Call::signed`.
impl<'e> FromArg<'e> for Expr {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        emit.size_of(&Operand::from_arg(arg, emit)?)
    }
}

/// A constant small enough that a product of two cannot overflow: a dim, a stride, a count. Read a value that may
/// be any integer as an `Operand`.
impl<'e> FromArg<'e> for i64 {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        let value = match Operand::from_arg(arg, emit)? {
            Operand::Int(size) => emit.simplify(&size).as_int(),
            Operand::Bool(Claim::Bool(flag)) => Some(flag.into()),
            _ => None,
        };
        let Some(value) = value else { bail!("must be a constant integer") };
        ensure!(i32::try_from(value).is_ok(), "is {value}, which does not fit in 32 bits");
        Ok(value)
    }
}

impl<'e> FromArg<'e> for f64 {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        let Some(value) = Operand::from_arg(arg, emit)?.constant() else { bail!("must be a constant number") };
        Ok(value)
    }
}

impl<'e> FromArg<'e> for bool {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        match arg {
            Arg::Number(Operand::Bool(claim)) => emit.decide(claim, true, "a flag must be as in the example"),
            _ => Ok(f64::from_arg(arg, emit)? != 0.0),
        }
    }
}

impl<'e> FromArg<'e> for &'e str {
    fn from_arg(arg: &Arg<'e>, _: &'e Emitter<'e>) -> Result<Self> {
        let Arg::Text(text) = arg else { bail!("must be a string") };
        Ok(text)
    }
}

impl<'e> FromArg<'e> for Element {
    fn from_arg(arg: &Arg<'e>, _: &'e Emitter<'e>) -> Result<Self> {
        let Arg::Dtype(dtype) = arg else { bail!("must be a dtype") };
        dtype.element()
    }
}

impl<'e, T: FromArg<'e>> FromArg<'e> for Option<T> {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        if matches!(arg, Arg::None) { Ok(None) } else { T::from_arg(arg, emit).map(Some) }
    }
}

/// A lone value is a list of one, so `dim` and `dims` overloads can share a handler.
impl<'e, T: FromArg<'e>> FromArg<'e> for Vec<T> {
    fn from_arg(arg: &Arg<'e>, emit: &'e Emitter<'e>) -> Result<Self> {
        match arg {
            Arg::List(items) => items.iter().map(|item| T::from_arg(item, emit)).collect(),
            lone => Ok(vec![T::from_arg(lone, emit)?]),
        }
    }
}
