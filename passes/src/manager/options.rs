//! The options of a pass, as in `simplify{max-rounds=2}`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::str::FromStr;

use dynopt_dialects::{Diagnostic, Result};

use crate::PassContext;

/// The values that options were given, by name.
pub type Settings = BTreeMap<String, String>;

#[derive(Clone, Debug)]
pub struct PassOption {
    pub name: Cow<'static, str>,
    /// A value must be of the same kind: a whole number, a number, `true` or `false`, or else any text.
    pub default: Cow<'static, str>,
    pub summary: Cow<'static, str>,
}

impl PassOption {
    pub const fn new(name: &'static str, default: &'static str, summary: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), default: Cow::Borrowed(default), summary: Cow::Borrowed(summary) }
    }

    /// The default stands in when another pass calls the one that has this option.
    pub(crate) fn get<T: FromStr>(&self, context: &PassContext) -> T {
        context.option(&self.name).or_else(|| self.default.parse().ok()).expect("the default is of the option's type")
    }

    /// What a value must be, if this one is not.
    fn expects(&self, value: &str) -> Option<&'static str> {
        let (is_valid, kind) = if self.default.parse::<u64>().is_ok() {
            (value.parse::<u64>().is_ok(), "a whole number")
        } else if self.default.parse::<f64>().is_ok() {
            (value.parse::<f64>().is_ok(), "a number")
        } else {
            (self.default.parse::<bool>().is_err() || value.parse::<bool>().is_ok(), "true or false")
        };
        (!is_valid).then_some(kind)
    }
}

/// Reads `a=1 b c="two words"`, with or without braces. A name alone is `true`.
pub fn parse_settings(pass: &str, options: &[PassOption], text: &str) -> Result<Settings> {
    let mut rest = text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')).unwrap_or(text).trim();
    let mut settings = Settings::new();
    while !rest.is_empty() {
        if options.is_empty() {
            return Err(Diagnostic::error(format!("{pass} takes no options")));
        }
        let (name, after) = rest.split_at(rest.find(['=', ' ']).unwrap_or(rest.len()));
        let (value, after) = match after.strip_prefix('=') {
            None => ("true", after),
            Some(value) => match value.strip_prefix('"') {
                None => value.split_once(' ').unwrap_or((value, "")),
                Some(quoted) => quoted.split_once('"').ok_or_else(|| {
                    Diagnostic::error(format!("the value of {pass}'s option {name} has no closing quote"))
                })?,
            },
        };
        let Some(option) = options.iter().find(|option| option.name == name) else {
            let known: Vec<_> = options.iter().map(|option| &*option.name).collect();
            return Err(Diagnostic::error(format!("{pass} has no option `{name}`; it has {}", known.join(", "))));
        };
        if let Some(kind) = option.expects(value) {
            return Err(Diagnostic::error(format!("{pass}'s option {name} must be {kind}, not `{value}`")));
        }
        settings.insert(name.to_owned(), value.to_owned());
        rest = after.trim_start();
    }
    Ok(settings)
}
