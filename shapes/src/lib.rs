//! Size expressions, constraints, the prover and annotations.
//!
//! ```
//! use dynopt_shapes::{Expr, Facts};
//!
//! let mut facts = Facts::default();
//! facts.declare("s", &"mul(8)".parse()?)?;
//! let padded: Expr = "4*((s + 3)//4)".parse()?;
//! assert_eq!(facts.simplify(&padded), Expr::dim("s"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]
#![allow(clippy::mutable_key_type, reason = "an atom caches its trial values, which no comparison reads")]

mod algebra;
pub mod annotation;
mod binding;
mod claim;
mod constraint;
mod error;
mod expr;
mod facts;
mod log;
mod reason;
mod size_graph;
mod solver;
mod suggest;
mod syntax;

pub use annotation::{Annotation, AnnotationError, Inference, Splittable};
pub use binding::{SolveError, SolveFailure, solve_dims, unsolvable_dims};
pub use claim::{Claim, Comparison};
pub use constraint::{Constraint, Violation};
pub use error::{EvalError, ParseError, ShapeError};
pub use expr::{BinaryOp, Expr, Node};
pub use facts::{Facts, Range, Truth};
pub use log::{ReasoningLog, Step, Validation, ValidationError, validate};
pub use size_graph::SizeGraph;
pub use syntax::is_dim_name;
