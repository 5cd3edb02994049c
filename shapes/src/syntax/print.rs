//! Prints expressions and claims as Python would read them.

use std::fmt::{self, Debug, Display, Formatter};

use crate::{BinaryOp, Claim, Comparison, Expr, Node};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Sum,
    Product,
    Operand,
}

fn write_expr(f: &mut Formatter, expr: &Expr, context: Level) -> fmt::Result {
    let (op, left, right) = match expr.node() {
        Node::Int(value) => return write!(f, "{value}"),
        Node::Dim(name) => return f.write_str(name),
        Node::Binary(op, left, right) => (op, left, right),
    };
    let (symbol, level, right_level) = match op {
        BinaryOp::Min => return write!(f, "min({left}, {right})"),
        BinaryOp::Max => return write!(f, "max({left}, {right})"),
        BinaryOp::Sub if left.as_int() == Some(0) => {
            f.write_str("-")?;
            return write_expr(f, right, Level::Operand);
        }
        BinaryOp::Add => (" + ", Level::Sum, Level::Product),
        BinaryOp::Sub => (" - ", Level::Sum, Level::Product),
        BinaryOp::Mul => ("*", Level::Product, Level::Operand),
        BinaryOp::FloorDiv => ("//", Level::Product, Level::Operand),
        BinaryOp::Mod => ("%", Level::Product, Level::Operand),
    };
    let (open, close) = if level < context { ("(", ")") } else { ("", "") };
    f.write_str(open)?;
    write_expr(f, left, level)?;
    f.write_str(symbol)?;
    write_expr(f, right, right_level)?;
    f.write_str(close)
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write_expr(f, self, Level::Sum)
    }
}

impl Debug for Expr {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl Comparison {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "==",
            Self::Ne => "!=",
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Gt => ">",
            Self::Ge => ">=",
        }
    }
}

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(self.symbol())
    }
}

impl Display for Claim {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (parts, keyword, when_empty) = match self {
            Self::Bool(value) => return f.write_str(if *value { "True" } else { "False" }),
            Self::Compare(comparison, left, right) => return write!(f, "{left} {comparison} {right}"),
            Self::Not(inner) => return write!(f, "not ({inner})"),
            Self::And(parts) => (parts, " and ", "True"),
            Self::Or(parts) => (parts, " or ", "False"),
        };
        if parts.is_empty() {
            return f.write_str(when_empty);
        }
        for (index, part) in parts.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { keyword })?;
            match part {
                Self::And(_) | Self::Or(_) => write!(f, "({part})")?,
                _ => write!(f, "{part}")?,
            }
        }
        Ok(())
    }
}
