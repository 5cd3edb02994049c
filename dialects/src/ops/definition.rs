//! What every op must say of itself, and the questions that the answers settle.

use std::ops::RangeInclusive;

use dynopt_shapes::{Expr, Facts};

use super::encoding::{Reader, Writer};
use super::rule::Rule;
use super::splits::Splitting;
use super::{Kind, Opcode};
use crate::ir::Op;
use crate::reference::Blank;
use crate::{Array, Result, TensorType};

/// How an op's fields are kept in MLIR.
pub(super) trait Stored: Sized {
    fn read(op: Reader<'_>) -> Result<Self>;

    /// Leaves out the fields that the result type holds.
    fn write(&self, attributes: &mut Writer<'_>);

    /// The fields that are size expressions.
    fn sizes(&mut self) -> Vec<&mut Expr>;
}

/// An op with one result and no effect or region, whose type follows from its fields and its operands.
pub(super) trait PureOp {
    fn flags() -> Flags
    where
        Self: Sized;

    /// Whether it does arithmetic or compares. Otherwise it only moves or converts elements.
    fn computes(&self) -> bool;

    /// The shape rule. The number of operands has been checked.
    fn rule(&self, operands: &[TensorType], facts: &Facts) -> Result<Rule>;

    /// How it splits across ranks, which the marks in its annotation say unless the op knows better.
    fn splitting(&self, operands: &[TensorType], facts: &Facts) -> Result<Splitting> {
        self.rule(operands, facts).map(Splitting::from)
    }

    /// The reference meaning. The operands meet the rule, and every size is a number.
    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array>;

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost;
}

/// An op with an effect or with regions. The verifier, the interpreter and the host code each have an arm for it.
pub(super) trait ImpureOp {
    const REGIONS: usize;
}

pub(super) struct Flags {
    pub role: Role,
    /// How many it may have.
    pub operands: RangeInclusive<usize>,
    /// It may read one element of an operand many times, so an operand that takes work is worth storing first.
    pub rereads: bool,
}

/// How a pure op takes part in a kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It has no operands.
    Source,
    /// Each result element follows from the operands' elements at the same position.
    Elementwise,
    /// Each result element is an element of the one operand, at a position that index arithmetic finds.
    View,
    /// Each result element is an element of some operand, which a bounds test or an index chooses.
    Selection,
    /// Each result element takes a loop of its own.
    Reduction,
    /// An anchor that multiplies matrices, and has an epilogue.
    Product,
    /// It has a kernel of its own, so a group holds at most one. An epilogue is the elementwise ops after it, which
    /// that kernel runs on each element before storing it.
    Anchor { has_epilogue: bool },
    /// A pass must write it as other ops before fusion.
    Composite,
}

/// The work of an op, as factors. Their product may not fit in 64 bits.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Cost {
    /// It only changes how other ops address memory.
    Free,
    Elements(Vec<Expr>),
    MultiplyAdds(Vec<Expr>),
}

impl Cost {
    /// One step for each element of a tensor.
    pub(super) fn of_each(tensor: &TensorType) -> Self {
        Self::Elements(tensor.shape.clone())
    }

    /// `None` if it is free.
    pub fn factors(&self) -> Option<&[Expr]> {
        match self {
            Self::Free => None,
            Self::Elements(factors) | Self::MultiplyAdds(factors) => Some(factors),
        }
    }
}

impl Opcode {
    /// `None` unless the op is pure.
    pub fn role(self) -> Option<Role> {
        self.flags().map(|flags| flags.role)
    }

    /// Whether it may read one element of an operand many times.
    pub fn rereads(self) -> bool {
        self.flags().is_some_and(|flags| flags.rereads)
    }
}

