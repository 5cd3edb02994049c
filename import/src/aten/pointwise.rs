//! Elementwise arithmetic, rounding and the elementary functions.

use std::f64::consts::PI;

use super::prelude::*;
use crate::layers::arithmetic::{power, sign};

pub const OPS: &[Entry] = &[
    op(
        "abs absolute neg negative sqrt rsqrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan arcsin
         arccos arctan sinh cosh tanh asinh acosh atanh arcsinh arccosh arctanh erf erfc lgamma special_expm1
         special_log1p special_erf special_erfc special_gammaln",
        |call| Ok(call.input()?.map(namesake(call)?)),
    ),
    op("floor ceil trunc fix round special_round round.decimals", round),
    op(
        "mul.Tensor mul.Scalar multiply.Tensor multiply.Scalar atan2 arctan2 hypot copysign.Tensor copysign.Scalar
         maximum minimum max.other min.other",
        |call| binary(call, namesake(call)?),
    ),
    op("add.Tensor add.Scalar", |call| with_alpha(call, MapFn::Add, "self", "other")),
    op("sub.Tensor sub.Scalar subtract.Tensor subtract.Scalar", |call| with_alpha(call, MapFn::Sub, "self", "other")),
    op("rsub.Tensor rsub.Scalar", |call| with_alpha(call, MapFn::Sub, "other", "self")),
    op(
        "div.Tensor div.Scalar div.Tensor_mode div.Scalar_mode divide.Tensor divide.Scalar divide.Tensor_mode
         divide.Scalar_mode true_divide.Tensor true_divide.Scalar",
        divide,
    ),
    op("floor_divide floor_divide.Scalar", |call| division(call, Tensor::floor_div)),
    op("remainder.Tensor remainder.Scalar remainder.Scalar_Tensor", |call| division(call, Tensor::modulo)),
    op("fmod.Tensor fmod.Scalar", |call| division(call, Tensor::fmod)),
    op("pow.Tensor_Scalar pow.Tensor_Tensor pow.Scalar", pow),
    op("float_power.Tensor_Tensor float_power.Tensor_Scalar float_power.Scalar", |call| {
        let base = call.emit.tensor(call.operand("self")?, Element::F64);
        Ok(power(base, &call.operand("exponent")?))
    }),
    op("square", |call| {
        let x = call.input()?.cast(call.result_element(0)?);
        Ok(x * x)
    }),
    op("reciprocal", |call| Ok(1.0 / call.input()?)),
    op("exp2 special_exp2", |call| Ok(call.input()?.in_float(exp2))),
    op("ldexp.Tensor", |call| {
        let scale = exp2(call.tensor("other")?.cast(Element::F64));
        Ok((call.input()?.cast(Element::F64) * scale).cast(call.result_element(0)?))
    }),
    many("frexp.Tensor", |call| Ok(split_exponent(call.input()?))),
    op("frac", |call| Ok(call.input()?.in_float(|x| x - x.map(MapFn::Trunc)))),
    op("sign sgn", |call| Ok(sign(call.input()?))),
    op("angle", |call| Ok(call.input()?.in_float(|x| x.is_nan().select(x, x.lt(0).cast(x.element()) * PI)))),
    op("deg2rad", |call| Ok(call.input()?.in_float(|x| x * (PI / 180.0)))),
    op("rad2deg", |call| Ok(call.input()?.in_float(|x| x * (180.0 / PI)))),
    op("addcmul", |call| add_scaled(call, |scale, a, b| scale * a * b)),
    op("addcdiv", |call| add_scaled(call, |scale, a, b| scale * a / b)),
    op("prims.fma.default", |call| {
        let [a, b, c] = working(call, ["a", "b", "c"])?;
        Ok((a * b + c).cast(call.result_element(0)?))
    }),
    op("lerp.Scalar lerp.Tensor", |call| {
        let [start, end, weight] = working(call, ["self", "end", "weight"])?;
        Ok(lerp(start, end, weight).cast(call.result_element(0)?))
    }),
    op("nextafter", next_after),
    op("gcd", |call| {
        let [a, b] = working(call, ["self", "other"])?;
        greatest_common_divisor(a, b)
    }),
    op("lcm", |call| {
        let [a, b] = working(call, ["self", "other"])?;
        Ok((a.quotient(greatest_common_divisor(a, b)?) * b).abs())
    }),
];

/// The `dyn` function with the op's name, or with the name for which it is an alias.
pub fn namesake(call: &Call<'_>) -> Result<MapFn> {
    let name = match call.name().trim_start_matches("special_") {
        "absolute" => "abs",
        "negative" => "neg",
        "multiply" => "mul",
        "gammaln" => "lgamma",
        "fix" => "trunc",
        "maximum" => "max",
        "minimum" => "min",
        "not_equal" => "ne",
        "less" => "lt",
        "less_equal" => "le",
        "greater" => "gt",
        "greater_equal" => "ge",
        name => name,
    };
    let Ok(function) = name.replace("arc", "a").parse() else { bail!("dyn has no function of this name") };
    Ok(function)
}

pub fn binary<'e>(call: &Call<'e>, function: MapFn) -> Result<Tensor<'e>> {
    Ok(call.emit.map(function, &[call.operand("self")?, call.operand("other")?]))
}

/// Arguments in the type in which PyTorch computes the op's result: that of the result, with half floats widened.
pub fn working<'e, const N: usize>(call: &Call<'e>, names: [&str; N]) -> Result<[Tensor<'e>; N]> {
    let element = opmath(call.result_element(0)?);
    let mut tensors = [call.input()?; N];
    for (tensor, name) in tensors.iter_mut().zip(names) {
        *tensor = call.emit.tensor(call.operand(name)?, element);
    }
    Ok(tensors)
}

