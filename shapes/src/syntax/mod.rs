//! The text of expressions, claims and constraints.

mod constraint;
mod parse;
mod print;
mod token;

/// The most bytes in one text.
pub(crate) const MAX_TEXT_BYTES: usize = 65_536;
/// The most brackets, signs and `not`s around one operand; also the most divisions and extrema.
const MAX_NESTING: usize = 200;
/// The most operators on one path through an expression; a sum of n terms has n - 1.
const MAX_HEIGHT: usize = 1024;

const KEYWORDS: [&str; 5] = ["and", "or", "not", "True", "False"];

/// Whether `name` matches `[A-Za-z_][A-Za-z0-9_]*` and is not a keyword of claims.
pub fn is_dim_name(name: &str) -> bool {
    name.starts_with(starts_name) && name.chars().all(continues_name) && !KEYWORDS.contains(&name)
}

pub(crate) fn starts_name(character: char) -> bool {
    character.is_ascii_alphabetic() || character == '_'
}

pub(crate) fn continues_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

pub(crate) fn check_length(text: &str) -> Result<(), crate::ParseError> {
    if text.len() <= MAX_TEXT_BYTES {
        return Ok(());
    }
    let end = text.floor_char_boundary(MAX_TEXT_BYTES);
    let message = format!("the text is longer than the limit of {MAX_TEXT_BYTES} bytes");
    Err(crate::ParseError::new(end..text.len(), message))
}
