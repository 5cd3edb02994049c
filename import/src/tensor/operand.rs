//! Tensors and Python numbers, and the element type in which they meet.

use dynopt_dialects::Element;
use dynopt_shapes::{Claim, Expr};

use super::Tensor;

#[derive(Clone)]
pub enum Operand<'e> {
    Tensor(Tensor<'e>),
    /// A Python int that depends on dims at most.
    Int(Expr),
    Bool(Claim),
    Float(f64),
    /// A Python float that is the quotient of a size and a positive size, so that rounding it gives a size again.
    Ratio(Expr, Expr),
    /// Any other Python number, as a rank-0 tensor of i64, f64 or i1.
    Runtime(Tensor<'e>),
}

impl<'e> Operand<'e> {
    /// The type that holds it exactly.
    pub fn element(&self) -> Element {
        match self {
            Self::Tensor(tensor) | Self::Runtime(tensor) => tensor.element(),
            Self::Int(_) => Element::I64,
            Self::Bool(_) => Element::Bool,
            Self::Float(_) | Self::Ratio(..) => Element::F64,
        }
    }

    /// Its value, if it is a Python number that is the same in every run.
    pub fn constant(&self) -> Option<f64> {
        match self {
            Self::Int(value) => value.as_int().map(|value| value as f64),
            Self::Float(value) => Some(*value),
            Self::Bool(Claim::Bool(value)) => Some(u8::from(*value).into()),
            _ => None,
        }
    }

    pub fn as_tensor(&self) -> Option<Tensor<'e>> {
        if let Self::Tensor(tensor) = self { Some(*tensor) } else { None }
    }
}

macro_rules! operand_from {
    ($($source:ty => $convert:expr;)*) => {$(
        impl<'e> From<$source> for Operand<'e> {
            fn from(source: $source) -> Self {
                $convert(source)
            }
        }
    )*};
}

operand_from! {
    Tensor<'e> => Self::Tensor;
    Expr => Self::Int;
    Claim => Self::Bool;
    f64 => Self::Float;
    i64 => |value| Self::Int(Expr::int(value));
    bool => |value| Self::Bool(Claim::Bool(value));
    &Expr => |size: &Expr| Self::Int(size.clone());
    &Operand<'e> => Self::clone;
}

/// The type in which PyTorch computes on this one: f32 for the half floats.
pub fn opmath(element: Element) -> Element {
    if element.is_half() { Element::F32 } else { element }
}

/// Bools, then integers, then floats.
fn category(element: Element) -> u8 {
    u8::from(element.is_integer()) + 2 * u8::from(element.is_float())
}

/// `torch.promote_types`.
pub fn promote(a: Element, b: Element) -> Element {
    match (a, b) {
        (Element::U8, Element::I8) | (Element::I8, Element::U8) => Element::I16,
        (Element::F16, Element::BF16) | (Element::BF16, Element::F16) => Element::F32,
        _ => std::cmp::max_by_key(a, b, |&element| (category(element), element.bytes())),
    }
}

/// `torch.result_type`: rank-0 tensors count only if they are of a higher category than the others, and Python
/// numbers only if they are of a higher one still.
pub fn result_type(operands: &[Operand<'_>]) -> Element {
    let mut tiers = [None; 3];
    for operand in operands {
        let (tier, element) = match operand {
            Operand::Tensor(tensor) => (usize::from(tensor.rank() == 0), tensor.element()),
            number if number.element().is_float() => (2, Element::F32),
            number => (2, number.element()),
        };
        tiers[tier] = Some(tiers[tier].map_or(element, |so_far| promote(so_far, element)));
    }
    let combine = |strong, weak| if category(weak) > category(strong) { weak } else { strong };
    tiers.into_iter().flatten().reduce(combine).unwrap_or(Element::F32)
}
