//! The streams that the driver was given, and diagnostics drawn on them with their source lines.

use std::collections::HashMap;
use std::io::Write;

use codespan_reporting::diagnostic::{self as drawn, Label};
use codespan_reporting::files::{Files, SimpleFiles};
use codespan_reporting::term::{self, termcolor::Buffer};
use dynopt_dialects::{Diagnostic, Fault, Result, Severity, SourcePoint};
use dynrun::outputs::ignore_closed_pipe;

use crate::source::decode;

const MAX_SOURCE_BYTES: u64 = 16 << 20;
const LONGEST_LINE_SHOWN: usize = 600;
const LONGEST_MESSAGE: usize = 4000;

pub struct Console<'a> {
    out: &'a mut (dyn Write + Send),
    err: &'a mut (dyn Write + Send),
    colour: bool,
    files: SimpleFiles<String, String>,
    /// `None` for a file that cannot be shown.
    file_ids: HashMap<String, Option<usize>>,
    /// That of the first error, once there has been one.
    pub(super) first_fault: Option<Option<Fault>>,
}

impl<'a> Console<'a> {
    pub fn new(out: &'a mut (dyn Write + Send), err: &'a mut (dyn Write + Send), colour: bool) -> Self {
        Self { out, err, colour, files: SimpleFiles::new(), file_ids: HashMap::new(), first_fault: None }
    }

    /// Writes a result.
    pub fn print(&mut self, bytes: &[u8]) -> Result<()> {
        let written = ignore_closed_pipe(self.out.write_all(bytes).and_then(|()| self.out.flush()));
        written.map_err(|error| Diagnostic::error(format!("cannot write to standard output: {error}")))
    }

    /// Writes a message. If that fails, there is nowhere left to say so.
    pub(crate) fn tell(&mut self, text: &str) {
        let _ = self.err.write_all(text.as_bytes());
    }

    pub(crate) fn add_source(&mut self, name: &str, text: &str) -> usize {
        // One byte for one, so that columns stay right.
        let is_unsafe = |letter: char| letter.is_ascii_control() && !"\n\t".contains(letter);
        let id = self.files.add(printable(name), text.replace(is_unsafe, "?"));
        self.file_ids.insert(name.to_owned(), Some(id));
        id
    }

    pub fn report(&mut self, diagnostic: &Diagnostic) {
        if diagnostic.severity == Severity::Error {
            self.first_fault.get_or_insert(diagnostic.fault);
        }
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
            Ok(()) => self.tell(&String::from_utf8_lossy(buffer.as_slice())),
            Err(_) => self.tell(&printable(&format!("{}: {diagnostic}\n", diagnostic.severity))),
        }
    }

    /// The line that holds the point, without its indent.
    pub(super) fn source_line(&mut self, point: &SourcePoint) -> Option<String> {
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
        Some(self.add_source(name, &text))
    }
}

/// Text from a model file must not steer the terminal, or flood it.
pub(super) fn printable(text: &str) -> String {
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
