//! Diagnostics as text, with their source lines.

use std::collections::{HashMap, HashSet};

use codespan_reporting::diagnostic::{self as drawn, Label};
use codespan_reporting::files::{Files, SimpleFiles};
use codespan_reporting::term::{self, termcolor::Buffer};
use dynopt_dialects::{Diagnostic, Severity, SourcePoint};
use dynopt_options::Caller;

use crate::source::{Source, decode};

const MAX_SOURCE_BYTES: u64 = 16 << 20;
const LONGEST_LINE_SHOWN: usize = 600;
const LONGEST_MESSAGE: usize = 4000;

pub(crate) struct Renderer {
    colour: bool,
    files: SimpleFiles<String, String>,
    /// `None` for a file that cannot be shown.
    file_ids: HashMap<String, Option<usize>>,
}

impl Renderer {
    pub fn new(colour: bool) -> Self {
        Self { colour, files: SimpleFiles::new(), file_ids: HashMap::new() }
    }

    pub fn of_source(source: &Source) -> Self {
        let mut renderer = Self::new(false);
        renderer.add_source(source);
        renderer
    }

    /// Shows lines of the text that was read, which may be in no file.
    pub fn add_source(&mut self, source: &Source) {
        source.text().iter().for_each(|text| _ = self.add_text(&source.name, text));
    }

    fn add_text(&mut self, name: &str, text: &str) -> usize {
        // One byte for one, so that columns stay right.
        let is_unsafe = |letter: char| letter.is_ascii_control() && !"\n\t".contains(letter);
        let id = self.files.add(printable(name), text.replace(is_unsafe, "?"));
        self.file_ids.insert(name.to_owned(), Some(id));
        id
    }

    pub fn render(&mut self, diagnostic: &Diagnostic) -> String {
        let mut drawing = drawn::Diagnostic::new(match diagnostic.severity {
            Severity::Error => drawn::Severity::Error,
            Severity::Warning => drawn::Severity::Warning,
            Severity::Remark => drawn::Severity::Note,
        });
        drawing.message = printable(&diagnostic.message);
        if let Some(point) = &diagnostic.point {
            match self.span(point) {
                Some((file, span)) => drawing.labels.push(Label::primary(file, span)),
                None => drawing.notes.push(printable(&format!("at {point}"))),
            }
        }
        for (point, note) in &diagnostic.related {
            match self.span(point) {
                Some((file, span)) => drawing.labels.push(Label::secondary(file, span).with_message(printable(note))),
                None => drawing.notes.push(printable(&format!("{point}: {note}"))),
            }
        }
        drawing.notes.extend(diagnostic.notes.iter().map(|note| printable(note)));
        let mut buffer = if self.colour { Buffer::ansi() } else { Buffer::no_color() };
        match term::emit_to_write_style(&mut buffer, &term::Config::default(), &self.files, &drawing) {
            Ok(()) => String::from_utf8_lossy(buffer.as_slice()).into_owned(),
            Err(_) => printable(&format!("{}: {diagnostic}\n", diagnostic.severity)),
        }
    }

    /// The line that holds the point, without its indent.
    pub fn source_line(&mut self, point: &SourcePoint) -> Option<String> {
        let (file, span) = self.span(&SourcePoint { column: 0, ..point.clone() })?;
        Some(self.files.source(file).ok()?[span].to_owned())
    }

    /// The word at the point, or its whole line if it has no column.
    fn span(&mut self, point: &SourcePoint) -> Option<(usize, std::ops::Range<usize>)> {
        let file = self.file_id(&point.file)?;
        let range = self.files.line_range(file, point.line.checked_sub(1)?).ok()?;
        let line = self.files.source(file).ok()?[range.clone()].trim_end();
        if line.len() > LONGEST_LINE_SHOWN {
            return None;
        }
        let Some(column) = point.column.checked_sub(1) else {
            return Some((file, range.start + line.len() - line.trim_start().len()..range.start + line.len()));
        };
        let start = line.floor_char_boundary(column);
        let word = line[start..].find(|letter: char| !letter.is_alphanumeric() && !"_.%@#".contains(letter));
        Some((file, range.start + start..range.start + word.map_or(line.len(), |length| start + length)))
    }

    /// A location may name anything, such as a pipe that would never end.
    fn file_id(&mut self, name: &str) -> Option<usize> {
        if let Some(&known) = self.file_ids.get(name) {
            return known;
        }
        self.file_ids.insert(name.to_owned(), None);
        std::fs::metadata(name).ok().filter(|file| file.is_file() && (1..=MAX_SOURCE_BYTES).contains(&file.len()))?;
        let text = decode(&std::fs::read(name).ok()?).ok()?;
        Some(self.add_text(name, &text))
    }
}

/// A pass that runs twice warns twice.
pub(crate) fn drop_repeated_warnings(diagnostics: &mut Vec<Diagnostic>) {
    let mut warned = HashSet::new();
    diagnostics.retain(|each| each.severity != Severity::Warning || warned.insert(each.to_string()));
}

/// The same, with the options that it names in the caller's terms.
pub(crate) fn reworded(mut diagnostic: Diagnostic, caller: Caller) -> Diagnostic {
    let related = diagnostic.related.iter_mut().map(|(_, note)| note);
    for text in related.chain(&mut diagnostic.notes).chain([&mut diagnostic.message]) {
        *text = caller.reword(text);
    }
    diagnostic
}

/// Escapes control characters and cuts long text, which a model file could use to garble or flood the terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::new();
    for (position, letter) in text.chars().enumerate() {
        match letter {
            _ if position == LONGEST_MESSAGE => return shown + "...",
            '\n' | '\t' => shown.push(letter),
            _ if letter.is_control() => shown.extend(letter.escape_default()),
            _ => shown.push(letter),
        }
    }
    shown
}
