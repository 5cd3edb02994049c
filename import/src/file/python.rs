//! A parser for the Python expressions in an export: guards, and sizes as SymPy prints them.

use dynopt_dialects::{Diagnostic, Result};
use dynopt_shapes::{BinaryOp, Expr};

/// The most brackets and operators around one operand.
const MAX_DEPTH: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub enum Python {
    Int(i64),
    Float(f64),
    Text(String),
    Name(String),
    /// `object.name`, or `object[key]` with a literal key.
    Member(Box<Python>, String),
    /// Keyword arguments are left out. An operator is a call of its name in Python's `operator` module.
    Call(Box<Python>, Vec<Python>),
}

/// Each with its function and precedence. An operator comes before those that it starts with.
const INFIX: [(&str, &str, u8); 19] = [
    ("or", "or_", 1),
    ("and", "and_", 2),
    ("<<", "lshift", 7),
    (">>", "rshift", 7),
    ("==", "eq", COMPARISON),
    ("!=", "ne", COMPARISON),
    ("<=", "le", COMPARISON),
    (">=", "ge", COMPARISON),
    ("<", "lt", COMPARISON),
    (">", "gt", COMPARISON),
    ("|", "or_", 5),
    ("&", "and_", 6),
    ("+", "add", 8),
    ("-", "sub", 8),
    ("**", "pow", SIGN + 1),
    ("*", "mul", 9),
    ("//", "floordiv", 9),
    ("/", "truediv", 9),
    ("%", "mod", 9),
];
const COMPARISON: u8 = 4;
const SIGN: u8 = 10;

impl Python {
    pub fn parse(text: &str) -> Result<Self> {
        let mut parser = Parser { rest: text };
        let parsed = parser.conditional(0).and_then(|parsed| {
            ensure!(parser.rest.trim().is_empty(), "expected an operator");
            Ok(parsed)
        });
        let start: String = text.chars().take(200).collect();
        parsed.map_err(|error| Diagnostic::error(format!("cannot read the expression `{start}`: {error}")))
    }

    fn call(function: &str, arguments: Vec<Self>) -> Self {
        Self::Call(Box::new(Self::Name(function.to_owned())), arguments)
    }

    /// The last name of the function that it calls, and the arguments.
    pub fn as_call(&self) -> Option<(&str, &[Self])> {
        let Self::Call(function, arguments) = self else { return None };
        let (Self::Name(name) | Self::Member(_, name)) = &**function else { return None };
        Some((name, arguments))
    }

    /// A SymPy integer expression as a size, if sizes can express it and `symbol` knows its symbols.
    pub fn to_size(&self, symbol: &dyn Fn(&str) -> Option<Expr>) -> Option<Expr> {
        let (function, arguments) = self.as_call()?;
        let op = match (function, arguments) {
            ("Symbol", [Self::Text(name)]) => return symbol(name),
            ("Integer", [Self::Int(value)]) => return Some(Expr::int(*value)),
            ("Pow" | "PowByNatural", [base, exponent]) => {
                let exponent = exponent.to_size(symbol)?.as_int().filter(|exponent| (0..=8).contains(exponent))?;
                // A power of a power could grow without bound.
                let base = base.to_size(symbol).filter(|base| base.to_string().len() < 256)?;
                return Some(Expr::product(&vec![base; exponent as usize]));
            }
            ("Add", _) => BinaryOp::Add,
            ("Mul", _) => BinaryOp::Mul,
            ("Min", _) => BinaryOp::Min,
            ("Max", _) => BinaryOp::Max,
            ("FloorDiv" | "CleanDiv", [_, _]) => BinaryOp::FloorDiv,
            ("Mod" | "PythonMod", [_, _]) => BinaryOp::Mod,
            _ => return None,
        };
        let operands: Option<Vec<_>> = arguments.iter().map(|argument| argument.to_size(symbol)).collect();
        operands?.into_iter().reduce(|left, right| Expr::binary(op, left, right))
    }
}

struct Parser<'a> {
    rest: &'a str,
}

fn continues_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn deeper(depth: usize) -> Result<usize> {
    ensure!(depth < MAX_DEPTH, "it nests deeper than the limit of {MAX_DEPTH}");
    Ok(depth + 1)
}

