//! Splits a custom op, of which nothing is known but its annotation.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Custom, Kind, MapFn, Opcode, Result, TensorType};
use dynopt_shapes::{Expr, Facts, Splittable};

use super::splitter::{Task, shares};
use crate::dims::set_kind;
use crate::dist::spread::{Mesh, cut};

/// One call: the op with its keyword arguments divided, and the types that it takes and gives.
#[derive(Clone)]
struct Call {
    custom: Custom,
    operands: Vec<TensorType>,
    results: Vec<TensorType>,
}

impl Call {
    fn at(op: Op<'_>, tasks: &[Task<'_>], mesh: &Mesh, site: usize, facts: &Facts) -> Option<Self> {
        let Kind::Custom(mut custom) = op.kind()? else { return None };
        for (along, task) in tasks.iter().enumerate() {
            if let Task::Split { name, blocks } = task
                && let Some(size) = custom.kwargs.get_mut(&name.name)
            {
                let ways = mesh.0[along];
                *size = cut(0, &name.size, blocks, ways, facts).piece(mesh.coordinate(site, along), ways, facts);
            }
        }
        let part = |value: Value<'_>, shares: Vec<_>| {
            TensorType::new(value.element(), mesh.local_shape(&value.shape(), &shares, site, facts))
        };
        let operand = |(number, value)| part(value, shares(tasks, |task| task.of_operand(number)));
        let result = |(number, value)| part(value, shares(tasks, |task| task.of_result(number)));
        let operands = op.operands().into_iter().enumerate().map(operand).collect();
        Some(Self { custom, operands, results: op.results().into_iter().enumerate().map(result).collect() })
    }

    /// The same call with none of a name.
    fn emptied(&self, name: &Splittable) -> Self {
        let mut call = self.clone();
        call.custom.kwargs.get_mut(&name.name).into_iter().for_each(|size| *size = Expr::int(0));
        let types = call.operands.iter_mut().zip(&name.inputs).chain(call.results.iter_mut().zip(&name.outputs));
        types.for_each(|(ty, axis)| axis.iter().for_each(|&axis| ty.shape[axis] = Expr::int(0)));
        call
    }

    /// An empty piece can leave a bracket of the annotation undetermined.
    fn is_sure_to_fit(&self, facts: &Facts) -> bool {
        self.custom.infer(&self.operands, facts).is_ok_and(|inference| {
            let is_as_planned = |(sizes, ty): (&Option<Vec<Option<Expr>>>, &TensorType)| {
                let mut pairs = sizes.iter().flatten().zip(&ty.shape);
                pairs.all(|(size, planned)| size.as_ref().is_some_and(|size| facts.equal(size, planned)))
            };
            inference.conditions.is_empty() && inference.outputs.iter().zip(&self.results).all(is_as_planned)
        })
    }

    fn build<'c>(&self, builder: &mut Builder<'c>, op: Op<'c>, operands: &[Value<'c>]) -> Result<Vec<Value<'c>>> {
        let call = builder.copy(op);
        call.set_operands(operands);
        call.results().into_iter().zip(&self.results).for_each(|(result, ty)| result.set_ty(ty));
        set_kind(call, &Kind::Custom(self.custom.clone()))?;
        Ok(call.results())
    }
}

/// A summed name that some operand lacks. That operand may be a bias, which every rank would add.
fn biased_name<'s>(task: &Task<'s>) -> Option<&'s Splittable> {
    match task {
        Task::Split { name, .. } if name.is_summed && name.inputs.contains(&None) => Some(name),
        _ => None,
    }
}

/// The same tasks, but that a custom op runs on one site where it cannot be split as asked.
pub(super) fn feasible<'s>(op: Op<'_>, tasks: &[Task<'s>], mesh: &Mesh, facts: &Facts) -> Vec<Task<'s>> {
    if !op.is(Opcode::Custom) || !tasks.iter().any(|task| matches!(task, Task::Split { .. })) {
        return tasks.to_vec();
    }
    let biased: Vec<_> = tasks.iter().filter_map(biased_name).collect();
    let fits = |site| {
        Call::at(op, tasks, mesh, site, facts).is_some_and(|call| {
            call.is_sure_to_fit(facts) && biased.iter().all(|name| call.emptied(name).is_sure_to_fit(facts))
        })
    };
    let sums_flags = |task: &Task<'_>| {
        matches!(task, Task::Split { name, .. } if name.is_summed)
            && op.results().iter().any(|result| result.element() == dynopt_dialects::Element::Bool)
    };
    let is_feasible = biased.len() <= 1 && !tasks.iter().any(sums_flags) && (0..mesh.sites()).all(fits);
    if is_feasible { tasks.to_vec() } else { vec![Task::Alone; tasks.len()] }
}

/// An annotation cannot tell a bias from a factor. But a bias is what the op gives for a sum of no terms, so all
/// sites but the first take that off again. For a factor it is zero.
pub(super) fn call_on_parts<'c>(
    builder: &mut Builder<'c>,
    op: Op<'c>,
    parts: &[Value<'c>],
    tasks: &[Task<'_>],
    mesh: &Mesh,
    site: usize,
    facts: &Facts,
) -> Result<Vec<Value<'c>>> {
    let call = Call::at(op, tasks, mesh, site, facts).expect("only pure and custom ops have names to split");
    let mut results = call.build(builder, op, parts)?;
    let mut later = tasks.iter().enumerate().filter(|&(along, _)| mesh.coordinate(site, along) > 0);
    let Some(name) = later.find_map(|(_, task)| biased_name(task)) else { return Ok(results) };

    let mut empty = Vec::new();
    for (&part, axis) in parts.iter().zip(&name.inputs) {
        empty.push(axis.map_or(Ok(part), |axis| builder.slice(part, axis, Expr::int(0), Expr::int(0)))?);
    }
    let biases = call.emptied(name).build(builder, op, &empty)?;
    for ((result, bias), _) in results.iter_mut().zip(biases).zip(&name.outputs).filter(|(_, axis)| axis.is_none()) {
        // An infinite bias stays: it makes the sum infinite however often it is added, and taking it off gives NaN.
        let difference = builder.map(MapFn::Sub, &[bias, bias])?;
        let is_finite = builder.map(MapFn::Eq, &[difference, difference])?;
        let unbiased = builder.map(MapFn::Sub, &[*result, bias])?;
        *result = builder.map(MapFn::Select, &[is_finite, unbiased, *result])?;
    }
    Ok(results)
}
