//! The typed view of `dyn` ops: what each one is, how it is stored, and its shape rule.

mod custom;
mod encoding;
mod map_fn;
mod rules;
mod splits;

use dynopt_shapes::{Claim, Expr};

pub use custom::{Argument, Custom};
pub use encoding::parse_text;
pub use map_fn::{Combiner, MapFn};
pub use rules::Inferred;
pub use splits::common_factor;

use crate::{Array, Element};

/// A `dyn` op without its operands. `tablegen/DynOps.td` gives each one's syntax and meaning.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// `value` has this shape, or is one element that fills it.
    Constant {
        value: Array,
        shape: Vec<Expr>,
    },
    Weight {
        key: String,
        element: Element,
        shape: Vec<Expr>,
    },
    Size(Expr),
    Iota(Expr),
    Map(MapFn),
    /// Float to integer cuts towards zero. It gives the least i64 (for narrower types, the least i32, then wrapped)
    /// for NaN or a value out of that range, as PyTorch does on x86. Anything but zero is true.
    Cast(Element),
    Bitcast(Element),
    Broadcast(Vec<Expr>),
    Reshape(Vec<Expr>),
    Transpose(Vec<usize>),
    Slice {
        axis: usize,
        start: Expr,
        size: Expr,
        step: i64,
    },
    Window {
        axis: usize,
        size: Expr,
        stride: i64,
        dilation: i64,
    },
    Pad {
        axis: usize,
        before: Expr,
        after: Expr,
    },
    Concat {
        axis: usize,
    },
    /// The axes ascend. Half floats accumulate in f32, here and in every fold or contraction.
    Reduce {
        combiner: Combiner,
        axes: Vec<usize>,
    },
    Scan(Combiner),
    Argsort {
        descending: bool,
    },
    Matmul,
    WideMatmul,
    Winograd {
        padding: [i64; 4],
    },
    Conv(Conv),
    Attention(Attention),
    /// Operands: the source, then the indices.
    Gather {
        wrap: bool,
    },
    /// Operands: the updates, the base, then the indices.
    Scatter {
        combiner: Option<Combiner>,
        wrap: bool,
    },
    Item {
        dim: String,
        max: Option<Expr>,
    },
    Assert {
        claim: Claim,
        message: String,
    },
    Require {
        message: String,
    },
    Custom(Custom),
    If {
        claim: Option<Claim>,
    },
    While,
    Group,
    Yield,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Conv {
    pub strides: Vec<i64>,
    pub dilations: Vec<i64>,
    pub groups: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attention {
    pub scale: f64,
    pub causal: bool,
    pub unguarded: bool,
}

impl Kind {
    /// Ops whose every result element is an element of their one operand.
    pub fn is_view(&self) -> bool {
        matches!(
            self,
            Self::Broadcast(_) | Self::Reshape(_) | Self::Transpose(_) | Self::Slice { .. } | Self::Window { .. }
        )
    }

    pub fn is_elementwise(&self) -> bool {
        matches!(self, Self::Map(_) | Self::Cast(_) | Self::Bitcast(_))
    }

    /// Anchors whose kernels run the elementwise ops after them, as an epilogue.
    pub fn is_product(&self) -> bool {
        matches!(self, Self::Matmul | Self::WideMatmul | Self::Winograd { .. })
    }

    /// Ops that bring their own loops, so that a fusion group holds at most one.
    pub fn is_anchor(&self) -> bool {
        self.is_product()
            || matches!(self, Self::Attention(_) | Self::Scan(_) | Self::Argsort { .. } | Self::Scatter { .. })
    }

    /// Ops with one result and no effect or region, whose type follows from their kind and operands.
    pub fn is_pure(&self) -> bool {
        use Kind::*;
        !matches!(self, Item { .. } | Assert { .. } | Require { .. } | Custom(_) | If { .. } | While | Group | Yield)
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

    /// The same op with each of its size expressions replaced.
    pub fn map_sizes(&self, replace: &mut dyn FnMut(&Expr) -> Expr) -> Self {
        let mut kind = self.clone();
        let sizes: Vec<&mut Expr> = match &mut kind {
            Self::Size(size) | Self::Iota(size) | Self::Window { size, .. } => vec![size],
            Self::Broadcast(shape) | Self::Reshape(shape) => shape.iter_mut().collect(),
            Self::Slice { start, size, .. } => vec![start, size],
            Self::Pad { before, after, .. } => vec![before, after],
            Self::Item { max, .. } => max.iter_mut().collect(),
            Self::Custom(custom) => custom.sizes_mut(),
            _ => Vec::new(),
        };
        for size in sizes {
            *size = replace(size);
        }
        kind
    }
}
