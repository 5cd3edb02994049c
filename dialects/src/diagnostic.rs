//! Messages about a program, tied to its source.

use std::fmt;

use melior::ir::Location;

pub type Result<T> = std::result::Result<T, Diagnostic>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
    Remark,
}

/// A place in a `.mlir` or Python file. Lines and columns count from 1; column 0 is unknown.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SourcePoint {
    pub file: String,
    pub line: usize,
    pub column: usize,
}

impl SourcePoint {
    /// The innermost place that a location names, passing over PyTorch's own code if the model's is known.
    pub fn of(location: Location<'_>) -> Option<Self> {
        if location.is_file_line_col_range() {
            let file = location.file_line_col_range_filename();
            Some(Self {
                file: file.as_string_ref().as_str().unwrap_or("?").to_owned(),
                line: location.file_line_col_range_start_line(),
                column: location.file_line_col_range_start_column(),
            })
        } else if location.is_name() {
            Self::of(location.name_child_location())
        } else if location.is_call_site() {
            let frames = [location.call_site_callee(), location.call_site_caller()];
            frames.into_iter().filter_map(Self::of).min_by_key(|point| point.file.contains("-packages/torch/"))
        } else if location.is_fused() {
            crate::ir::fused_parts(location).into_iter().find_map(Self::of)
        } else {
            None
        }
    }
}

impl fmt::Display for SourcePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)?;
        if self.column > 0 { write!(f, ":{}", self.column) } else { Ok(()) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{message}", point.as_ref().map(|point| format!("{point}: ")).unwrap_or_default())]
pub struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub point: Option<SourcePoint>,
    pub notes: Vec<String>,
    /// Notes about other places.
    pub related: Vec<(SourcePoint, String)>,
}

impl Diagnostic {
    pub fn error(message: impl fmt::Display) -> Self {
        Self {
            severity: Severity::Error,
            message: message.to_string(),
            point: None,
            notes: Vec::new(),
            related: Vec::new(),
        }
    }

    pub fn warning(message: impl fmt::Display) -> Self {
        Self { severity: Severity::Warning, ..Self::error(message) }
    }

    /// Places the message, unless it already has a place.
    pub fn at(mut self, location: Location<'_>) -> Self {
        self.point = self.point.or_else(|| SourcePoint::of(location));
        self
    }

    pub fn with_note(mut self, note: impl fmt::Display) -> Self {
        self.notes.push(note.to_string());
        self
    }
}
