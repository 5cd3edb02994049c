//! Parses expressions and claims, with Python's precedence.

use std::ops::Range;
use std::str::FromStr;

use super::token::Tokens;
use super::{MAX_HEIGHT, MAX_NESTING, is_dim_name};
use crate::{BinaryOp, Claim, Comparison, Expr, ParseError};

/// A bracket may hold a size or a claim, and only its contents tell which.
enum Value {
    Size(Expr),
    Claim(Claim),
}

struct Parsed {
    value: Value,
    span: Range<usize>,
}

impl Parsed {
    fn size(self) -> Result<Expr, ParseError> {
        match self.value {
            Value::Size(size) => Ok(size),
            Value::Claim(_) => Err(ParseError::new(self.span, "expected a size, found a claim")),
        }
    }

    fn claim(self) -> Result<Claim, ParseError> {
        match self.value {
            Value::Claim(claim) => Ok(claim),
            Value::Size(_) => Err(ParseError::new(
                self.span,
                "expected a claim, found a size: compare it with one of == != < <= > >=",
            )),
        }
    }
}

/// How tightly an operator binds, loosest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Or,
    And,
    Compare,
    Sum,
    Product,
    Operand,
}

fn comparison(token: &str) -> Option<Comparison> {
    use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
    [Eq, Ne, Lt, Le, Gt, Ge].into_iter().find(|comparison| comparison.symbol() == token)
}

/// An arithmetic operator, its level, and the level of its right operand.
fn arithmetic(token: &str) -> Option<(BinaryOp, Level, Level)> {
    match token {
        "+" => Some((BinaryOp::Add, Level::Sum, Level::Product)),
        "-" => Some((BinaryOp::Sub, Level::Sum, Level::Product)),
        "*" => Some((BinaryOp::Mul, Level::Product, Level::Operand)),
        "//" => Some((BinaryOp::FloorDiv, Level::Product, Level::Operand)),
        "%" => Some((BinaryOp::Mod, Level::Product, Level::Operand)),
        _ => None,
    }
}

/// Parses as far as operators bind at least as tightly as `level`.
fn parse(tokens: &mut Tokens, level: Level) -> Result<Parsed, ParseError> {
    let start = tokens.span().start;
    let mut value = operand(tokens)?;
    loop {
        let left = Parsed { value, span: tokens.span_from(start) };
        let token = tokens.peek();
        value = match arithmetic(token) {
            Some((op, own, right)) if own >= level => Value::Size(operation(tokens, op, left, right)?),
            _ if level <= Level::Compare && comparison(token).is_some() => comparisons(tokens, left)?,
            _ if level <= Level::And && token == "and" => {
                Value::Claim(Claim::And(joined(tokens, left, Level::Compare)?))
            }
            _ if level <= Level::Or && token == "or" => Value::Claim(Claim::Or(joined(tokens, left, Level::And)?)),
            _ => return Ok(left),
        };
    }
}

fn operation(tokens: &mut Tokens, op: BinaryOp, left: Parsed, right: Level) -> Result<Expr, ParseError> {
    let span = tokens.span();
    tokens.advance();
    within_height(Expr::binary(op, left.size()?, parse(tokens, right)?.size()?), span)
}

fn within_height(expr: Expr, span: Range<usize>) -> Result<Expr, ParseError> {
    let excess = if expr.height() > MAX_HEIGHT {
        format!("{MAX_HEIGHT} operators in one chain")
    } else if expr.nesting() > MAX_NESTING {
        format!("{MAX_NESTING} of `//`, `%`, `min` and `max` applied to each other")
    } else {
        return Ok(expr);
    };
    Err(ParseError::new(span, format!("more than the limit of {excess}")))
}

/// `a < b <= c` means `a < b and b <= c`.
fn comparisons(tokens: &mut Tokens, first: Parsed) -> Result<Value, ParseError> {
    let mut left = first.size()?;
    let mut links = Vec::new();
    while let Some(comparison) = comparison(tokens.peek()) {
        tokens.advance();
        let right = parse(tokens, Level::Sum)?.size()?;
        links.push(Claim::Compare(comparison, left, right.clone()));
        left = right;
    }
    Ok(Value::Claim(Claim::all(links)))
}

