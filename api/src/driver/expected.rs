//! `--verify-diagnostics`: matches diagnostics against comments such as `// expected-error @+1 {{part of it}}`.

use std::collections::HashSet;

use dynopt_dialects::{Diagnostic, SourcePoint};
use regex_lite::{Captures, Regex};

use crate::source::Source;

const COMMENT: &str =
    r"expected-(error|warning|remark|note)(-re)?\s*(?:@([+-]\d+|above|below|unknown))?\s*\{\{(.*)\}\}\s*$";

struct Expectation {
    severity: String,
    text: String,
    pattern: Regex,
    /// `None` for a diagnostic that has no place in this file.
    line: Option<usize>,
    written_at: SourcePoint,
    is_met: bool,
}

/// An error for each diagnostic that is not expected, and each expectation that is not met. Notes need not be expected.
pub(super) fn mismatches(source: &Source, diagnostics: Vec<Diagnostic>) -> Vec<Diagnostic> {
    let (mut expectations, mut errors) = read_expectations(source);
    let mut meet = |severity: &str, point: Option<&SourcePoint>, text: &str| {
        let line = point.filter(|point| point.file == source.name).map(|point| point.line);
        let fits =
            |each: &&mut Expectation| each.severity == severity && each.line == line && each.pattern.is_match(text);
        let best = expectations.iter_mut().filter(fits).min_by_key(|each| each.is_met);
        best.map(|each| each.is_met = true).is_some()
    };
    for diagnostic in diagnostics {
        let point = diagnostic.point.as_ref();
        let notes = diagnostic.notes.iter().map(|note| (point, note));
        for (point, note) in notes.chain(diagnostic.related.iter().map(|(point, note)| (Some(point), note))) {
            meet("note", point, note);
        }
        if !meet(&diagnostic.severity.to_string(), point, &diagnostic.message) {
            let unexpected = Diagnostic::error(format!("unexpected {}: {}", diagnostic.severity, diagnostic.message));
            errors.push(Diagnostic { severity: unexpected.severity, message: unexpected.message, ..diagnostic });
        }
    }
    let unmet = expectations.into_iter().filter(|each| !each.is_met);
    errors.extend(unmet.map(|each| {
        error_at(each.written_at, format!("expected {} \"{}\" was not produced", each.severity, each.text))
    }));
    errors
}

fn error_at(point: SourcePoint, message: String) -> Diagnostic {
    Diagnostic { point: Some(point), ..Diagnostic::error(message) }
}

fn read_expectations(source: &Source) -> (Vec<Expectation>, Vec<Diagnostic>) {
    let comment = Regex::new(COMMENT).expect("the pattern is valid");
    let start = Regex::new(r"expected-(error|warning|remark|note)(-re)?\s*[@{]").expect("the pattern is valid");
    let lines = source.text().unwrap_or_default().lines().zip(1..);
    let marked: Vec<(&str, usize)> =
        lines.filter(|(text, _)| text.contains("expected-") && start.is_match(text)).collect();
    let only_comments = marked.iter().filter(|(text, _)| text.trim_start().starts_with("//"));
    let skipped: HashSet<usize> = only_comments.map(|&(_, line)| line).collect();
    let (mut expectations, mut errors) = (Vec::new(), Vec::new());
    for (text, line) in marked {
        let written_at = SourcePoint { file: source.name.clone(), line, column: 0 };
        match comment.captures(text).and_then(|parts| expectation(&parts, written_at.clone(), &skipped)) {
            Some(expectation) => expectations.push(expectation),
            None => errors.push(error_at(written_at, "this expectation is malformed".to_owned())),
        }
    }
    (expectations, errors)
}

/// `@above` and `@below` pass over the `skipped` lines.
fn expectation(parts: &Captures<'_>, written_at: SourcePoint, skipped: &HashSet<usize>) -> Option<Expectation> {
    let here = written_at.line;
    let line = match parts.get(3).map(|place| place.as_str()) {
        None => Some(here),
        Some("unknown") => None,
        Some("above") => Some((1..here).rev().find(|line| !skipped.contains(line))?),
        Some("below") => Some((here + 1..usize::MAX).find(|line| !skipped.contains(line))?),
        Some(offset) => Some(here.checked_add_signed(offset.parse().ok()?)?),
    };
    let text = parts[4].to_owned();
    let pattern = if parts.get(2).is_some() { with_regexes(&text)? } else { regex_lite::escape(&text) };
    Some(Expectation {
        severity: parts[1].to_owned(),
        text,
        pattern: Regex::new(&pattern).ok()?,
        line,
        written_at,
        is_met: false,
    })
}

/// Text in which `{{...}}` holds a regular expression.
fn with_regexes(mut text: &str) -> Option<String> {
    let mut pattern = String::new();
    while let Some((plain, rest)) = text.split_once("{{") {
        let (regex, rest) = rest.split_once("}}")?;
        pattern += &format!("{}(?:{regex})", regex_lite::escape(plain));
        text = rest;
    }
    Some(pattern + &regex_lite::escape(text))
}
