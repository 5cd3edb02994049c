//! Element types.

use melior::Context;
use melior::ir::r#type::IntegerType;
use melior::ir::{Type, TypeLike};

/// The type of a tensor's elements. In memory, a `Bool` is one byte that holds 0 or 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumIter)]
#[strum(serialize_all = "lowercase")]
pub enum Element {
    #[strum(serialize = "i1")]
    Bool,
    #[strum(serialize = "ui8")]
    U8,
    I8,
    I16,
    I32,
    I64,
    F16,
    BF16,
    F32,
    F64,
    #[strum(serialize = "ui16")]
    U16,
    #[strum(serialize = "ui32")]
    U32,
    #[strum(serialize = "ui64")]
    U64,
}

impl Element {
    pub fn all() -> impl Iterator<Item = Self> {
        <Self as strum::IntoEnumIterator>::iter()
    }

    pub fn bytes(self) -> usize {
        match self {
            Self::Bool | Self::U8 | Self::I8 => 1,
            Self::U16 | Self::I16 | Self::F16 | Self::BF16 => 2,
            Self::U32 | Self::I32 | Self::F32 => 4,
            Self::U64 | Self::I64 | Self::F64 => 8,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::BF16 | Self::F32 | Self::F64)
    }

    pub fn is_half(self) -> bool {
        matches!(self, Self::F16 | Self::BF16)
    }

    /// Whole numbers, which leaves out `Bool`.
    pub fn is_integer(self) -> bool {
        !self.is_float() && self != Self::Bool
    }

    pub fn is_unsigned(self) -> bool {
        matches!(self, Self::Bool | Self::U8 | Self::U16 | Self::U32 | Self::U64)
    }

    /// A float becomes an integer by way of i32, or for these types i64.
    pub fn is_cast_through_i64(self) -> bool {
        matches!(self, Self::U32 | Self::U64 | Self::I64)
    }

    pub fn to_mlir(self, context: &Context) -> Type<'_> {
        match self {
            Self::Bool => IntegerType::new(context, 1).into(),
            Self::U8 | Self::U16 | Self::U32 | Self::U64 => {
                IntegerType::unsigned(context, 8 * self.bytes() as u32).into()
            }
            Self::I8 | Self::I16 | Self::I32 | Self::I64 => IntegerType::new(context, 8 * self.bytes() as u32).into(),
            Self::F16 => Type::float16(context),
            Self::BF16 => Type::bfloat16(context),
            Self::F32 => Type::float32(context),
            Self::F64 => Type::float64(context),
        }
    }

    pub fn from_mlir(ty: Type<'_>) -> Option<Self> {
        // A conversion that fails prints the type, which is slow.
        if ty.is_integer()
            && let Ok(integer) = IntegerType::try_from(ty)
        {
            return match (integer.width(), integer.is_signless()) {
                (1, true) => Some(Self::Bool),
                (8, false) if integer.is_unsigned() => Some(Self::U8),
                (16, false) if integer.is_unsigned() => Some(Self::U16),
                (32, false) if integer.is_unsigned() => Some(Self::U32),
                (64, false) if integer.is_unsigned() => Some(Self::U64),
                (8, true) => Some(Self::I8),
                (16, true) => Some(Self::I16),
                (32, true) => Some(Self::I32),
                (64, true) => Some(Self::I64),
                _ => None,
            };
        }
        let floats =
            [(ty.is_f32(), Self::F32), (ty.is_f64(), Self::F64), (ty.is_f16(), Self::F16), (ty.is_bf16(), Self::BF16)];
        floats.into_iter().find_map(|(matches, element)| matches.then_some(element))
    }
}
