//! Splits text into tokens and walks over them.

use std::ops::Range;

use super::{MAX_NESTING, check_length, continues_name};
use crate::ParseError;

/// Longer symbols come first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 14] = ["//", "==", "!=", "<=", ">=", "<", ">", "+", "-", "*", "%", "(", ")", ","];

pub(super) struct Tokens<'a> {
    text: &'a str,
    /// The last span is the empty one at the end of the text.
    spans: Vec<Range<usize>>,
    position: usize,
    nesting: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Result<Self, ParseError> {
        check_length(text)?;
        let mut spans = Vec::new();
        let mut rest = text.trim_start();
        while !rest.is_empty() {
            let start = text.len() - rest.len();
            let length = token_length(rest).map_err(|error| error.shifted(start))?;
            spans.push(start..start + length);
            rest = rest[length..].trim_start();
        }
        spans.push(text.len()..text.len());
        Ok(Self { text, spans, position: 0, nesting: 0 })
    }

    /// The next token, which is empty at the end.
    pub fn peek(&self) -> &'a str {
        &self.text[self.span()]
    }

    pub fn span(&self) -> Range<usize> {
        self.spans[self.position].clone()
    }

    /// From byte `start` to the end of the last token taken.
    pub fn span_from(&self, start: usize) -> Range<usize> {
        start..self.spans[self.position.saturating_sub(1)].end.max(start)
    }

    pub fn advance(&mut self) {
        self.position = (self.position + 1).min(self.spans.len() - 1);
    }

    pub fn take(&mut self, token: &str) -> bool {
        let found = self.peek() == token;
        if found {
            self.advance();
        }
        found
    }

    pub fn expect(&mut self, token: &str) -> Result<(), ParseError> {
        if self.take(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    pub fn expect_end(&self) -> Result<(), ParseError> {
        match self.peek() {
            "" => Ok(()),
            ")" => Err(ParseError::new(self.span(), "this `)` closes no bracket")),
            _ => Err(self.expected("the end of the text")),
        }
    }

    pub fn expected(&self, what: &str) -> ParseError {
        let message = match self.peek() {
            "" => format!("expected {what}, but the text ends"),
            token => format!("expected {what}, found `{token:.40}`"),
        };
        ParseError::new(self.span(), message)
    }

    pub fn at_number(&self) -> bool {
        self.peek().starts_with(|first: char| first.is_ascii_digit())
    }

    /// Takes a number. Its sign is applied first, so that the least 64-bit integer can be written.
    pub fn number(&mut self, negative: bool) -> Result<i64, ParseError> {
        let digits = self.peek();
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(self.expected("a whole number"));
        }
        let magnitude = digits.parse::<i128>().ok();
        let value = magnitude.and_then(|value| i64::try_from(if negative { -value } else { value }).ok());
        let value = value.ok_or_else(|| ParseError::new(self.span(), "this number does not fit in 64 bits"))?;
        self.advance();
        Ok(value)
    }

    /// Runs `parse` one level deeper.
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T, ParseError>) -> Result<T, ParseError> {
        if self.nesting == MAX_NESTING {
            let message = format!("nested deeper than the limit of {MAX_NESTING} levels");
            return Err(ParseError::new(self.span(), message));
        }
        self.nesting += 1;
        let result = parse(self);
        self.nesting -= 1;
        result
    }
}

fn token_length(rest: &str) -> Result<usize, ParseError> {
    if rest.starts_with("**") {
        return Err(ParseError::new(0..2, "there is no `**`: write the product out"));
    }
    if let Some(symbol) = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
        return Ok(symbol.len());
    }
    let word = rest.find(|character| !continues_name(character)).unwrap_or(rest.len());
    let Some(stray) = rest.chars().next().filter(|_| word == 0) else { return Ok(word) };
    let message = match stray {
        '/' => "sizes are whole numbers: divide with `//`".to_owned(),
        '=' => "compare with `==`".to_owned(),
        _ => format!("unexpected character `{}`", stray.escape_debug()),
    };
    Err(ParseError::new(0..stray.len_utf8(), message))
}
