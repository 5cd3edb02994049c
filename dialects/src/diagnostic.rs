//! Messages about a program, tied to its source.

use std::fmt;

use melior::ir::Location;

use crate::Origin;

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
    /// The user's own line in the main origin of a location.
    pub fn of(location: Location<'_>) -> Option<Self> {
        Origin::of(location)?.user_point().cloned()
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
    /// `None` blames the program.
    pub fault: Option<Fault>,
}

/// What an error is due to, other than the program. A host's error code follows from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Option,
    Unsupported,
    Weights,
    File,
    Linker,
    Threads,
    Compiler,
    Cancelled,
}

impl Diagnostic {
    pub fn error(message: impl fmt::Display) -> Self {
        Self {
            severity: Severity::Error,
            message: message.to_string(),
            point: None,
            notes: Vec::new(),
            related: Vec::new(),
            fault: None,
        }
    }

    pub fn warning(message: impl fmt::Display) -> Self {
        Self { severity: Severity::Warning, ..Self::error(message) }
    }

    /// Places the message, unless it already has a place.
    pub fn at(self, location: Location<'_>) -> Self {
        if self.point.is_some() {
            return self;
        }
        Origin::of(location).iter().fold(self, Self::of_origin)
    }

    /// Places the message at the user's own line, and notes the way from there to the op. A place that it has stays.
    pub fn of_origin(mut self, origin: &Origin) -> Self {
        const CALLERS_SHOWN: usize = 3;
        if self.point.is_some() {
            return self;
        }
        self.point = origin.user_point().cloned();
        self.notes.extend(origin.module_path().map(|path| format!("in module {path}")));
        let inside = origin.model_point().filter(|&inside| Some(inside) != self.point.as_ref());
        self.notes.extend(inside.map(|inside| format!("which reaches {inside}")));
        let user = origin.stack.iter().rposition(|frame| Some(&frame.point) == self.point.as_ref()).unwrap_or(0);
        let callers = origin.stack[..user].iter().rev().filter(|frame| !frame.is_pytorch()).take(CALLERS_SHOWN);
        self.notes.extend(callers.map(|frame| format!("called from {}", frame.point)));
        self
    }

    /// Gives the error a fault, unless it already has one.
    pub fn due_to(mut self, fault: Fault) -> Self {
        self.fault.get_or_insert(fault);
        self
    }

    /// Says what the message is about, before it.
    pub fn about(self, subject: impl fmt::Display) -> Self {
        Self { message: format!("{subject}: {}", self.message), ..self }
    }

    pub fn with_note(mut self, note: impl fmt::Display) -> Self {
        self.notes.push(note.to_string());
        self
    }
}