impl<'a> Parser<'a> {
    fn after(&self, token: &str) -> Option<&'a str> {
        let rest = self.rest.trim_start().strip_prefix(token)?;
        let splits_a_name = token.ends_with(continues_name) && rest.starts_with(continues_name);
        (!splits_a_name).then_some(rest)
    }

    fn take(&mut self, token: &str) -> bool {
        self.after(token).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        ensure!(self.take(token), "expected `{token}`");
        Ok(())
    }

    fn take_while(&mut self, mut belongs: impl FnMut(char) -> bool) -> &'a str {
        let text = self.rest.trim_start();
        let taken;
        (taken, self.rest) = text.split_at(text.find(|character| !belongs(character)).unwrap_or(text.len()));
        taken
    }

    fn conditional(&mut self, depth: usize) -> Result<Python> {
        let value = self.operation(0, depth)?;
        if !self.take("if") {
            return Ok(value);
        }
        let condition = self.operation(0, depth)?;
        self.expect("else")?;
        Ok(Python::call("sym_ite", vec![condition, value, self.conditional(deeper(depth)?)?]))
    }

    /// An expression whose operators all bind tighter than `floor`.
    fn operation(&mut self, floor: u8, depth: usize) -> Result<Python> {
        let mut depth = deeper(depth)?;
        let mut left = if self.take("not") {
            Python::call("sym_not", vec![self.operation(COMPARISON - 1, depth)?])
        } else if self.take("-") {
            match self.operation(SIGN, depth)? {
                Python::Int(value) if value != i64::MIN => Python::Int(-value),
                operand => Python::call("neg", vec![operand]),
            }
        } else {
            self.postfix(depth)?
        };
        let mut has_compared = false;
        while let Some(&(token, function, precedence)) = INFIX.iter().find(|infix| self.after(infix.0).is_some())
            && precedence > floor
        {
            ensure!(!(has_compared && precedence == COMPARISON), "chained comparisons are not supported");
            has_compared = precedence == COMPARISON;
            self.take(token);
            depth = deeper(depth)?;
            // `**` groups to the right.
            left = Python::call(function, vec![left, self.operation(precedence.min(SIGN), depth)?]);
        }
        Ok(left)
    }

    fn postfix(&mut self, mut depth: usize) -> Result<Python> {
        let mut value = self.atom(depth)?;
        loop {
            value = if self.take(".") {
                Python::Member(Box::new(value), self.take_while(continues_name).to_owned())
            } else if self.take("[") {
                let key = match self.operation(0, depth)? {
                    Python::Text(key) => key,
                    Python::Int(position) => position.to_string(),
                    _ => bail!("expected a literal key"),
                };
                self.expect("]")?;
                Python::Member(Box::new(value), key)
            } else if self.take("(") {
                Python::Call(Box::new(value), self.arguments(depth)?)
            } else {
                return Ok(value);
            };
            depth = deeper(depth)?;
        }
    }

    fn arguments(&mut self, depth: usize) -> Result<Vec<Python>> {
        let mut arguments = Vec::new();
        while !self.take(")") {
            ensure!(arguments.len() < MAX_DEPTH, "a call has more than {MAX_DEPTH} arguments");
            let argument = self.conditional(depth)?;
            if self.take("=") {
                self.conditional(depth)?;
            } else {
                arguments.push(argument);
            }
            ensure!(self.take(",") || self.after(")").is_some(), "expected `,` or `)`");
        }
        Ok(arguments)
    }

    fn atom(&mut self, depth: usize) -> Result<Python> {
        if self.take("(") {
            let inner = self.conditional(depth)?;
            return self.expect(")").map(|()| inner);
        }
        match self.rest.trim_start().chars().next() {
            Some(quote @ ('\'' | '"')) => self.text(quote),
            Some('0'..='9') => self.number(),
            Some(first) if continues_name(first) => Ok(Python::Name(self.take_while(continues_name).to_owned())),
            _ => bail!("expected a value"),
        }
    }

    fn text(&mut self, quote: char) -> Result<Python> {
        let mut characters = self.rest.trim_start()[1..].chars();
        let mut text = String::new();
        while let Some(character) = characters.next() {
            if character == quote {
                self.rest = characters.as_str();
                return Ok(Python::Text(text));
            }
            text.extend(if character == '\\' { characters.next() } else { Some(character) });
        }
        bail!("a string is not closed")
    }

    fn number(&mut self) -> Result<Python> {
        let mut previous = ' ';
        let digits = self.take_while(|character| {
            let follows_exponent = std::mem::replace(&mut previous, character) == 'e';
            matches!(character, '0'..='9' | '.' | 'e') || (follows_exponent && matches!(character, '+' | '-'))
        });
        let number = digits.parse().map(Python::Int).or_else(|_| digits.parse().map(Python::Float));
        number.map_err(|_| Diagnostic::error(format!("`{digits}` is not a number")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operators_group_as_in_python() {
        for (text, bracketed) in [
            ("a - b - c*d // e", "(a - b) - ((c*d) // e)"),
            ("-a ** b ** c", "-(a ** (b ** c))"),
            ("not a == b and c < 1 or order", "((not (a == b)) and (c < 1)) or (order)"),
            ("a << 1 < b % 2", "(a << 1) < (b % 2)"),
            ("a if b else c + 1.5e-3", "a if b else (c + 0.0015)"),
        ] {
            assert_eq!(Python::parse(text).unwrap(), Python::parse(bracketed).unwrap(), "{text}");
        }
    }

    #[test]
    fn sympy_text_becomes_a_size() {
        let text = "Add(FloorDiv(Pow(Symbol('s1', positive=True), Integer(2)), Integer(4)), Integer(-1))";
        let size = Python::parse(text).unwrap().to_size(&|name| Some(Expr::dim(name))).unwrap();
        assert_eq!(size.eval(&|_| Some(7)), Ok(11));
    }

    #[test]
    fn malformed_and_deep_text_is_refused() {
        let deep = ["(".repeat(100_000), "1+".repeat(100_000) + "1", "a".to_owned() + &".b".repeat(100_000)];
        for text in ["", "a +", "f(a b)", "'open", "1 < a < 3", "1.2.3"].map(str::to_owned).iter().chain(&deep) {
            assert!(Python::parse(text).is_err());
        }
    }
}
