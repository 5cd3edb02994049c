//! Refuses text that would overflow the stack of MLIR's recursive parser, or take for ever to print.

use std::collections::HashMap;

use dynopt_dialects::{Diagnostic, Result, SourcePoint};

const MAX_DEPTH: usize = 256;
/// Aliases that each use the one before twice grow exponentially.
const MAX_EXPANDED_BYTES: usize = 16 << 20;

/// An attribute or type alias, with the aliases in it written out.
#[derive(Clone, Copy, Default)]
struct Extent {
    depth: usize,
    bytes: usize,
}

#[derive(Default)]
struct Scanner<'a> {
    brackets: Vec<u8>,
    /// How many brackets were open where a dialect's attribute or type began. In one, `//` is no comment.
    dialect_body: Option<usize>,
    /// Affine expressions recurse at each operator, with no bracket.
    affine_operators: Option<(usize, usize)>,
    aliases: HashMap<&'a str, Extent>,
    defining: Option<(&'a str, Extent)>,
}

pub(crate) fn check_nesting(text: &str, file: &str) -> Result<()> {
    let mut scanner = Scanner::default();
    let mut offset = 0;
    while offset < text.len() {
        offset += scanner.token(&text[offset..]).map_err(|message| {
            let line_start = text[..offset].rfind('\n').map_or(0, |end| end + 1);
            let line = text[..offset].matches('\n').count() + 1;
            let point = SourcePoint { file: file.to_owned(), line, column: offset - line_start + 1 };
            Diagnostic { point: Some(point), ..Diagnostic::error(message) }
        })?;
    }
    Ok(())
}

impl<'a> Scanner<'a> {
    /// Returns the token's length.
    fn token(&mut self, rest: &'a str) -> std::result::Result<usize, String> {
        let mut used = Extent::default();
        let length = match rest.as_bytes() {
            [b'/', b'/', ..] if self.dialect_body.is_none() => {
                return Ok(rest.find('\n').unwrap_or(rest.len()));
            }
            [b'"', ..] => string_length(rest),
            [b'-', b'>', ..] | [b'<', b'=', ..] => 2,
            [b'#' | b'!', ..] => {
                let name = &rest[..1 + word_length(&rest[1..])];
                used = self.alias(name, &rest[name.len()..]);
                name.len()
            }
            [first, ..] if first.is_ascii_alphanumeric() => {
                if rest.starts_with("affine_map") || rest.starts_with("affine_set") {
                    self.affine_operators.get_or_insert((self.brackets.len(), 0));
                }
                word_length(rest)
            }
            _ => {
                self.mark(rest.as_bytes()[0]);
                rest.chars().next().map_or(1, char::len_utf8)
            }
        };
        let depth = self.brackets.len() + used.depth + self.affine_operators.map_or(0, |(_, count)| count / 16);
        if depth > MAX_DEPTH {
            return Err(format!("the text nests deeper than the limit of {MAX_DEPTH}"));
        }
        if let Some((name, extent)) = &mut self.defining {
            *extent = Extent { depth: extent.depth.max(depth), bytes: extent.bytes + length + used.bytes };
            if used.bytes > 0 && extent.bytes > MAX_EXPANDED_BYTES {
                return Err(format!("{name} expands to more than the limit of {} MiB", MAX_EXPANDED_BYTES >> 20));
            }
        }
        Ok(length)
    }

    /// Handles `#name` or `!name`, and returns what a use of it stands for.
    fn alias(&mut self, name: &'a str, after: &str) -> Extent {
        if after.starts_with('<') {
            self.dialect_body.get_or_insert(self.brackets.len());
        } else if self.brackets.is_empty() && after.trim_start().starts_with('=') {
            self.end_definition();
            self.defining = Some((name, Extent::default()));
        }
        self.aliases.get(name).copied().unwrap_or_default()
    }

    fn end_definition(&mut self) {
        self.aliases.extend(self.defining.take());
    }

    fn mark(&mut self, mark: u8) {
        match mark {
            b'(' | b'[' | b'{' | b'<' => self.brackets.push(mark),
            b'>' if self.brackets.last() != Some(&b'<') => {}
            b')' | b']' | b'}' | b'>' => {
                self.brackets.pop();
                let open = self.brackets.len();
                self.dialect_body.take_if(|outside| open <= *outside);
                self.affine_operators.take_if(|(outside, _)| open <= *outside);
            }
            b'+' | b'-' | b'*' => self.affine_operators.iter_mut().for_each(|(_, count)| *count += 1),
            b'\n' if self.brackets.is_empty() && self.defining.is_some_and(|(_, so_far)| so_far.depth > 0) => {
                self.end_definition();
            }
            // An op follows, so the last definition has ended.
            b'@' | b'%' if self.brackets.is_empty() => self.end_definition(),
            _ => {}
        }
    }
}

fn word_length(text: &str) -> usize {
    text.find(|letter: char| !letter.is_ascii_alphanumeric() && !"_$.".contains(letter)).unwrap_or(text.len())
}

/// Up to the closing quote, or else to the end of the line.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    let end = text.bytes().skip(1).position(|byte| {
        let ends = byte == b'\n' || (byte == b'"' && !escaped);
        escaped = byte == b'\\' && !escaped;
        ends
    });
    end.map_or(text.len(), |end| end + 2)
}
