//! The option `padding`: results are zero where a mask is. That is all it does, and it lets [`super::remove_padding`]
//! prove that those rows are unused.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Builder, Element, Function, MapFn, Result, Scope};
use dynopt_shapes::Expr;

use super::program::Program;

/// The function's shapes must have been inferred. Returns how many results have the mask's positions.
pub fn zero_padding<'c>(function: Function<'c>, mask: Value<'c>) -> Result<usize> {
    let (end, scope) = Program::of(function)?.ops.pop().expect("a function ends in a return");
    let (mut results, sizes, entry) = (function.results(), mask.shape(), Scope::at_entry(function)?);
    let is_equal = |a: &Expr, b: &Expr| scope.facts.equal(a, b);
    // An export often has two dims for the batch of the tokens and that of their mask.
    let example = |size: &Expr| size.eval(&|dim| function.dim(dim)?.example).ok();
    let may_be_equal = |a: &Expr, b: &Expr| {
        let is_input_size = |size: &Expr| size.as_dim().is_some_and(|dim| entry.is_bound(dim));
        is_equal(a, b) || (is_input_size(a) && is_input_size(b) && example(a).is_some() && example(a) == example(b))
    };
    let wanted =
        (0..results.len()).filter(|&number| function.result_attribute::<i64>(number, Function::UPDATES).is_none());
    let matches = |is_last_equal: &dyn Fn(&Expr, &Expr) -> bool| -> Vec<(usize, Vec<usize>)> {
        let axes_in = |shape: Vec<Expr>| {
            let agrees = |axis: usize| match axis + 1 == sizes.len() {
                true => is_last_equal(&sizes[axis], &shape[axis]),
                false => may_be_equal(&sizes[axis], &shape[axis]),
            };
            let leads = shape.len() >= sizes.len() && (0..sizes.len()).all(agrees);
            if leads { Some((0..sizes.len()).collect()) } else { only_axes(&sizes, &shape, &is_equal) }
        };
        wanted.clone().filter_map(|number| Some((number, axes_in(results[number].shape())?))).collect()
    };
    let found = Some(matches(&is_equal)).filter(|found| !found.is_empty()).unwrap_or_else(|| matches(&may_be_equal));
    let mut builder = Builder::before(function, end, scope.clone());
    for (number, axes) in &found {
        let result = results[*number];
        builder.location = result.location();
        for (size, &axis) in sizes.iter().zip(axes) {
            builder
                .assert(&size.equals(&result.shape()[axis]), "the padding mask must have the sizes of the result")?;
        }
        results[*number] = zeroed(&mut builder, result, mask, axes)?;
    }
    end.set_operands(&results);
    function.update_signature();
    Ok(found.len())
}

/// Where each of some dynamic sizes is in a shape that has it exactly once.
fn only_axes(sizes: &[Expr], shape: &[Expr], is_equal: &dyn Fn(&Expr, &Expr) -> bool) -> Option<Vec<usize>> {
    let mut axes = Vec::new();
    for size in sizes {
        let equal: Vec<_> = (0..shape.len()).filter(|&axis| is_equal(size, &shape[axis])).collect();
        match equal[..] {
            [axis] if size.as_int().is_none() && !axes.contains(&axis) => axes.push(axis),
            _ => return None,
        }
    }
    Some(axes)
}

fn zeroed<'c>(builder: &mut Builder<'c>, result: Value<'c>, mask: Value<'c>, axes: &[usize]) -> Result<Value<'c>> {
    let shape = result.shape();
    let mut order: Vec<_> = (0..axes.len()).collect();
    order.sort_by_key(|&axis| axes[axis]);
    let size = |axis| if axes.contains(&axis) { shape[axis].clone() } else { Expr::int(1) };
    let wanted = builder.cast(mask, Element::Bool)?;
    let wanted = builder.transpose(wanted, &order)?;
    let wanted = builder.reshape(wanted, &(0..shape.len()).map(size).collect::<Vec<_>>())?;
    let operands = [builder.broadcast(wanted, &shape)?, result, builder.full(result.element(), &shape, 0.0)?];
    builder.map(MapFn::Select, &operands)
}
