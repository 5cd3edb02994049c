//! Prints annotations in the form that parses back.

use std::fmt::{self, Display, Formatter};

use super::{Annotation, Atom, AtomKind, Axis, Mark, Operand};

fn joined(parts: &[impl Display], separator: &str) -> String {
    parts.iter().map(ToString::to_string).collect::<Vec<_>>().join(separator)
}

impl Display for Annotation {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(format!("{} -> {}", joined(&self.inputs, ", "), joined(&self.outputs, ", ")).trim())
    }
}

impl Display for Operand {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match &self.axes {
            None => f.write_str("?"),
            Some(axes) => f.write_str(&joined(axes, " ")),
        }
    }
}

impl Display for Axis {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self.atoms.as_slice() {
            [only] => only.fmt(f),
            atoms => write!(f, "({})", joined(atoms, " ")),
        }
    }
}

impl Display for Atom {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match &self.kind {
            AtomKind::Name(name) => f.write_str(name),
            AtomKind::Number(value) => write!(f, "{value}"),
            AtomKind::Star => f.write_str("*"),
            AtomKind::Unknown => f.write_str("?"),
            AtomKind::Dependent { example, on } => write!(f, "{example}!{}", on.join(",")),
            AtomKind::Exact(expr) => write!(f, "{{{expr}}}"),
        }?;
        f.write_str(match self.mark {
            Mark::Split => "",
            Mark::Sum => "+",
            Mark::Whole => "^",
        })
    }
}
