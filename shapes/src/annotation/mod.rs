//! Annotations such as `m k+, k+ n -> m n`: an op's shape rule, and how it may be split.

mod infer;
mod parse;
mod print;
mod split;

use std::collections::BTreeSet;
use std::ops::Range;

pub use infer::{AnnotationError, Inference};
pub use split::Splittable;

use crate::Expr;

#[derive(Clone, Debug)]
pub struct Annotation {
    inputs: Vec<Operand>,
    outputs: Vec<Operand>,
    span: Range<usize>,
}

#[derive(Clone, Debug)]
pub struct Operand {
    /// `None` for an operand written `?`.
    pub axes: Option<Vec<Axis>>,
    pub span: Range<usize>,
}

/// One atom, or a bracketed product with the outermost atom first. `*` stands for any number of axes.
#[derive(Clone, Debug)]
pub struct Axis {
    pub atoms: Vec<Atom>,
    pub span: Range<usize>,
}

#[derive(Clone, Debug)]
pub struct Atom {
    pub kind: AtomKind,
    pub mark: Mark,
    pub span: Range<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AtomKind {
    Name(String),
    Number(i64),
    /// `*`
    Star,
    /// `?`
    Unknown,
    /// `128!a,b`. The list holds names and `*`; with an empty one the size is always dynamic.
    Dependent {
        example: i64,
        on: Vec<String>,
    },
    /// `{expr}`
    Exact(Expr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mark {
    /// No mark: may be split.
    Split,
    /// `+`: may be split, and results without the name are then partial sums.
    Sum,
    /// `^`: never split.
    Whole,
}

/// The name under which `*` is listed in dependencies and asked about in `Annotation::splitting`.
const STAR: &str = "*";

impl Operand {
    pub fn axes(&self) -> &[Axis] {
        self.axes.as_deref().unwrap_or_default()
    }

    pub fn atoms(&self) -> impl Iterator<Item = &Atom> {
        self.axes().iter().flat_map(|axis| &axis.atoms)
    }
}

impl Axis {
    pub fn is_star(&self) -> bool {
        self.atoms.iter().any(|atom| atom.kind == AtomKind::Star)
    }
}

impl Atom {
    /// The name, which for `*` is `*`.
    pub fn name(&self) -> Option<&str> {
        match &self.kind {
            AtomKind::Name(name) => Some(name),
            AtomKind::Star => Some(STAR),
            _ => None,
        }
    }
}

impl Annotation {
    pub fn inputs(&self) -> &[Operand] {
        &self.inputs
    }

    pub fn outputs(&self) -> &[Operand] {
        &self.outputs
    }

    fn axes(&self) -> impl Iterator<Item = &Axis> {
        self.inputs.iter().chain(&self.outputs).flat_map(Operand::axes)
    }

    fn atoms(&self) -> impl Iterator<Item = &Atom> {
        self.axes().flat_map(|axis| &axis.atoms)
    }

    /// How a name (or `*`) may be split: by its mark, unless some bracket has it after an atom other than `1`.
    pub fn splitting(&self, name: &str) -> Option<Mark> {
        let is_it = |atom: &Atom| atom.name() == Some(name);
        let is_inner = self
            .axes()
            .any(|axis| axis.atoms.iter().skip_while(|atom| atom.kind == AtomKind::Number(1)).skip(1).any(is_it));
        self.atoms().find(|atom| is_it(atom)).map(|atom| if is_inner { Mark::Whole } else { atom.mark })
    }

    /// The keyword arguments whose values may be read: the names in input brackets and exact expressions.
    pub fn size_keywords(&self) -> BTreeSet<String> {
        let brackets = self.inputs.iter().flat_map(Operand::axes).filter(|axis| axis.atoms.len() > 1);
        let hidden = brackets.flat_map(|axis| &axis.atoms).filter_map(Atom::name).map(str::to_owned);
        let exact = self.atoms().flat_map(|atom| match &atom.kind {
            AtomKind::Exact(expr) => expr.dims(),
            _ => BTreeSet::new(),
        });
        hidden.chain(exact).collect()
    }

    /// The names after a `!`. Of such a keyword argument it only matters whether it is dynamic.
    pub fn dependencies(&self) -> BTreeSet<String> {
        let lists = self.atoms().flat_map(|atom| match &atom.kind {
            AtomKind::Dependent { on, .. } => on.as_slice(),
            _ => &[],
        });
        lists.filter(|name| *name != STAR).cloned().collect()
    }
}
