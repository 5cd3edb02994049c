//! Complex tensors, each of which is held as a real one with a last axis of size 2.

use super::prelude::*;
use super::{Aliasing, Handler};
use crate::call::target::{base_name, is_in_place};
use crate::layers::fourier::Complex;

/// The ops that only make sense with complex tensors.
pub const OPS: &[Entry] = &[
    op("view_as_real view_as_complex", |call| call.input()).view(),
    op("imag", |call| part(call, 1)).view(),
    op("complex", |call| Complex::new(call.tensor("real")?, call.tensor("imag")?).pairs()),
    op("chalf", convert).view_when(changes_nothing),
    op("polar", |call| (Complex::unit(call.tensor("angle")?) * Complex::real(call.tensor("abs")?)).pairs()),
];

/// By their base names, the ops that treat the real and the imaginary parts alike, and apart.
const LINEAR: &str = "_unsafe_view alias cat chunk clone concat concatenate contiguous cumsum detach diagonal \
    embedding expand expand_as flatten flip gather index index_select lift_fresh_copy mT mean movedim narrow neg \
    permute repeat repeat_interleave reshape reshape_as resolve_conj resolve_neg roll select slice split \
    split_with_sizes squeeze stack sum t transpose unbind unflatten unfold unsqueeze view view_as where \
    fft_fftshift fft_ifftshift";

/// What an op does if it takes or gives a complex tensor, given its entry for real ones.
pub fn adapt(target: &str, real: Entry) -> Option<Entry> {
    let fresh = |handler| Some(Entry { handler: Handler::One(handler), aliasing: Aliasing::Never, ..real });
    let name = base_name(target);
    match name {
        "view_as_real" | "view_as_complex" | "imag" | "complex" | "polar" | "chalf" | "sym_size" => Some(real),
        "real" => Some(op("", |call| part(call, 0)).view()),
        "add" | "sub" | "mul" | "div" => fresh(arithmetic),
        "copy" => fresh(|call| finished(call, argument(call, "src")?)?.expand(&call.input()?.shape())),
        _ if is_in_place(target) || target.ends_with("view.dtype") => None,
        _ if LINEAR.split_whitespace().any(|linear| linear == name) => {
            Some(Entry { handler: Handler::Many(by_parts), ..real })
        }
        _ if name.contains("fft") || name.ends_with("stft") => Some(real),
        "to" | "_to_copy" | "type_as" => Some(op("", convert).view_when(changes_nothing)),
        "conj" | "_conj" | "conj_physical" | "_conj_physical" => fresh(|call| first(call)?.conjugate().pairs()),
        "abs" => fresh(|call| first(call).and_then(|z| Ok(z.real.zip(MapFn::Hypot, z.imaginary()?)))),
        "angle" => fresh(|call| first(call).and_then(|z| Ok(z.imaginary()?.zip(MapFn::Atan2, z.real)))),
        "exp" => fresh(|call| {
            first(call).and_then(|z| (Complex::unit(z.imaginary()?) * Complex::real(z.real.exp())).pairs())
        }),
        "matmul" | "mm" | "bmm" => fresh(|call| {
            first(call)?.times_matrix(argument(call, if call.has("other") { "other" } else { "mat2" })?)?.pairs()
        }),
        _ => None,
    }
}

fn part<'e>(call: &Call<'e>, which: i64) -> Result<Tensor<'e>> {
    let pairs = call.input()?;
    pairs.at(pairs.axis(-1)?, which)
}

/// A tensor or a number, real or complex, in the type in which the result is computed.
pub fn argument<'e>(call: &Call<'e>, name: &str) -> Result<Complex<'e>> {
    let element = opmath(call.result_element(0)?);
    if let Some([real, imaginary]) = call.complex_number(name) {
        return Ok(Complex::new(call.emit.tensor(real, element), call.emit.tensor(imaginary, element)));
    }
    let x = call.emit.tensor(call.operand(name)?, element);
    if call.is_complex(name) { Complex::of_pairs(x) } else { Ok(Complex::real(x)) }
}

