//! Leaves only the primitives that the runtime has: `chunk` and `vchunk` become `dyn` ops, and sums of narrow
//! types are made in wide ones.

use dynopt_dialects::dist::{Primitive, Transfer, WAIT};
use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Element, Function, Result, TensorType, walk};

use crate::PassContext;

pub fn expand_primitives(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    let Some(rank) = function.rank() else { return Ok(()) };
    let is_alone = function.ranks().len() == 1;
    let mut replaced = Vec::new();
    walk(function, &mut |op, scope| {
        let Some(transfer) = op.transfer() else { return Ok(()) };
        let mut builder = Builder::before(function, op, scope.clone());
        if is_alone || !transfer.primitive.has_traffic() {
            let own = own_part(&mut builder, &transfer, rank, op.input())?;
            if transfer.is_async {
                let wait = op.result().users()[0];
                wait.result().replace_uses_with(own);
                replaced.push(wait);
            }
            op.result().replace_uses_with(own);
            replaced.push(op);
        } else if transfer.primitive.adds() {
            widen(&mut builder, op)?;
        }
        Ok(())
    })?;
    replaced.into_iter().for_each(Op::erase);
    function.update_signature();
    Ok(())
}

/// What a rank gets of a tensor that it holds whole.
fn own_part<'c>(builder: &mut Builder<'c>, transfer: &Transfer, rank: usize, whole: Value<'c>) -> Result<Value<'c>> {
    let (group, facts) = (&transfer.destinations, builder.facts());
    let index = group.iter().position(|&member| member == rank).expect("the rank is in its group");
    match &transfer.cut {
        Some(cut) => {
            let (start, size) = (cut.start(index, group.len(), facts), cut.piece(index, group.len(), facts));
            builder.slice(whole, cut.axis, start, size)
        }
        None if transfer.primitive == Primitive::Vchunk && index > 0 => {
            builder.full(whole.element(), &whole.shape(), 0.0)
        }
        None => Ok(whole),
    }
}

/// Integers wrap in the cast back, as their sum would have.
fn widen<'c>(builder: &mut Builder<'c>, op: Op<'c>) -> Result<()> {
    let narrow = op.operands().pop().unwrap_or_else(|| op.result()).element();
    if narrow.bytes() >= 4 {
        return Ok(());
    }
    let wide = if narrow.is_float() { Element::F32 } else { Element::I32 };
    let operands = op.operands().into_iter().map(|operand| builder.cast(operand, wide));
    op.set_operands(&operands.collect::<Result<Vec<_>>>()?);
    let wait = op.results().into_iter().flat_map(Value::users).find(|user| user.name() == WAIT);
    for value in op.results().into_iter().chain(wait.into_iter().flat_map(Op::results)) {
        value.set_ty(&TensorType::new(wide, value.shape()));
    }
    let last = wait.unwrap_or(op);
    if let Some(sum) = last.results().pop() {
        let after = last.next().expect("a block ends in its terminator");
        let at = Builder::before(builder.function(), after, builder.scope.clone());
        let cast = at.create(&dynopt_dialects::Kind::Cast(narrow), &[], &[TensorType::new(narrow, sum.shape())]);
        cast.set_location(op.location());
        sum.replace_uses_with(cast.result());
        cast.set_operands(&[sum]);
    }
    Ok(())
}
