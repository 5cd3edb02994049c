//! Matrix products and the ops built on them.

use super::prelude::*;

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
    op("addr", |call| add_product(call, call.tensor("vec1")?.widen().unsqueeze(1)? * call.tensor("vec2")?)),
];

pub fn linear<'e>(x: Tensor<'e>, weight: Tensor<'e>, bias: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    let weight = if weight.rank() == 1 { weight } else { weight.transpose_matrices()? };
    let Some(bias) = bias else { return x.matmul(weight) };
    Ok((x.widen().matmul(weight.widen())? + bias).cast(x.element()))
}

fn product<'e>(call: &Call<'e>, left: &str, right: &str) -> Result<Tensor<'e>> {
    call.tensor(left)?.widen().matmul(call.tensor(right)?.widen())
}

/// `beta * self + alpha * product`. With a `beta` of 0, not even a NaN in `self` counts.
fn add_product<'e>(call: &Call<'e>, product: Tensor<'e>) -> Result<Tensor<'e>> {
    let scaled = |term: Tensor<'e>, factor: &str| {
        let factor = call.optional::<Operand>(factor)?.filter(|factor| factor.constant() != Some(1.0));
        Ok(factor.map_or(term, |factor| term * call.emit.tensor(factor, term.element())))
    };
    let (addend, mut sum) = (call.input()?, scaled(product, "alpha")?);
    if call.optional::<Operand>("beta")?.is_none_or(|beta| beta.constant() != Some(0.0)) {
        sum = sum + scaled(addend.widen(), "beta")?;
    }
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
