//! Python numbers: sizes, `item`, arithmetic on them, and checks.

use dynopt_shapes::Constraint;

use super::prelude::*;
use crate::tensor::number::apply;

pub const OPS: &[Entry] = &[
    number("sym_size.int size.int", |call| {
        let x = call.input()?;
        Ok(x.size(x.axis(call.get("dim")?)?).into())
    }),
    number("sym_numel numel", |call| Ok(call.input()?.count().into())),
    // The second is not PyTorch's: it stands for any integer of a traced graph that follows from the dims.
    number("sym_stride.int dynopt.recorded_size", |call| Ok(call.recorded_result()?.into())),
    number("sym_storage_offset", |call| Ok(call.storage_offset()?.into())),
    number("item _local_scalar_dense", item),
    number("is_nonzero", |call| Ok(Operand::Runtime(call.input()?.reshape(&[])?.cast(Element::Bool)))),
    number(
        "_operator.add _operator.sub _operator.mul _operator.truediv _operator.floordiv _operator.mod _operator.pow
         _operator.neg _operator.pos _operator.abs _operator.lshift _operator.rshift _operator.and_ _operator.or_
         _operator.eq _operator.ne _operator.lt _operator.le _operator.gt _operator.ge
         math.trunc math.floor math.ceil builtins.round torch.sym_not torch.sym_int torch.sym_float torch.sym_ite
         torch.sym_max torch.sym_min torch.sym_sqrt torch._sym_sqrt",
        // `round` is given None for its number of digits.
        |call| apply(call.emit, call.name(), &Vec::from_iter(call.all::<Option<_>>()?.into_iter().flatten())),
    ),
    effect("_assert_scalar _assert_async _assert_async.msg", |call| {
        check(call, call.operand("self")?, call.or("assert_msg", "an assertion of the model failed")?)
    }),
    effect("sym_constrain_range sym_constrain_range_for_size", constrain_range),
];

fn item<'e>(call: &Call<'e>) -> Result<Operand<'e>> {
    let scalar = call.input()?.reshape(&[])?;
    Ok(match (scalar.element(), call.result_bounds()) {
        (Element::Bool, _) => Operand::Runtime(scalar),
        (element, _) if element.is_float() => Operand::Runtime(scalar.cast(Element::F64)),
        // The model checks that it is not negative, so it can be a dim from the start, with its bounds.
        (_, (Some(min @ 0..), max)) => {
            call.emit.constrained_dim(scalar, Constraint { min, max, ..Constraint::default() }, None)?.into()
        }
        _ => Operand::Runtime(scalar.cast(Element::I64)),
    })
}

fn check<'e>(call: &Call<'e>, condition: Operand<'e>, message: &str) -> Result<()> {
    match condition {
        Operand::Bool(claim) => call.emit.assert(&claim, message),
        other => call.emit.require(call.emit.tensor(other, Element::Bool), message),
    }
}

fn constrain_range(call: &Call<'_>) -> Result<()> {
    let least = (call.name() == "sym_constrain_range_for_size").then(|| Operand::from(0));
    for (comparison, bound) in [("ge", call.optional("min")?.or(least)), ("le", call.optional("max")?)] {
        if let Some(bound) = bound {
            let within = apply(call.emit, comparison, &[call.operand("size")?, bound])?;
            check(call, within, "a number must be in the range that the model gave it")?;
        }
    }
    Ok(())
}
