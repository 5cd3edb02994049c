//! Builds a pattern's replacement in the place of its matches.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Array, Builder, Diagnostic, Function, Kind, Result, TensorType, join_origins, walk};
use dynopt_shapes::Facts;

use super::Match;
use super::bindings::{Bindings, axis_by_axis};
use super::template::{Node, Role, Template};
use crate::{PassContext, infer_shapes, remove_dead_code};

#[derive(Clone, Debug)]
pub(super) struct Replacement {
    template: Template,
    /// Its dims, in terms of the pattern's.
    dims: Bindings,
}

impl Replacement {
    /// Checks that it fits wherever the pattern does. `facts` are the pattern's.
    pub fn new(template: Template, pattern: &Template, facts: &Facts) -> Result<Self> {
        let listed = |types: &[&TensorType]| types.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let solve = |what: &str, own: Vec<&TensorType>, given: Vec<&TensorType>, shown: usize| {
            let pair = |(own, given): (&&TensorType, &&TensorType)| {
                axis_by_axis(&own.shape, &given.shape).filter(|_| own.element == given.element)
            };
            let equations = own.iter().zip(&given).map(pair).collect::<Option<Vec<_>>>();
            let equations = equations.filter(|_| own.len() == given.len());
            equations.and_then(|equations| Bindings::solve(&equations.concat(), &[], facts)).ok_or_else(|| {
                let (own, given) = (listed(&own[shown..]), listed(&given[shown..]));
                Diagnostic::error(format!("the replacement {what} ({own}), but its pattern {what} ({given})"))
            })
        };
        solve("takes", template.input_types().collect(), pattern.input_types().collect(), 0)?;
        let [own, given] = [&template, pattern].map(|each| each.input_types().chain(each.result_types()).collect());
        let dims = solve("gives", own, given, pattern.inputs)?;
        if let Some(claim) = template.claims.iter().find(|claim| !facts.holds(&dims.claim(claim))) {
            return Err(Diagnostic::error(format!("the replacement needs {claim}, which its pattern does not")));
        }
        if template.nodes.iter().any(|node| matches!(node.role, Role::Op { kind: Kind::Weight { .. }, .. })) {
            return Err(Diagnostic::error("a replacement cannot name a weight").with_note("take it as an input"));
        }
        Ok(Self { template, dims })
    }

    fn build<'c>(&self, builder: &mut Builder<'c>, matched: &Bindings, inputs: &[Value<'c>]) -> Result<Vec<Value<'c>>> {
        let mut values: Vec<Value<'c>> = Vec::new();
        for Node { ty, role, .. } in &self.template.nodes {
            let ty = matched.ty(&self.dims.ty(ty));
            let ty = TensorType::new(ty.element, ty.shape.iter().map(|size| builder.facts().simplify(size)).collect());
            let value = match role {
                Role::Input => builder.reshape(inputs[values.len()], &ty.shape)?,
                Role::Uniform { scalar, .. } => {
                    let converted =
                        (scalar.element() != ty.element).then(|| Array::from_f64(ty.element, scalar.f64_at(0)));
                    let scalar = builder.constant(converted.unwrap_or_else(|| scalar.clone()))?;
                    builder.broadcast(scalar, &ty.shape)?
                }
                Role::Op { kind, operands } => {
                    let operands: Vec<_> = operands.iter().map(|&operand| values[operand]).collect();
                    let value = match kind.map_sizes(&mut |size| matched.size(&self.dims.size(size))) {
                        Kind::Cast(_) => builder.cast(operands[0], ty.element)?,
                        custom @ Kind::Custom(_) => {
                            builder.create(&custom, &operands, std::slice::from_ref(&ty)).result()
                        }
                        kind => builder.build(kind, &operands)?,
                    };
                    // A table of constants is f32 even where that stands for another type.
                    builder.cast(value, ty.element)?
                }
            };
            values.push(value);
        }
        Ok(self.template.results.iter().map(|&result| values[result]).collect())
    }
}

/// Replaces matches that have a replacement and no [obstacle](super::obstacles), and returns their number. This ends
/// the life of all handles to the function's ops.
pub fn replace_matches<'c>(
    function: Function<'c>,
    matches: &[&Match<'_, 'c>],
    context: &mut PassContext,
) -> Result<usize> {
    let by_last_op: HashMap<_, _> = matches.iter().map(|found| (found.last_op(), found)).collect();
    let mut successors = HashMap::new();
    walk(function, &mut |op, scope| {
        let Some(found) = by_last_op.get(&op) else { return Ok(()) };
        let Some(replacement) = &found.pattern.replacement else { return Ok(()) };
        let mut builder = Builder::before(function, op, scope.clone());
        builder.location = join_origins(op.location(), found.own_ops().into_iter().map(|old| old.location()));
        let inputs: Vec<_> = found.inputs.iter().map(|input| *successors.get(input).unwrap_or(input)).collect();
        for (&old, new) in found.results.iter().zip(replacement.build(&mut builder, &found.bindings, &inputs)?) {
            let new = builder.reshape(new, &old.shape())?;
            old.replace_uses_with(new);
            successors.insert(old, new);
        }
        Ok(())
    })?;
    // Dead-code removal would keep a custom op that has effects, but this one has been replaced.
    let replaced: HashSet<_> = matches.iter().flat_map(|found| found.own_ops()).collect();
    for op in function.op().descendants().into_iter().rev().filter(|op| replaced.contains(op)) {
        if !op.result().is_used() {
            op.erase();
        }
    }
    function.update_signature();
    remove_dead_code(function, context)?;
    infer_shapes(function, context)?;
    Ok(matches.len())
}