fn joined(tokens: &mut Tokens, first: Parsed, level: Level) -> Result<Vec<Claim>, ParseError> {
    let keyword = tokens.peek();
    let mut parts = vec![first.claim()?];
    while tokens.take(keyword) {
        parts.push(parse(tokens, level)?.claim()?);
    }
    Ok(parts)
}

fn operand(tokens: &mut Tokens) -> Result<Value, ParseError> {
    match tokens.peek() {
        "(" => tokens.nested(bracket),
        "-" | "+" => tokens.nested(signed).map(Value::Size),
        "not" => tokens.nested(negation),
        token @ ("True" | "False") => {
            tokens.advance();
            Ok(Value::Claim(Claim::Bool(token == "True")))
        }
        _ if tokens.at_number() => Ok(Value::Size(tokens.number(false)?.into())),
        name if is_dim_name(name) => dim_or_call(tokens).map(Value::Size),
        _ => Err(tokens.expected("a number, a dim or `(`")),
    }
}

fn bracket(tokens: &mut Tokens) -> Result<Value, ParseError> {
    tokens.advance();
    let inner = parse(tokens, Level::Or)?;
    tokens.expect(")")?;
    Ok(inner.value)
}

fn negation(tokens: &mut Tokens) -> Result<Value, ParseError> {
    tokens.advance();
    Ok(Value::Claim(Claim::Not(Box::new(parse(tokens, Level::Compare)?.claim()?))))
}

fn signed(tokens: &mut Tokens) -> Result<Expr, ParseError> {
    let negative = tokens.peek() == "-";
    tokens.advance();
    if tokens.at_number() {
        return Ok(tokens.number(negative)?.into());
    }
    let size = parse(tokens, Level::Operand)?.size()?;
    Ok(if negative { -size } else { size })
}

fn dim_or_call(tokens: &mut Tokens) -> Result<Expr, ParseError> {
    let (name, span) = (tokens.peek(), tokens.span());
    tokens.advance();
    if !tokens.take("(") {
        return Ok(Expr::dim(name));
    }
    let op = match name {
        "min" => BinaryOp::Min,
        "max" => BinaryOp::Max,
        _ => return Err(ParseError::new(span, "unknown function: there are only `min` and `max`")),
    };
    let mut arguments = tokens.nested(list)?;
    tokens.expect(")")?;
    if arguments.len() < 2 {
        return Err(ParseError::new(tokens.span_from(span.start), format!("`{name}` needs two or more sizes")));
    }
    let first = arguments.remove(0);
    arguments.into_iter().try_fold(first, |left, right| within_height(Expr::binary(op, left, right), span.clone()))
}

fn list(tokens: &mut Tokens) -> Result<Vec<Expr>, ParseError> {
    let mut sizes = vec![parse(tokens, Level::Or)?.size()?];
    while tokens.take(",") {
        sizes.push(parse(tokens, Level::Or)?.size()?);
    }
    Ok(sizes)
}

fn whole(text: &str) -> Result<Parsed, ParseError> {
    let mut tokens = Tokens::new(text)?;
    let parsed = parse(&mut tokens, Level::Or)?;
    tokens.expect_end()?;
    Ok(parsed)
}

impl Expr {
    /// Parses sizes parted by commas. Blank text is the empty list.
    pub fn parse_list(text: &str) -> Result<Vec<Expr>, ParseError> {
        let mut tokens = Tokens::new(text)?;
        let sizes = if tokens.peek().is_empty() { Vec::new() } else { list(&mut tokens)? };
        tokens.expect_end()?;
        Ok(sizes)
    }
}

impl FromStr for Expr {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        whole(text)?.size()
    }
}

impl FromStr for Claim {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        whole(text)?.claim()
    }
}
