//! The `dyn` ops. This file lists them, and the file of each family says all else about them.
//!
//! `tablegen/DynOps.td` gives the syntax. `docs/extending.md` shows how to add an op.

#[macro_use]
mod definition;
#[macro_use]
mod table;

mod attention;
mod checks;
mod control;
mod convolution;
mod custom;
mod elementwise;
mod encoding;
mod factorisations;
mod folds;
mod fourier;
mod indexing;
mod joins;
mod map_fn;
mod matmul;
mod quantized;
mod ragged;
mod random;
mod rule;
mod sort;
mod sources;
mod splits;
mod trained_attention;
mod unpack;
mod views;
mod winograd;

use dynopt_shapes::{Claim, Expr};

pub use attention::{Attention, AttentionOperands, Causal, Guard};
pub use convolution::{Conv, ConvOperands};
pub use custom::{Argument, Custom};
pub use definition::{Cost, Role};
pub use encoding::parse_text;
pub use factorisations::{LU_NOTES, MOST_SWEEPS, NEGLIGIBLE, SubstituteOperands};
pub use fourier::FourierOperands;
pub use indexing::{GatherOperands, ScatterOperands};
pub use joins::PadOperands;
pub use map_fn::{Combiner, MapFn};
pub use matmul::ProductOperands;
pub use quantized::{DequantizeOperands, GREATEST_CODE, Rounding, round_blocks};
pub use ragged::{RaggedAttentionOperands, RaggedReduceOperands};
pub use random::SplitMix;
pub use rule::Inferred;
pub use splits::common_factor;
pub use trained_attention::{Dropout, TrainedAttention, TrainedAttentionOperands};
pub use unpack::Format;

use crate::{Array, Element};

ops! {
    pure {
        /// `value` has this shape, or is one element that fills it.
        Constant { value: Array, shape: Vec<Expr> } as ConstantOp,
        Weight { key: String, element: Element, shape: Vec<Expr> } as WeightOp,
        Size(value: Expr) as SizeOp,
        Iota(size: Expr) as IotaOp,
        Map(function: MapFn) as MapOp,
        /// Float to integer cuts towards zero. It gives the least i64 (for narrower types, the least i32, then
        /// wrapped) for NaN or a value out of that range, as PyTorch does on x86. Anything but zero is true.
        Cast(element: Element) as CastOp,
        Bitcast(element: Element) as BitcastOp,
        Broadcast(shape: Vec<Expr>) as BroadcastOp,
        Reshape(shape: Vec<Expr>) as ReshapeOp,
        Transpose(order: Vec<usize>) as TransposeOp,
        Slice { axis: usize, start: Expr, size: Expr, step: i64 } as SliceOp,
        Window { axis: usize, size: Expr, stride: i64, dilation: i64 } as WindowOp,
        Unpack { format: Format, columns: Expr } as UnpackOp,
        Dequantize { bits: usize, block: usize, depth: Expr } as DequantizeOp,
        Pad { axis: usize, before: Expr, after: Expr } as PadOp,
        Concat { axis: usize } as ConcatOp,
        /// The axes ascend. Half floats accumulate in f32, here and in every scan, product or convolution.
        Reduce { combiner: Combiner, axes: Vec<usize> } as ReduceOp,
        Scan(combiner: Combiner) as ScanOp,
        Argsort { descending: bool } as ArgsortOp,
        Fourier { rows: bool } as FourierOp,
        Lu as LuOp,
        Qr as QrOp,
        SingularValues as SingularValuesOp,
        Cholesky as CholeskyOp,
        Substitute { unit: bool } as SubstituteOp,
        Orthogonalize { followers: bool } as OrthogonalizeOp,
        Matmul as MatmulOp,
        WideMatmul as WideMatmulOp,
        Int8Matmul { block: usize, unscaled: bool } as Int8MatmulOp,
        Winograd { padding: [i64; 4] } as WinogradOp,
        Conv(options: Conv) as ConvOp,
        /// Each input channel gives `multiplier` output channels.
        DepthwiseConv { strides: Vec<i64>, dilations: Vec<i64>, multiplier: i64 } as DepthwiseConvOp,
        Attention(options: Attention) as AttentionOp,
        AttentionGradient { scale: f64, causal: bool } as AttentionGradientOp,
        DropoutAttention { scale: f64, causal: bool, rate: f64 } as DropoutAttentionOp,
        DropoutAttentionGradient { scale: f64, causal: bool, rate: f64 } as DropoutAttentionGradientOp,
        RaggedAttention(options: Attention) as RaggedAttentionOp,
        RaggedReduce(combiner: Combiner) as RaggedReduceOp,
        Gather { wrap: bool } as GatherOp,
        Scatter { combiner: Option<Combiner>, wrap: bool } as ScatterOp,
    }
    impure {
        Item { dim: String, max: Option<Expr> } as ItemOp,
        Assert { claim: Claim, message: String } as AssertOp,
        Require { message: String } as RequireOp,
        Custom(custom: Custom) as CustomOp,
        If { claim: Option<Claim> } as IfOp,
        While as WhileOp,
        Group as GroupOp,
        Yield as YieldOp,
    }
}