pub fn first<'e>(call: &Call<'e>) -> Result<Complex<'e>> {
    argument(call, call.first_name())
}

/// In the result's type. If that is real, the imaginary part is dropped.
pub fn finished<'e>(call: &Call<'e>, z: Complex<'e>) -> Result<Tensor<'e>> {
    let is_complex = call.result_meta(0).is_some_and(|meta| meta.is_complex());
    Ok(if is_complex { z.pairs()? } else { z.real }.cast(call.result_element(0)?))
}

fn changes_nothing(call: &Call<'_>) -> bool {
    let stays_complex = call.is_complex(call.first_name()) && call.result_meta(0).is_some_and(|meta| meta.is_complex());
    let keeps_type = call.input().map(Tensor::element) == call.result_element(0);
    stays_complex && keeps_type && call.name() != "_to_copy" && call.or("copy", false) == Ok(false)
}

fn convert<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    ensure!(call.result_element(0)?.is_float(), "a complex tensor can only be converted to floats");
    if changes_nothing(call) { call.input() } else { finished(call, first(call)?) }
}

fn arithmetic<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    ensure!(!call.has("rounding_mode"), "complex numbers cannot be rounded");
    let (a, mut b) = (argument(call, "self")?, argument(call, "other")?);
    if call.has("alpha") {
        b = b * argument(call, "alpha")?;
    }
    finished(
        call,
        match call.name() {
            "add" => a + b,
            "sub" => a - b,
            "mul" => a * b,
            _ => {
                // In f64 the squares of f32 neither overflow nor vanish.
                let (a, b) = (a.cast(Element::F64), b.cast(Element::F64));
                let size = (b * b.conjugate()).real;
                (a * b.conjugate()).try_map(|part| Ok(part / size))?
            }
        },
    )
}

/// Runs the op for real tensors on each part. A view becomes the same view of the pairs, so that it shares memory.
fn by_parts<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let run = |call: &Call<'e>| match super::find(call.target()).map(|real| real.handler) {
        Some(Handler::One(handler)) => Ok(vec![handler(call)?]),
        Some(Handler::Many(handler)) => handler(call),
        _ => bail!("the op is not supported for complex tensors"),
    };
    let on_real = call.on_part(0)?;
    let reals = run(&on_real)?;
    if call.is_complex(call.first_name()) {
        let (pairs, source) = (call.input()?, on_real.input()?);
        let views = reals.iter().map(|&view| same_view(pairs, source, view)).collect::<Result<Option<Vec<_>>>>()?;
        if let Some(views) = views {
            return Ok(views);
        }
    }
    reals
        .into_iter()
        .zip(run(&call.on_part(1)?)?)
        .map(|(real, imaginary)| Complex::new(real, imaginary).pairs())
        .collect()
}

/// Does to `pairs` what has made `view` of their part `source`, if that is only views and gathers.
fn same_view<'e>(pairs: Tensor<'e>, source: Tensor<'e>, view: Tensor<'e>) -> Result<Option<Tensor<'e>>> {
    if view.value == source.value {
        return Ok(Some(pairs));
    }
    let is_view = |kind: &Kind| kind.is_view() || matches!(kind, Kind::Gather { .. });
    let Some((kind, operands)) = view.value.definition().filter(|(kind, _)| is_view(kind)) else { return Ok(None) };
    let (emit, rank) = (view.emit, view.rank());
    let mut operands: Vec<_> = operands.into_iter().map(|operand| emit.wrap(operand)).collect();
    let Some(inner) = same_view(pairs, source, operands[0])? else { return Ok(None) };
    operands[0] = inner;
    let paired = |shape: Vec<Expr>| [shape, vec![Expr::int(2)]].concat();
    Some(match kind {
        Kind::Reshape(shape) => inner.reshape(&paired(shape)),
        Kind::Broadcast(shape) => inner.expand(&paired(shape)),
        Kind::Transpose(order) => inner.permute(&[order, vec![rank]].concat()),
        Kind::Window { .. } => emit.build(kind, &operands)?.transpose_matrices(),
        _ => emit.build(kind, &operands),
    })
    .transpose()
}
