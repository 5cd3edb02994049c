//! Matrix products and the ops built on them.

use super::prelude::*;
use crate::layers::arithmetic::linear;

pub const OPS: &[Entry] = &[
    op("matmul linalg_matmul vdot", |call| call.input()?.matmul(call.tensor("other")?)),
    op("mm bmm", |call| call.input()?.matmul(call.tensor("mat2")?)),
    op("mv", |call| call.input()?.matmul(call.tensor("vec")?)),
    op("dot", |call| call.input()?.matmul(call.tensor("tensor")?)),
    op("outer ger", |call| Ok(call.input()?.unsqueeze(1)? * call.tensor("vec2")?)),
    op("kron", kron),
    op("linear", |call| linear(call.input()?, call.tensor("weight")?, call.optional("bias")?)),
    op("addmm", |call| add_product(call, product(call, "mat1", "mat2")?)),
    op("addmv", |call| add_product(call, product(call, "mat", "vec")?)),
    op("baddbmm", |call| add_product(call, product(call, "batch1", "batch2")?)),
    op("addbmm", |call| add_product(call, product(call, "batch1", "batch2")?.sum(&[0])?)),
    op("addr", |call| {
        // Unlike the others, this is elementwise in PyTorch, so an `alpha` of 0 does not hide a NaN.
        let product = call.tensor("vec1")?.widen().unsqueeze(1)? * call.tensor("vec2")?;
        let alpha = call.optional::<Operand>("alpha")?;
        add_input(call, alpha.map_or(product, |alpha| product * call.emit.tensor(alpha, product.element())))
    }),
];

fn product<'e>(call: &Call<'e>, left: &str, right: &str) -> Result<Tensor<'e>> {
    call.tensor(left)?.widen().matmul(call.tensor(right)?.widen())
}

/// A term times the argument `factor`. As in BLAS, a factor of 0 drops the term, even where that is NaN or infinite.
fn scaled<'e>(call: &Call<'e>, term: Tensor<'e>, factor: &str) -> Result<Tensor<'e>> {
    let factor = call.or(factor, Operand::from(1))?;
    let (constant, factor) = (factor.constant(), call.emit.tensor(factor, term.element()));
    match constant {
        Some(0.0) => factor.expand(&term.shape()),
        Some(1.0) => Ok(term),
        Some(_) => Ok(term * factor),
        None => Ok(factor.eq(0).select(factor, term * factor)),
    }
}

/// `beta * self + alpha * product`.
fn add_product<'e>(call: &Call<'e>, product: Tensor<'e>) -> Result<Tensor<'e>> {
    add_input(call, scaled(call, product, "alpha")?)
}

fn add_input<'e>(call: &Call<'e>, term: Tensor<'e>) -> Result<Tensor<'e>> {
    let is_unread = call.optional::<Operand>("beta")?.is_some_and(|beta| beta.constant() == Some(0.0));
    let sum = if is_unread { term } else { term + scaled(call, call.input()?.widen(), "beta")? };
    Ok(sum.cast(call.result_element(0)?))
}

fn kron<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (a, b) = (call.input()?, call.tensor("other")?);
    let rank = a.rank().max(b.rank());
    // Each axis of `a` gets the matching axis of `b` just inside it.
    let spread = |x: Tensor<'e>, gap: usize| {
        let padded = x.keep(&(0..rank - x.rank()).collect::<Vec<_>>())?;
        padded.keep(&(0..rank).map(|axis| 2 * axis + gap).collect::<Vec<_>>())
    };
    let product = spread(a, 1)? * spread(b, 0)?;
    product.reshape(&product.shape().chunks(2).map(Expr::product).collect::<Vec<_>>())
}
