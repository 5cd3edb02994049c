//! Size expressions.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::{Add, Mul, Neg, Sub};
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use crate::EvalError;
use crate::algebra::{floor_div, floor_mod};

/// An integer expression over named dims. Equality is structural; `Facts::equal` compares values.
#[derive(Clone)]
pub struct Expr(Arc<Shared>);

struct Shared {
    node: Node,
    hash: u64,
    height: usize,
    /// Like `height`, but counting only divisions and extrema.
    nesting: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Node {
    Int(i64),
    Dim(Arc<str>),
    Binary(BinaryOp, Expr, Expr),
}

/// `FloorDiv` and `Mod` round down, as in Python.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum BinaryOp {
    Add,
    Sub,
    Mul,
    FloorDiv,
    Mod,
    Min,
    Max,
}

impl BinaryOp {
    pub fn apply(self, left: i64, right: i64) -> Result<i64, EvalError> {
        if self.is_division() && right == 0 {
            return Err(EvalError::DivisionByZero);
        }
        let wide = self.apply_wide(left.into(), right.into());
        wide.and_then(|value| value.try_into().ok()).ok_or(EvalError::Overflow)
    }

    pub(crate) fn apply_wide(self, left: i128, right: i128) -> Option<i128> {
        match self {
            Self::Add => left.checked_add(right),
            Self::Sub => left.checked_sub(right),
            Self::Mul => left.checked_mul(right),
            Self::FloorDiv => floor_div(left, right),
            Self::Mod => floor_mod(left, right),
            Self::Min => Some(left.min(right)),
            Self::Max => Some(left.max(right)),
        }
    }

    pub(crate) fn is_division(self) -> bool {
        matches!(self, Self::FloorDiv | Self::Mod)
    }
}

impl Expr {
    fn new(node: Node) -> Self {
        let (height, nesting) = match &node {
            Node::Binary(op, left, right) => {
                let nests = !matches!(op, BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul);
                (1 + left.height().max(right.height()), usize::from(nests) + left.nesting().max(right.nesting()))
            }
            _ => (0, 0),
        };
        Self(Arc::new(Shared { hash: FxBuildHasher.hash_one(&node), height, nesting, node }))
    }

    pub fn int(value: i64) -> Self {
        Self::new(Node::Int(value))
    }

    /// The dim called `name`, which should satisfy `is_dim_name` if the expression is to parse back.
    pub fn dim(name: &str) -> Self {
        Self::new(Node::Dim(name.into()))
    }

    /// Applies `op`, folding constants that do not overflow and neutral operands.
    pub fn binary(op: BinaryOp, left: Expr, right: Expr) -> Self {
        use BinaryOp::{Add, FloorDiv, Mul, Sub};
        if let (Some(left), Some(right)) = (left.as_int(), right.as_int())
            && let Ok(value) = op.apply(left, right)
        {
            return Self::int(value);
        }
        match (op, left.as_int(), right.as_int()) {
            (Add | Sub, _, Some(0)) | (Mul | FloorDiv, _, Some(1)) => left,
            (Add, Some(0), _) | (Mul, Some(1), _) => right,
            _ => Self::new(Node::Binary(op, left, right)),
        }
    }

    pub fn floor_div(&self, divisor: impl Into<Expr>) -> Self {
        Self::binary(BinaryOp::FloorDiv, self.clone(), divisor.into())
    }

    pub fn modulo(&self, divisor: impl Into<Expr>) -> Self {
        Self::binary(BinaryOp::Mod, self.clone(), divisor.into())
    }

    /// The quotient rounded up, for a divisor of either sign.
    pub fn ceil_div(&self, divisor: impl Into<Expr>) -> Self {
        let divisor = divisor.into();
        match divisor.as_int() {
            Some(value) if value > 0 => (self + (value - 1)).floor_div(divisor),
            _ => -(-self).floor_div(divisor),
        }
    }

    pub fn minimum(&self, other: impl Into<Expr>) -> Self {
        Self::binary(BinaryOp::Min, self.clone(), other.into())
    }

