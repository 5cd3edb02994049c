//! Parses and prints constraints.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use super::token::Tokens;
use crate::{Constraint, ParseError};

fn constraint(tokens: &mut Tokens) -> Result<Constraint, ParseError> {
    let dynamic = Constraint::default();
    if tokens.take("dynamic") {
        Ok(dynamic)
    } else if tokens.take("static") {
        Ok(Constraint { is_static: true, ..dynamic })
    } else if tokens.take("mul") {
        Ok(Constraint { mul: argument(tokens, "mul", 1)?, ..dynamic })
    } else if tokens.take("min") {
        Ok(Constraint { min: argument(tokens, "min", 0)?, ..dynamic })
    } else if tokens.take("max") {
        Ok(Constraint { max: Some(argument(tokens, "max", 0)?), ..dynamic })
    } else if tokens.take("and") {
        tokens.nested(conjunction)
    } else {
        Err(tokens.expected("a constraint: dynamic, static, mul(k), min(k), max(k) or and(...)"))
    }
}

fn argument(tokens: &mut Tokens, name: &str, least: i64) -> Result<i64, ParseError> {
    tokens.expect("(")?;
    let start = tokens.span().start;
    let negative = tokens.take("-");
    let value = tokens.number(negative)?;
    if value < least {
        let message = format!("the argument of `{name}` must be at least {least}");
        return Err(ParseError::new(tokens.span_from(start), message));
    }
    tokens.expect(")")?;
    Ok(value)
}

fn conjunction(tokens: &mut Tokens) -> Result<Constraint, ParseError> {
    tokens.expect("(")?;
    let mut all = constraint(tokens)?;
    while tokens.take(",") {
        let start = tokens.span().start;
        let next = constraint(tokens)?;
        all = all.and(&next).map_err(|error| ParseError::new(tokens.span_from(start), error.to_string()))?;
    }
    tokens.expect(")")?;
    Ok(all)
}

impl FromStr for Constraint {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut tokens = Tokens::new(text)?;
        let parsed = constraint(&mut tokens)?;
        tokens.expect_end()?;
        Ok(parsed)
    }
}

impl Display for Constraint {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let parts = [
            self.is_static.then(|| "static".to_owned()),
            (self.mul != 1).then(|| format!("mul({})", self.mul)),
            (self.min > 0).then(|| format!("min({})", self.min)),
            self.max.map(|max| format!("max({max})")),
        ];
        let parts: Vec<String> = parts.into_iter().flatten().collect();
        match parts.as_slice() {
            [] => f.write_str("dynamic"),
            [only] => f.write_str(only),
            _ => write!(f, "and({})", parts.join(",")),
        }
    }
}
