//! Error messages, with a caret under the text at fault.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;
use std::str::FromStr;

use codespan_reporting::diagnostic::{Diagnostic, Label};
use codespan_reporting::files::SimpleFile;
use codespan_reporting::term::{self, Chars, Config};
use dynopt_shapes::ParseError;

/// Of a long line, this many bytes are shown on each side of the error's start.
const CONTEXT_BYTES: usize = 120;

pub struct Failure(String);

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self(format!("error: {message}"))
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(self.0.trim_end())
    }
}

/// A text that the user gave, and what to call it.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    name: &'a str,
    pub text: &'a str,
}

impl<'a> Source<'a> {
    pub fn new(name: &'a str, text: &'a str) -> Self {
        Self { name, text }
    }

    pub fn parse<T: FromStr<Err = ParseError>>(self) -> Result<T, Failure> {
        self.text.parse().map_err(|error| self.malformed(error))
    }

    pub fn malformed(self, error: ParseError) -> Failure {
        self.error(error.span, error.message)
    }

    /// An error in the text as a whole.
    pub fn blame(self, message: impl Display) -> Failure {
        self.error(0..self.text.len(), message)
    }

    pub fn error(self, span: Range<usize>, message: impl Display) -> Failure {
        let (excerpt, span) = self.excerpt(span);
        let diagnostic = Diagnostic::error().with_message(&message).with_label(Label::primary((), span));
        let config = Config { chars: Chars::ascii(), ..Config::default() };
        let rendered = term::emit_into_string(&config, &SimpleFile::new(self.name, excerpt), &diagnostic);
        rendered.map_or_else(|_| Failure::new(message), Failure)
    }

    /// The text with the far parts of the span's line cut out, and the span within that.
    fn excerpt(self, span: Range<usize>) -> (String, Range<usize>) {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(span.start));
        let (lines, head) = before.split_at(before.rfind('\n').map_or(0, |newline| newline + 1));
        let tail = after.lines().next().unwrap_or_default();
        let shown_head = &head[head.floor_char_boundary(head.len().saturating_sub(CONTEXT_BYTES))..];
        let shown_tail = &tail[..tail.floor_char_boundary(CONTEXT_BYTES)];
        let dots = |shown: &str, whole: &str| if shown.len() < whole.len() { "..." } else { "" };
        let lead = [lines, dots(shown_head, head), shown_head].concat();
        let span = lead.len()..lead.len() + shown_tail.floor_char_boundary(span.len());
        ([&lead, shown_tail, dots(shown_tail, tail)].concat(), span)
    }
}
