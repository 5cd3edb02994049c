//! The conditions on the inputs under which the graph was traced.

use std::collections::HashMap;

use dynopt_dialects::{Diagnostic, Element, Result};
use dynopt_shapes::{Claim, Comparison, Expr};

use crate::call::{Arg, FromArg};
use crate::file::python::Python;
use crate::options::Options;
use crate::tensor::{Emitter, Operand, number};

pub struct Guards<'e> {
    pub emit: &'e Emitter<'e>,
    /// By each name that a guard may use: the keys of its path, joined by `_`.
    pub inputs: HashMap<String, Arg<'e>>,
}

impl<'e> Guards<'e> {
    /// Gives the guards that are claims about dims, now assumed. The others become checks in the function.
    pub fn impose(&self, guards: &[String], options: &Options) -> Result<Vec<Claim>> {
        let mut assumptions = Vec::new();
        for text in guards {
            let in_guard = |error: Diagnostic| error.with_note(format!("in the export's guard `{text}`"));
            let guard = Python::parse(text)?;
            if reads_layout(&guard) || (options.choices.ignore_size_one_guards && only_excludes_one(&guard)) {
                continue;
            }
            match self.emit.settle(self.evaluate(&guard)).map_err(in_guard)? {
                Operand::Bool(claim) if self.emit.holds(&claim) => {}
                Operand::Bool(claim) => {
                    let mut claim = self.simplified(claim);
                    if options.choices.ignore_size_one_guards {
                        claim = waived_at_size_one(claim);
                    }
                    self.emit.builder().scope.assume(&claim).map_err(in_guard)?;
                    assumptions.push(claim);
                }
                other => {
                    let message = format!("the model was exported only for inputs with {text}");
                    self.emit.require(self.emit.tensor(other, Element::Bool), &message)?;
                }
            }
        }
        Ok(assumptions)
    }

    fn simplified(&self, claim: Claim) -> Claim {
        match claim {
            // An equation simplifies to nothing once it is assumed, but not before.
            Claim::Compare(comparison @ (Comparison::Eq | Comparison::Ne), left, right) => {
                Claim::Compare(comparison, self.emit.simplify(&left), self.emit.simplify(&right))
            }
            other => other,
        }
    }

    fn evaluate(&self, expression: &Python) -> Result<Operand<'e>> {
        if let Some((function, arguments)) = expression.as_call() {
            let operands = arguments.iter().map(|argument| self.evaluate(argument)).collect::<Result<Vec<_>>>()?;
            return number::apply(self.emit, function, &operands);
        }
        match expression {
            Python::Int(value) => Ok((*value).into()),
            Python::Float(value) => Ok((*value).into()),
            Python::Name(name) if name == "True" || name == "False" => Ok((name == "True").into()),
            Python::Member(object, axis) if let Some(tensor) = receiver(object, "size") => {
                let shape = self.input(tensor)?.as_tensor().map(|tensor| tensor.shape()).unwrap_or_default();
                let Some(size) = axis.parse().ok().and_then(|axis: usize| shape.get(axis)) else {
                    bail!("the input has no axis {axis}")
                };
                Ok(size.into())
            }
            _ => self.input(expression),
        }
    }

    /// The input that a source such as `L['batch']['ids']` names.
    fn input(&self, mut source: &Python) -> Result<Operand<'e>> {
        let mut keys = Vec::new();
        while let Python::Member(object, key) = source {
            keys.insert(0, key.as_str());
            source = object;
        }
        ensure!(*source == Python::Name("L".to_owned()), "expected a number, a size or an input");
        // The first key may be the `kwargs` of `**kwargs`, which is no part of the input's name.
        let names = [keys.join("_"), keys.get(1..).unwrap_or_default().join("_")];
        let Some(input) = names.iter().find_map(|name| self.inputs.get(name)) else {
            bail!("there is no input {}", names[0])
        };
        Operand::from_arg(input, self.emit)
    }
}

/// The `x` of `x.method()`.
fn receiver<'a>(call: &'a Python, method: &str) -> Option<&'a Python> {
    let Python::Call(function, _) = call else { return None };
    match &**function {
        Python::Member(object, name) if name == method => Some(object),
        _ => None,
    }
}

/// Inputs arrive as values, and the program treats them as laid out like the examples.
fn reads_layout(expression: &Python) -> bool {
    match expression {
        Python::Member(object, _) => reads_layout(object),
        Python::Call(_, arguments) => {
            ["stride", "storage_offset"].iter().any(|method| receiver(expression, method).is_some())
                || arguments.iter().any(reads_layout)
        }
        _ => false,
    }
}

/// Comparing strides leaves guards such as `batch*length != length`, which fail only where a dim is 0 or 1.
fn waived_at_size_one(claim: Claim) -> Claim {
    let Claim::Compare(Comparison::Ne, ..) = claim else { return claim };
    let small_dims = claim.dims().into_iter().map(|dim| Expr::dim(&dim).at_most(1));
    Claim::Or(small_dims.chain([claim]).collect())
}

fn only_excludes_one(guard: &Python) -> bool {
    matches!(
        guard.as_call(),
        Some(
            ("ne", [_, Python::Int(0 | 1)] | [Python::Int(0 | 1), _])
                | ("ge", [_, Python::Int(2)])
                | ("gt", [_, Python::Int(1)])
                | ("le", [Python::Int(2), _])
                | ("lt", [Python::Int(1), _])
        )
    )
}
