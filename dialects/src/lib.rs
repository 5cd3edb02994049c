//! The `dyn` and `dist` dialects: their types and ops, their shape rules, a builder and the verifier.

mod array;
mod builder;
mod diagnostic;
pub mod dist;
mod element;
mod function;
pub mod ir;
#[macro_use]
mod ops;
mod origin;
mod reference;
mod rewrite;
mod scope;
mod tensor_type;
mod verify;

pub use array::{Array, Weights};
pub use builder::Builder;
pub use diagnostic::{Diagnostic, Fault, Result, Severity, SourcePoint};
pub use element::Element;
pub use function::{DimDeclaration, Function};
pub use ops::{
    Argument, Attention, AttentionOperands, Causal, Combiner, Conv, ConvOperands, Cost, Custom, Format, GatherOperands,
    Guard, Inferred, Kind, MapFn, Opcode, PadOperands, ProductOperands, Role, ScatterOperands, SplitMix, common_factor,
    parse_text,
};
pub use ops::{DequantizeOperands, GREATEST_CODE, Rounding, round_blocks};
pub use ops::{Dropout, TrainedAttention, TrainedAttentionOperands};
pub use ops::{FourierOperands, LU_NOTES, MOST_SWEEPS, NEGLIGIBLE, SubstituteOperands};
pub use ops::{RaggedAttentionOperands, RaggedReduceOperands};
pub use origin::{Frame, ModuleCall, Origin, SourceOp, join_origins, split_origins};
pub use reference::{CallCustom, DimValues, Interpreted, evaluate, interpret, interpret_as, interpret_calling, trace};
pub use rewrite::{Replacements, RewriteLimit, Tally, rewrite};
pub use scope::{Scope, record_reasoning, walk};
pub use tensor_type::TensorType;
pub use verify::{MAX_REGION_DEPTH, check_examples, verify, verify_function, verify_op};