fn round<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, function, decimals) = (call.input()?, namesake(call)?, call.or::<i64>("decimals", 0)?);
    let scale = 10f64.powf(decimals.abs() as f64);
    Ok(match decimals {
        _ if !x.element().is_float() => x,
        0 => x.map(function),
        1.. => x.in_float(|x| (x * scale).map(function) / scale),
        _ => x.in_float(|x| (x / scale).map(function) * scale),
    })
}

/// `first + alpha * second`, or the difference.
fn with_alpha<'e>(call: &Call<'e>, function: MapFn, first: &str, second: &str) -> Result<Tensor<'e>> {
    let (emit, operands) = (call.emit, [call.operand(first)?, call.operand(second)?]);
    let Some(alpha) = call.optional::<Operand>("alpha")?.filter(|alpha| alpha.constant() != Some(1.0)) else {
        return Ok(emit.map(function, &operands));
    };
    let element = result_type(&operands);
    let [first, second] = operands.map(|operand| emit.tensor(operand, element).widen());
    Ok(first.zip(function, second * emit.tensor(alpha, opmath(element))).cast(element))
}

fn divide<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    match call.optional("rounding_mode")? {
        None => Ok(call.input()? / call.operand("other")?),
        Some("floor") => division(call, Tensor::floor_div),
        Some("trunc") => division(call, |dividend, divisor| {
            let quotient = dividend.quotient(divisor);
            if quotient.element().is_float() { quotient.map(MapFn::Trunc) } else { quotient }
        }),
        Some(other) => bail!("there is no rounding mode called {other}"),
    }
}

/// Applies a division in the promoted type. As in PyTorch, an integer divisor of zero fails the run.
fn division<'e>(call: &Call<'e>, divide: fn(Tensor<'e>, Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, operands) = (call.emit, [call.operand("self")?, call.operand("other")?]);
    let element = result_type(&operands);
    let [dividend, divisor] = operands.each_ref().map(|operand| emit.tensor(operand, element));
    let result = divide(dividend, divisor);
    let is_nonzero = matches!(&operands[1], Operand::Int(size) if emit.holds(&size.differs(0)));
    if !element.is_float() && !is_nonzero {
        emit.require(divisor.ne(0) | result.count().equals(0), "an integer is divided by zero")?;
    }
    Ok(result)
}

fn pow<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let operands = [call.operand("self")?, call.operand("exponent")?];
    let element = result_type(&operands);
    Ok(power(call.emit.tensor(&operands[0], element).widen(), &operands[1]).cast(element))
}

fn exp2(x: Tensor<'_>) -> Tensor<'_> {
    x.emit.tensor(2.0, x.element()).zip(MapFn::Pow, x)
}

/// Measures from the nearer end, so that both ends are exact.
pub fn lerp<'e>(start: Tensor<'e>, end: Tensor<'e>, weight: Tensor<'e>) -> Tensor<'e> {
    let span = end - start;
    weight.abs().lt(0.5).select(start + weight * span, end - span * (1.0 - weight))
}

/// `self + term(value, tensor1, tensor2)`.
fn add_scaled<'e>(call: &Call<'e>, term: fn(Tensor<'e>, Tensor<'e>, Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let [x, first, second] = working(call, ["self", "tensor1", "tensor2"])?;
    let scale = call.emit.tensor(call.or("value", Operand::from(1))?, x.element());
    Ok((x + term(scale, first, second)).cast(call.result_element(0)?))
}

/// The mantissa, from 0.5 up to 1, and the exponent.
fn split_exponent(input: Tensor<'_>) -> Vec<Tensor<'_>> {
    let x = input.cast(Element::F64);
    // The logarithm may round to the next whole number, and a subnormal needs two factors.
    let guess = x.abs().map(MapFn::Log2).floor();
    let half = (guess * 0.5).floor();
    let scaled = x * exp2(-half) * exp2(half - guess);
    let carry = scaled.abs().ge(1).cast(Element::F64);
    let is_ordinary = guess.is_finite();
    let mantissa = is_ordinary.select(scaled / (1.0 + carry), x);
    vec![mantissa.cast(input.element()), is_ordinary.select(guess + carry, 0).cast(Element::I32)]
}

fn next_after<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let element = call.result_element(0)?;
    if !element.is_half() {
        return binary(call, MapFn::Nextafter);
    }
    let (from, towards) = (call.input()?.cast(element), call.tensor("other")?.cast(element));
    let bits_of = |x| call.emit.build(Kind::Bitcast(Element::I16), &[x]);
    let (bits, sign_bit) = (bits_of(from)?, bits_of(towards)? & i64::from(i16::MIN));
    let stepped = from.eq(0).select(sign_bit | 1, from.lt(towards).eq(from.gt(0)).select(bits + 1, bits - 1));
    let next = from.eq(towards).select(towards, call.emit.build(Kind::Bitcast(element), &[stepped])?);
    Ok((from.is_nan() | towards.is_nan()).select(f64::NAN, next))
}

/// Euclid's algorithm, until it has ended for every element.
fn greatest_common_divisor<'e>(a: Tensor<'e>, b: Tensor<'e>) -> Result<Tensor<'e>> {
    let pair = a.emit.repeat_while(
        &a.emit.broadcast(&[a.abs(), b.abs()])?,
        |pair| pair[1].any(&pair[1].all_axes()),
        |pair| Ok(vec![pair[1].eq(0).select(pair[0], pair[1]), pair[0].fmod(pair[1])]),
    )?;
    Ok(pair[0])
}
