//! Checks the sizes that the model's Python code read, in a graph that dynopt traced itself.
//!
//! Such a graph lacks the guards that PyTorch raises inside an op, so the size that it recorded for `x[:5]` may hold
//! only for inputs like the example. That does no harm, since we infer sizes ourselves, unless the model read the size.

use std::collections::HashMap;

use dynopt_dialects::{Element, Result};
use dynopt_shapes::{Claim, Expr};

use crate::call::Symbols;
use crate::file::python::Python;
use crate::file::schema::{SymInt, TensorMeta};
use crate::tensor::{Emitter, Operand, Tensor, number};

const WHY: &str = "the model reads the size of this result, which was traced only for inputs like the example";

/// The values of the symbols that are not dims of the inputs: int arguments, and numbers and sizes from the data.
#[derive(Clone, Default)]
pub struct OtherSymbols<'e>(HashMap<String, Operand<'e>>);

impl<'e> OtherSymbols<'e> {
    /// Notes the value of a recorded integer, if that is a symbol which has none yet.
    pub fn learn(&mut self, recorded: &SymInt, value: impl FnOnce() -> Operand<'e>) {
        if let Some(symbol) = recorded.symbol() {
            self.0.entry(symbol.to_owned()).or_insert_with(value);
        }
    }

    /// Fails the run unless these axes of a tensor have the sizes that PyTorch recorded.
    pub fn check(&self, tensor: Tensor<'e>, axes: &[usize], meta: &TensorMeta, symbols: &Symbols<'_>) -> Result<()> {
        let emit = tensor.emit;
        for (size, recorded) in axes.iter().filter_map(|&axis| Some((tensor.size(axis), meta.sizes.get(axis)?))) {
            let traced = match (symbols.size(recorded), recorded) {
                (Some(traced), _) if traced == size => continue,
                (Some(traced), _) => Some(traced.into()),
                (None, SymInt::Expr { expr_str, .. }) => self.evaluate(&Python::parse(expr_str)?, emit, symbols),
                (None, SymInt::Int(_)) => None,
            };
            match traced {
                Some(Operand::Int(traced)) if emit.equal(&size, &traced) => {}
                // As two bounds, it is not warned of as an equation would be.
                Some(Operand::Int(traced)) => {
                    emit.assert(&Claim::And(vec![size.at_least(&traced), size.at_most(&traced)]), WHY)?;
                }
                Some(traced) => emit.require(emit.tensor(size, Element::I64).eq(traced), WHY)?,
                None => {}
            }
        }
        Ok(())
    }

    /// A SymPy expression, unless it has a symbol or a function that we do not know.
    fn evaluate(&self, expression: &Python, emit: &'e Emitter<'e>, symbols: &Symbols<'_>) -> Option<Operand<'e>> {
        let (class, arguments) = expression.as_call()?;
        let function = match (class, arguments) {
            ("Symbol", [Python::Text(name)]) => {
                return symbols.dim(name).map(Operand::from).or_else(|| self.0.get(name).cloned());
            }
            ("Integer", [Python::Int(value)]) => return Some(Expr::int(*value).into()),
            ("Add", _) => "add",
            ("Mul", _) => "mul",
            ("Min", _) => "min",
            ("Max", _) => "max",
            ("FloorDiv" | "CleanDiv", _) => "floordiv",
            ("Mod" | "PythonMod", _) => "mod",
            ("Pow" | "PowByNatural", _) => "pow",
            _ => return None,
        };
        let operands = arguments.iter().map(|argument| self.evaluate(argument, emit, symbols));
        operands.reduce(|left, right| number::apply(emit, function, &[left?, right?]).ok())?
    }
}
