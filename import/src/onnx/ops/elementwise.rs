//! Arithmetic, logic, the elementary functions, and casts.

use dynopt_dialects::Kind;

use super::activations::log_of_powers;
use super::prelude::*;
use crate::layers::arithmetic::{power, sign};
use crate::onnx::file::data_type::DataType;

pub const OPS: &[Entry] = &[
    op(
        "Abs Neg Sqrt Exp Expm1 Log1p Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh Asinh Acosh Atanh Erf Floor Ceil
         Round Not BitwiseNot",
        |node| {
            let x = node.input()?;
            Ok(x.map(namesake(node)?).cast(x.element()))
        },
    ),
    op(
        "Add Sub Mul Div And Or Xor BitwiseAnd BitwiseOr BitwiseXor Equal Less LessOrEqual Greater GreaterOrEqual",
        |node| binary(node, namesake(node)?, node.tensors()?),
    ),
    op("Sum Max Min", |node| fold(node, namesake(node)?)),
    op("Mean", |node| Ok(fold(node, MapFn::Add)? / node.inputs.len() as i64)),
    op("Mod", |node| {
        let [a, b] = alike(node, node.tensors()?)?;
        if node.or("fmod", false)? {
            return Ok(a.fmod(b));
        }
        let rest = a.modulo(b);
        Ok(if a.element().is_float() { rest.zip(MapFn::Copysign, b) } else { rest })
    }),
    op("BitShift", |node| match node.get("direction")? {
        "LEFT" => binary(node, MapFn::Shl, node.tensors()?),
        "RIGHT" => binary(node, MapFn::Shr, node.tensors()?),
        other => bail!("there is no direction called {other}"),
    }),
    op("Log", log),
    op("Pow", pow),
    op("Reciprocal", |node| Ok(1.0 / node.input()?)),
    op("Sign", |node| Ok(node.input()?.is_nan().select(node.input()?, sign(node.input()?)))),
    op("IsNaN", |node| Ok(node.input()?.is_nan())),
    op("IsInf", |node| {
        let x = node.input()?;
        let (above, below) = (node.or("detect_positive", true)?, node.or("detect_negative", true)?);
        Ok((x.eq(f64::INFINITY) & above) | (x.eq(f64::NEG_INFINITY) & below))
    }),
    op("Where", |node| {
        let aligned = node.broadcasts.aligned(&node.tensors::<3>()?)?;
        let [chosen, other] = alike(node, [aligned[1], aligned[2]])?;
        Ok(aligned[0].select(chosen, other))
    }),
    op("Clip", |node| {
        let mut x = node.input()?;
        for (input, name, function) in [(1, "min", MapFn::Max), (2, "max", MapFn::Min)] {
            let given = node.optional(input)?.map(|bound| bound.reshape(&[])).transpose()?.map(Operand::from);
            if let Some(bound) = given.or(node.attribute::<f64>(name)?.map(Operand::from)) {
                x = x.zip(function, node.emit.tensor(bound, x.element()));
            }
        }
        Ok(x)
    }),
    op("Cast", |node| Ok(numbers(node)?.cast(DataType(node.get("to")?).element()?))),
    op("CastLike", |node| Ok(numbers(node)?.cast(node.tensor(1)?.element()))),
    op("BitCast", |node| {
        let (x, to) = (node.input()?, DataType(node.get("to")?).element()?);
        ensure!(x.element().bytes() == to.bytes(), "{} and {to} differ in width", x.element());
        x.reinterpret(to)
    }),
    op("com.microsoft.BiasAdd", |node| fold(node, MapFn::Add)),
];

fn namesake(node: &Node<'_>) -> Result<MapFn> {
    let name = match node.op().trim_start_matches("Bitwise") {
        "Equal" => "eq",
        "Less" => "lt",
        "LessOrEqual" => "le",
        "Greater" => "gt",
        "GreaterOrEqual" => "ge",
        "Sum" => "add",
        name => name,
    };
    let Ok(function) = name.to_ascii_lowercase().parse() else { bail!("dyn has no function of this name") };
    Ok(function)
}

/// The first input, which may be of a coded type.
fn numbers<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    if let Value::Coded(values, _) = node.value(0) { Ok(*values) } else { node.input() }
}

fn alike<'e>(node: &Node<'e>, [a, b]: [Tensor<'e>; 2]) -> Result<[Tensor<'e>; 2]> {
    ensure!(
        a.element() == b.element(),
        "the inputs must have one element type, not {} and {}",
        a.element(),
        b.element()
    );
    node.pair(a, b)
}

fn binary<'e>(node: &Node<'e>, function: MapFn, operands: [Tensor<'e>; 2]) -> Result<Tensor<'e>> {
    let [a, b] = alike(node, operands)?;
    Ok(a.zip(function, b))
}

fn fold<'e>(node: &Node<'e>, function: MapFn) -> Result<Tensor<'e>> {
    let all = node.all()?;
    all[1..].iter().try_fold(all[0], |so_far, &next| binary(node, function, [so_far, next]))
}

/// A log-softmax that is written out is as accurate as the op.
fn log<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let x = node.input()?;
    let sums = if let Some((Kind::Reshape(_), operands)) = x.value.definition() { operands[0] } else { x.value };
    if let Some((Kind::Reduce { combiner: Combiner::Add, axes }, terms)) = sums.definition()
        && let Some((Kind::Map(MapFn::Exp), exponents)) = terms[0].definition()
    {
        return log_of_powers(node.emit.wrap(exponents[0]).widen(), &axes)?.cast(x.element()).reshape(&x.shape());
    }
    Ok(x.log())
}

fn pow<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let [base, exponent] = node.pair(node.input()?, node.tensor(1)?)?;
    let is_mixed = !base.element().is_float() && exponent.element().is_float();
    let working = if is_mixed { base.cast(Element::F64) } else { base.widen() };
    let constant =
        node.known.constant(exponent).filter(|_| exponent.rank() <= base.rank() && working.element().is_float());
    Ok(power(working, &constant.map_or(exponent.into(), Operand::from)).cast(base.element()))
}
