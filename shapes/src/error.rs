//! Errors of parsing, evaluation and declaration.

use std::ops::Range;

use thiserror::Error;

use crate::{Claim, Constraint};

/// Malformed text.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("{message}")]
pub struct ParseError {
    /// The bytes at fault; empty at the end of the text.
    pub span: Range<usize>,
    pub message: String,
}

impl ParseError {
    pub(crate) fn new(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { span, message: message.into() }
    }

    /// The same error, for text that starts `offset` bytes into a longer one.
    pub fn shifted(self, offset: usize) -> Self {
        Self::new(self.span.start + offset..self.span.end + offset, self.message)
    }
}

/// Why an expression has no value.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum EvalError {
    #[error("dim `{0}` has no value")]
    UnboundDim(String),
    #[error("division by zero")]
    DivisionByZero,
    #[error("a size does not fit in 64 bits")]
    Overflow,
}

/// Facts that cannot all hold.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum ShapeError {
    #[error("no size satisfies both {0} and {1}")]
    Unsatisfiable(Constraint, Constraint),
    #[error("mul({0}) is not valid: the factor must be at least 1")]
    BadFactor(i64),
    #[error("`{0}` contradicts what is known of its dims")]
    Contradiction(Claim),
}
