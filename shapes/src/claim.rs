//! Claims about sizes.

use std::collections::BTreeSet;

use crate::{EvalError, Expr};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Claim {
    Bool(bool),
    Compare(Comparison, Expr, Expr),
    And(Vec<Claim>),
    Or(Vec<Claim>),
    Not(Box<Claim>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Comparison {
    pub fn negated(self) -> Self {
        match self {
            Self::Eq => Self::Ne,
            Self::Ne => Self::Eq,
            Self::Lt => Self::Ge,
            Self::Le => Self::Gt,
            Self::Gt => Self::Le,
            Self::Ge => Self::Lt,
        }
    }

    pub fn apply(self, left: i64, right: i64) -> bool {
        match self {
            Self::Eq => left == right,
            Self::Ne => left != right,
            Self::Lt => left < right,
            Self::Le => left <= right,
            Self::Gt => left > right,
            Self::Ge => left >= right,
        }
    }
}

impl Claim {
    /// The conjunction, with no `And` around a single part.
    pub fn all(mut parts: Vec<Claim>) -> Claim {
        if parts.len() == 1 { parts.remove(0) } else { Self::And(parts) }
    }

    /// The opposite claim, with the negation pushed down to the comparisons.
    pub fn negated(&self) -> Claim {
        match self {
            Self::Bool(value) => Self::Bool(!value),
            Self::Compare(comparison, left, right) => Self::Compare(comparison.negated(), left.clone(), right.clone()),
            Self::And(parts) => Self::Or(parts.iter().map(Self::negated).collect()),
            Self::Or(parts) => Self::And(parts.iter().map(Self::negated).collect()),
            Self::Not(inner) => (**inner).clone(),
        }
    }

    /// Both sides of every comparison, in order.
    pub fn operands(&self) -> Vec<&Expr> {
        match self {
            Self::Bool(_) => Vec::new(),
            Self::Compare(_, left, right) => vec![left, right],
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::operands).collect(),
            Self::Not(inner) => inner.operands(),
        }
    }

    pub fn dims(&self) -> BTreeSet<String> {
        self.operands().into_iter().flat_map(Expr::dims).collect()
    }

    pub fn substitute(&self, replacement: &dyn Fn(&str) -> Option<Expr>) -> Claim {
        let each = |parts: &[Claim]| parts.iter().map(|part| part.substitute(replacement)).collect();
        match self {
            Self::Bool(value) => Self::Bool(*value),
            Self::Compare(comparison, left, right) => {
                Self::Compare(*comparison, left.substitute(replacement), right.substitute(replacement))
            }
            Self::And(parts) => Self::And(each(parts)),
            Self::Or(parts) => Self::Or(each(parts)),
            Self::Not(inner) => Self::Not(Box::new(inner.substitute(replacement))),
        }
    }

    /// `and` and `or` stop at the first part that decides them, as in Python.
    pub fn eval(&self, value_of: &dyn Fn(&str) -> Option<i64>) -> Result<bool, EvalError> {
        match self {
            Self::Bool(value) => Ok(*value),
            Self::Compare(comparison, left, right) => Ok(comparison.apply(left.eval(value_of)?, right.eval(value_of)?)),
            Self::And(parts) | Self::Or(parts) => {
                let deciding = matches!(self, Self::Or(_));
                for part in parts {
                    if part.eval(value_of)? == deciding {
                        return Ok(deciding);
                    }
                }
                Ok(!deciding)
            }
            Self::Not(inner) => Ok(!inner.eval(value_of)?),
        }
    }

    /// Claims that are neither `and` nor `not`, and that together say the same as this one.
    pub(crate) fn conjuncts(&self) -> Vec<Claim> {
        match self {
            Self::And(parts) => parts.iter().flat_map(Self::conjuncts).collect(),
            Self::Not(inner) => inner.negated().conjuncts(),
            _ => vec![self.clone()],
        }
    }
}

impl Expr {
    pub fn equals(&self, other: impl Into<Expr>) -> Claim {
        Claim::Compare(Comparison::Eq, self.clone(), other.into())
    }

    pub fn differs(&self, other: impl Into<Expr>) -> Claim {
        Claim::Compare(Comparison::Ne, self.clone(), other.into())
    }

    pub fn below(&self, other: impl Into<Expr>) -> Claim {
        Claim::Compare(Comparison::Lt, self.clone(), other.into())
    }

    pub fn at_most(&self, other: impl Into<Expr>) -> Claim {
        Claim::Compare(Comparison::Le, self.clone(), other.into())
    }

    pub fn above(&self, other: impl Into<Expr>) -> Claim {
        Claim::Compare(Comparison::Gt, self.clone(), other.into())
    }

    pub fn at_least(&self, other: impl Into<Expr>) -> Claim {
        Claim::Compare(Comparison::Ge, self.clone(), other.into())
    }
}