/// Questions about the role, which a [`Kind`] and an [`Op`] answer alike.
macro_rules! questions {
    ($($(#[$doc:meta])* $name:ident: $roles:pat,)*) => {
        impl Kind {
            $($(#[$doc])* pub fn $name(&self) -> bool {
                matches!(self.role(), Some($roles))
            })*
        }

        impl Op<'_> {
            $($(#[$doc])* pub fn $name(self) -> bool {
                matches!(self.role(), Some($roles))
            })*
        }
    };
}

questions! {
    is_view: Role::View,
    is_elementwise: Role::Elementwise,
    is_reduction: Role::Reduction,
    is_product: Role::Product,
    /// Whether it has a kernel of its own.
    is_anchor: Role::Product | Role::Anchor { .. },
    has_epilogue: Role::Product | Role::Anchor { has_epilogue: true },
}

impl Kind {
    pub fn role(&self) -> Option<Role> {
        self.opcode().role()
    }

    /// Whether it has one result and no effect or region.
    pub fn is_pure(&self) -> bool {
        self.role().is_some()
    }

    /// Whether it does arithmetic or compares. The other ops only move or convert elements.
    pub fn computes(&self) -> bool {
        self.as_pure().is_some_and(|op| op.computes())
    }

    /// The size expressions that the op names.
    pub fn sizes(&self) -> Vec<Expr> {
        let mut sizes = Vec::new();
        self.map_sizes(&mut |size| {
            sizes.push(size.clone());
            size.clone()
        });
        sizes
    }

    pub(crate) fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        self.as_pure().expect("only a pure op has a result to fill").evaluate(operands, result)
    }
}

impl Op<'_> {
    /// `None` unless it is a pure `dyn` op.
    pub fn role(self) -> Option<Role> {
        self.opcode()?.role()
    }

    pub fn is_pure(self) -> bool {
        self.role().is_some()
    }

    /// `None` unless it is a pure `dyn` op. Its shapes must have been inferred.
    pub fn cost(self) -> Option<Cost> {
        let pure = self.kind()?.as_pure()?;
        let operands: Vec<_> = self.operands().into_iter().map(|operand| operand.ty()).collect();
        Some(pure.cost(&operands, &self.result().ty()))
    }
}

/// Declares the names of an op's operands, which may be values, types or arrays. The last may be followed by
/// `optional` or by `rest`.
macro_rules! named_operands {
    ($(#[$doc:meta])* $name:ident { $($field:ident),* $(; optional $optional:ident)? $(; rest $rest:ident)? }) => {
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $name<T> {
            $(pub $field: T,)*
            $(pub $optional: Option<T>,)?
            $(pub $rest: Vec<T>,)?
        }

        impl<T> $name<T> {
            /// # Panics
            /// If there are too few.
            pub fn of(operands: impl IntoIterator<Item = T>) -> Self {
                let mut operands = operands.into_iter();
                Self {
                    $($field: operands.next().expect(concat!("the op has a `", stringify!($field), "`")),)*
                    $($optional: operands.next(),)?
                    $($rest: operands.collect(),)?
                }
            }

            /// In the op's order.
            pub fn into_vec(self) -> Vec<T> {
                [$(self.$field),*].into_iter()$(.chain(self.$optional))?$(.chain(self.$rest))?.collect()
            }
        }
    };
}

/// Returns an error with this message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err($crate::Diagnostic::error(format!($($message)*)));
        }
    };
}

/// What the file of a family of ops needs.
pub(super) mod prelude {
    pub use dynopt_shapes::{Claim, Expr, Facts};

    pub use super::{Cost, Role};
    pub(in crate::ops) use super::{Flags, ImpureOp, PureOp, Stored};
    pub(in crate::ops) use crate::ops::encoding::{Reader, Writer};
    pub(in crate::ops) use crate::ops::rule::{Axes, Rule, common_element, folded_element, number_element};
    pub(crate) use crate::reference::{Blank, Number, coordinates, known};
    pub use crate::{Array, Combiner, Diagnostic, Element, Kind, MapFn, Result, TensorType};
}
