//! Splits PTX into tokens.

use crate::error::{Error, Result};

pub struct Tokens<'a> {
    /// Starts at the current token.
    rest: &'a str,
    current: &'a str,
    pub line: u32,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        let mut tokens = Self { rest: text, current: "", line: 1 };
        tokens.advance();
        tokens
    }

    /// Empty at the end of the text.
    pub fn peek(&self) -> &'a str {
        self.current
    }

    pub fn advance(&mut self) -> &'a str {
        let token = self.current;
        self.rest = &self.rest[token.len()..];
        while let length @ 1.. = blank_length(self.rest) {
            self.line += self.rest[..length].matches('\n').count() as u32;
            self.rest = &self.rest[length..];
        }
        self.current = &self.rest[..token_length(self.rest)];
        token
    }

    pub fn accept(&mut self, token: &str) -> bool {
        let found = self.current == token;
        if found {
            self.advance();
        }
        found
    }

    pub fn expect(&mut self, token: &str) -> Result<()> {
        if self.accept(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    pub fn expected(&self, what: &str) -> Error {
        Error::invalid_ptx(self.line, format!("expected {what}, found `{}`", self.current))
    }

    /// Takes the current token if `read` makes something of it.
    pub fn take<T>(&mut self, what: &str, read: impl FnOnce(&'a str) -> Option<T>) -> Result<T> {
        let value = read(self.current).ok_or_else(|| self.expected(what))?;
        self.advance();
        Ok(value)
    }

    pub fn name(&mut self) -> Result<&'a str> {
        self.take("a name", |token| is_name(token).then_some(token))
    }

    pub fn count(&mut self) -> Result<u32> {
        self.take("a count", |token| integer(token)?.try_into().ok())
    }

    /// Items separated by commas, and then `end`.
    pub fn list<T>(&mut self, end: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.accept(end) {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn skip_line(&mut self) {
        let line = self.line;
        while self.line == line && !self.advance().is_empty() {}
    }
}

pub fn is_name(token: &str) -> bool {
    token.starts_with(|first: char| first.is_ascii_alphabetic() || "_$%".contains(first))
}

pub fn integer(token: &str) -> Option<u64> {
    let digits = token.strip_suffix('U').unwrap_or(token);
    let (digits, radix) = match digits.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&digits[2..], 16),
        [b'0', b'b' | b'B', ..] => (&digits[2..], 2),
        [b'0', ..] => (digits, 8),
        _ => (digits, 10),
    };
    u64::from_str_radix(digits, radix).ok()
}

/// The length of the white space or the comment that the text starts with.
fn blank_length(text: &str) -> usize {
    if text.starts_with("//") {
        text.find('\n').unwrap_or(text.len())
    } else if let Some(comment) = text.strip_prefix("/*") {
        comment.find("*/").map_or(0, |end| end + 4)
    } else {
        text.len() - text.trim_ascii_start().len()
    }
}

fn token_length(text: &str) -> usize {
    let Some(first) = text.chars().next() else { return 0 };
    if first == '"' {
        return text[1..].find('"').map_or(1, |end| end + 2);
    }
    if !(first.is_ascii_alphanumeric() || "_$%.".contains(first)) {
        return first.len_utf8();
    }
    // An opcode keeps its modifiers, but each directive is a token of its own.
    let mut length = 1;
    loop {
        length += match text.as_bytes()[length..] {
            [b':', b':', ..] => 2,
            [b'.', ..] if first != '.' => 1,
            [next, ..] if next.is_ascii_alphanumeric() || b"_$".contains(&next) => 1,
            _ => return length,
        };
    }
}
