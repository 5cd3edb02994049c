//! A function of pattern text, read into a form that outlives its MLIR context.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Diagnostic, Function, Kind, Result, SourcePoint, TensorType, walk};
use dynopt_shapes::{Claim, Expr, Facts};

use crate::patterns::uniform;
use crate::{PassContext, infer_shapes};

const MOST_OPS: usize = 256;

#[derive(Clone, Debug)]
pub(super) struct Template {
    /// The inputs, then the result of each op.
    pub nodes: Vec<Node>,
    pub inputs: usize,
    pub results: Vec<usize>,
    /// Its constraints, assumptions and asserts.
    pub claims: Vec<Claim>,
}

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub name: Option<String>,
    pub ty: TensorType,
    pub role: Role,
}

#[derive(Clone, Debug)]
pub(super) enum Role {
    Input,
    /// This scalar everywhere, however it is spread out. If the node is a view, `source` is its operand.
    Uniform {
        scalar: Array,
        source: Option<usize>,
    },
    Op {
        kind: Kind,
        operands: Vec<usize>,
    },
}

impl Template {
    /// Takes a verified function and the lines of its text. Also gives what the function knows of its dims.
    pub fn read<'c>(function: Function<'c>, lines: &[&str]) -> Result<(Self, Facts)> {
        check_ops(function)?;
        // A bare `?` gets a dim that is named after its input.
        for (index, input) in function.inputs().into_iter().enumerate() {
            written_name(input, lines)
                .iter()
                .for_each(|name| function.set_input_attribute(index, Function::NAME, name));
        }
        infer_shapes(function, &mut PassContext::default())?;
        let node = |value: Value<'c>, role| Node { name: written_name(value, lines), ty: value.ty(), role };
        let mut nodes: Vec<_> = function.inputs().into_iter().map(|input| node(input, Role::Input)).collect();
        let mut numbers: HashMap<_, _> = function.inputs().into_iter().zip(0..).collect();
        let (inputs, mut claims, mut facts) = (nodes.len(), function.assumptions()?, Facts::default());
        for (name, dim) in function.dims()? {
            if nodes.iter().flat_map(|input| &input.ty.shape).any(|size| size.dims().contains(&name)) {
                claims.push(dim.resolved(&name)?.claim_on(&Expr::dim(&name)));
            }
        }
        walk(function, &mut |op, scope| {
            if let Some(dim) = scope.dims_defined_by(op).first() {
                return Err(Diagnostic::error(format!("dim {dim} of a pattern must be given by an input")));
            }
            match op.kind() {
                None => facts = scope.facts.clone(),
                Some(Kind::Assert { claim, .. }) => claims.push(claim),
                Some(kind) => {
                    let operands: Vec<_> = op.operands().iter().map(|operand| numbers[operand]).collect();
                    let role = match uniform(op.result()) {
                        Some(scalar) => Role::Uniform { scalar, source: operands.first().copied() },
                        None => Role::Op { kind, operands },
                    };
                    numbers.insert(op.result(), nodes.len());
                    nodes.push(node(op.result(), role));
                }
            }
            Ok(())
        })?;
        let results = function.results().iter().map(|result| numbers[result]).collect();
        Ok((Self { nodes, inputs, results, claims }, facts))
    }

    pub fn input_types(&self) -> impl Iterator<Item = &TensorType> {
        self.nodes[..self.inputs].iter().map(|node| &node.ty)
    }

    pub fn result_types(&self) -> impl Iterator<Item = &TensorType> {
        self.results.iter().map(|&result| &self.nodes[result].ty)
    }
}

fn check_ops(function: Function<'_>) -> Result<()> {
    let ops = function.body().ops();
    if ops.len() > MOST_OPS {
        let message = format!("@{} has more than the limit of {MOST_OPS} ops for a pattern", function.name());
        return Err(Diagnostic::error(message).at(function.op().location()));
    }
    let is_allowed = |op: &Op<'_>| match op.kind() {
        None | Some(Kind::Assert { .. }) => true,
        Some(Kind::Custom(_)) => op.results().len() == 1,
        Some(kind) => kind.is_pure(),
    };
    match ops.iter().find(|op| !is_allowed(op)) {
        Some(op) => Err(Diagnostic::error(format!("this {} cannot be in a pattern", op.name()))
            .at(op.location())
            .with_note("a pattern holds asserts, and ops with one result and no region")),
        None => Ok(()),
    }
}

/// MLIR forgets names. An input's location is its `%name`, and an op's is what follows `%name =`.
fn written_name(value: Value<'_>, lines: &[&str]) -> Option<String> {
    let point = SourcePoint::of(value.location())?;
    let (before, after) = lines.get(point.line.checked_sub(1)?)?.split_at_checked(point.column.checked_sub(1)?)?;
    let name = match value.producer() {
        Some(_) => before.trim_end().strip_suffix('=')?.rsplit_once('%')?.1,
        None => after.strip_prefix('%')?.split(':').next()?,
    };
    Some(name.trim().to_owned())
}