    pub fn maximum(&self, other: impl Into<Expr>) -> Self {
        Self::binary(BinaryOp::Max, self.clone(), other.into())
    }

    pub fn product<'a>(factors: impl IntoIterator<Item = &'a Expr>) -> Self {
        factors.into_iter().fold(Self::int(1), |product, factor| product * factor)
    }

    pub fn sum<'a>(terms: impl IntoIterator<Item = &'a Expr>) -> Self {
        terms.into_iter().fold(Self::int(0), |sum, term| sum + term)
    }

    pub fn node(&self) -> &Node {
        &self.0.node
    }

    pub fn as_int(&self) -> Option<i64> {
        match self.node() {
            Node::Int(value) => Some(*value),
            _ => None,
        }
    }

    pub fn as_dim(&self) -> Option<&str> {
        match self.node() {
            Node::Dim(name) => Some(name),
            _ => None,
        }
    }

    pub(crate) fn height(&self) -> usize {
        self.0.height
    }

    pub(crate) fn nesting(&self) -> usize {
        self.0.nesting
    }

    /// This expression and all that are inside it, outermost and leftmost first.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Expr> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let part = pending.pop()?;
            if let Node::Binary(_, left, right) = part.node() {
                pending.extend([right, left]);
            }
            Some(part)
        })
    }

    /// The right operand of every `//` and `%`.
    pub fn divisors(&self) -> impl Iterator<Item = &Expr> {
        self.parts().filter_map(|part| match part.node() {
            Node::Binary(op, _, divisor) if op.is_division() => Some(divisor),
            _ => None,
        })
    }

    pub fn dims(&self) -> BTreeSet<String> {
        self.parts().filter_map(Expr::as_dim).map(str::to_owned).collect()
    }

    /// Replaces, all at once, the dims for which `replacement` gives an expression.
    pub fn substitute(&self, replacement: &dyn Fn(&str) -> Option<Expr>) -> Expr {
        match self.node() {
            Node::Int(_) => self.clone(),
            Node::Dim(name) => replacement(name).unwrap_or_else(|| self.clone()),
            Node::Binary(op, left, right) => {
                Self::binary(*op, left.substitute(replacement), right.substitute(replacement))
            }
        }
    }

    pub fn eval(&self, value_of: &dyn Fn(&str) -> Option<i64>) -> Result<i64, EvalError> {
        match self.node() {
            Node::Int(value) => Ok(*value),
            Node::Dim(name) => value_of(name).ok_or_else(|| EvalError::UnboundDim(name.to_string())),
            Node::Binary(op, left, right) => op.apply(left.eval(value_of)?, right.eval(value_of)?),
        }
    }
}

impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || (self.0.hash == other.0.hash && self.node() == other.node())
    }
}

impl Eq for Expr {}

impl Hash for Expr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl Ord for Expr {
    fn cmp(&self, other: &Self) -> Ordering {
        if Arc::ptr_eq(&self.0, &other.0) { Ordering::Equal } else { self.node().cmp(other.node()) }
    }
}

impl PartialOrd for Expr {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<i64> for Expr {
    fn from(value: i64) -> Self {
        Self::int(value)
    }
}

impl From<&Expr> for Expr {
    fn from(expr: &Expr) -> Self {
        expr.clone()
    }
}

macro_rules! operator {
    ($op:ident, $method:ident) => {
        impl<Right: Into<Expr>> $op<Right> for Expr {
            type Output = Expr;

            fn $method(self, right: Right) -> Expr {
                Expr::binary(BinaryOp::$op, self, right.into())
            }
        }

        impl<Right: Into<Expr>> $op<Right> for &Expr {
            type Output = Expr;

            fn $method(self, right: Right) -> Expr {
                Expr::binary(BinaryOp::$op, self.clone(), right.into())
            }
        }
    };
}

operator!(Add, add);
operator!(Sub, sub);
operator!(Mul, mul);

impl Neg for Expr {
    type Output = Expr;

    fn neg(self) -> Expr {
        Expr::int(0) - self
    }
}

impl Neg for &Expr {
    type Output = Expr;

    fn neg(self) -> Expr {
        Expr::int(0) - self
    }
}
