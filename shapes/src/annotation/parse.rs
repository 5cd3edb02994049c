//! Parses annotations, and checks the rules that need no sizes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::str::FromStr;

use super::{Annotation, Atom, AtomKind, Axis, Mark, Operand, STAR};
use crate::ParseError;
use crate::syntax::{check_length, continues_name, starts_name};

const MAX_ATOMS_IN_PRODUCT: usize = 64;

impl Annotation {
    /// Parses one or more annotations parted by `;`.
    pub fn parse_alternatives(text: &str) -> Result<Vec<Annotation>, ParseError> {
        let mut cursor = Cursor::new(text)?;
        let mut alternatives = vec![cursor.annotation()?];
        while cursor.take(";") {
            alternatives.push(cursor.annotation()?);
        }
        cursor.expect_end()?;
        Ok(alternatives)
    }

    fn check(&self) -> Result<(), ParseError> {
        let mut marks: BTreeMap<&str, &Atom> = BTreeMap::new();
        let inputs = self.inputs.iter().flat_map(Operand::atoms).map(|atom| (atom, true));
        let outputs = self.outputs.iter().flat_map(Operand::atoms).map(|atom| (atom, false));
        for (atom, is_input) in inputs.chain(outputs) {
            let fail = |message: String| Err(ParseError::new(atom.span.clone(), message));
            if let AtomKind::Dependent { on, .. } = &atom.kind {
                if is_input {
                    return fail("`!` belongs only in outputs".to_owned());
                }
                if on.iter().any(|name| name == STAR) && !marks.contains_key(STAR) {
                    return fail("this depends on `*`, but no input has `*`".to_owned());
                }
            }
            let Some(name) = atom.name() else { continue };
            match marks.get(name) {
                Some(first) if first.mark != atom.mark => {
                    return fail(format!("`{atom}` was first written `{first}`: a name has one mark throughout"));
                }
                Some(_) => {}
                None if is_input => drop(marks.insert(name, atom)),
                None => return fail(format!("`{name}` is in an output but in no input")),
            }
        }
        Ok(())
    }
}

impl FromStr for Annotation {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut cursor = Cursor::new(text)?;
        let annotation = cursor.annotation()?;
        cursor.expect_end()?;
        Ok(annotation)
    }
}

/// Annotations are read by character, since a space decides where a `!` list ends.
struct Cursor<'a> {
    text: &'a str,
    /// The end of what has been taken.
    position: usize,
}

impl<'a> Cursor<'a> {
    fn new(text: &'a str) -> Result<Self, ParseError> {
        check_length(text)?;
        Ok(Self { text, position: 0 })
    }

    fn adjacent(&self) -> &'a str {
        &self.text[self.position..]
    }

    fn upcoming(&self) -> &'a str {
        self.adjacent().trim_start()
    }

    fn next_start(&self) -> usize {
        self.text.len() - self.upcoming().len()
    }

    fn take(&mut self, symbol: &str) -> bool {
        let found = self.upcoming().starts_with(symbol);
        if found {
            self.position = self.next_start() + symbol.len();
        }
        found
    }

    fn word(&mut self) -> &'a str {
        let rest = self.upcoming();
        let word = &rest[..rest.find(|character| !continues_name(character)).unwrap_or(rest.len())];
        self.position = self.next_start() + word.len();
        word
    }

    fn error_here(&self, message: impl Into<String>) -> ParseError {
        let width = self.upcoming().chars().next().map_or(0, char::len_utf8);
        ParseError::new(self.next_start()..self.next_start() + width, message)
    }

    fn expected(&self, what: &str) -> ParseError {
        self.error_here(match self.upcoming().chars().next() {
            Some(found) => format!("expected {what}, found `{}`", found.escape_debug()),
            None => format!("expected {what}, but the text ends"),
        })
    }

    fn expect_end(&self) -> Result<(), ParseError> {
        if self.upcoming().is_empty() { Ok(()) } else { Err(self.expected("the end of the annotation")) }
    }

    fn at_end_of_side(&self) -> bool {
        let rest = self.upcoming();
        rest.is_empty() || rest.starts_with("->") || rest.starts_with(';')
    }

    fn span_from(&self, start: usize) -> Range<usize> {
        start..self.position
    }

    fn annotation(&mut self) -> Result<Annotation, ParseError> {
        let start = self.next_start();
        let inputs = self.side()?;
        if !self.take("->") {
            return Err(self.expected("`->`"));
        }
        let outputs = self.side()?;
        if self.upcoming().starts_with("->") {
            return Err(self.error_here("an annotation has only one `->`"));
        }
        let annotation = Annotation { inputs, outputs, span: self.span_from(start) };
        annotation.check()?;
        Ok(annotation)
    }

    fn side(&mut self) -> Result<Vec<Operand>, ParseError> {
        if self.at_end_of_side() {
            return Ok(Vec::new());
        }
        let mut operands = vec![self.operand()?];
        while self.take(",") {
            operands.push(self.operand()?);
        }
        Ok(operands)
    }

    fn operand(&mut self) -> Result<Operand, ParseError> {
        let start = self.next_start();
        let mut axes = vec![self.axis()?];
        while !self.at_end_of_side() && !self.upcoming().starts_with(',') {
            axes.push(self.axis()?);
        }
        if let Some(second) = axes.iter().filter(|axis| axis.is_star()).nth(1) {
            return Err(ParseError::new(second.span.clone(), "an operand has at most one `*`"));
        }
        let is_any = axes.len() == 1 && axes[0].atoms[0].kind == AtomKind::Unknown;
        Ok(Operand { axes: (!is_any).then_some(axes), span: self.span_from(start) })
    }

    fn axis(&mut self) -> Result<Axis, ParseError> {
        let start = self.next_start();
        let atoms = match self.upcoming().chars().next() {
            Some('(') => self.product()?,
            Some(')') => return Err(self.error_here("this `)` closes no bracket")),
            _ => vec![self.atom()?],
        };
        Ok(Axis { atoms, span: self.span_from(start) })
    }

    fn product(&mut self) -> Result<Vec<Atom>, ParseError> {
        let unclosed = self.error_here("this `(` is never closed");
        self.take("(");
        let mut atoms = Vec::new();
        while atoms.is_empty() || !self.take(")") {
            if self.at_end_of_side() || self.upcoming().starts_with(',') {
                return Err(unclosed);
            }
            if self.upcoming().starts_with('(') {
                return Err(self.error_here("brackets cannot be nested"));
            }
            if atoms.len() == MAX_ATOMS_IN_PRODUCT {
                return Err(
                    self.error_here(format!("more than the limit of {MAX_ATOMS_IN_PRODUCT} atoms in a bracket"))
                );
            }
            let atom = self.atom()?;
            if matches!(atom.kind, AtomKind::Star | AtomKind::Unknown) {
                return Err(ParseError::new(atom.span.clone(), format!("`{atom}` cannot be part of a product")));
            }
            atoms.push(atom);
        }
        Ok(atoms)
    }

    fn atom(&mut self) -> Result<Atom, ParseError> {
        let start = self.next_start();
        let mut kind = self.atom_kind()?;
        let mut mark = self.mark();
        if self.upcoming().starts_with('!') {
            let AtomKind::Number(example) = kind else {
                return Err(self.error_here("`!` goes after a number, as in `128!a,b`"));
            };
            self.take("!");
            kind = AtomKind::Dependent { example, on: self.dependencies() };
            if mark == Mark::Split {
                mark = self.mark();
            }
        }
        if self.upcoming().starts_with(['+', '^']) {
            return Err(self.error_here("an atom has at most one mark"));
        }
        if self.adjacent().starts_with(|next| continues_name(next) || "*?{".contains(next)) {
            return Err(self.expected("a space between dims"));
        }
        Ok(Atom { kind, mark, span: self.span_from(start) })
    }

    fn atom_kind(&mut self) -> Result<AtomKind, ParseError> {
        let start = self.next_start();
        if self.take(STAR) {
            Ok(AtomKind::Star)
        } else if self.take("?") {
            Ok(AtomKind::Unknown)
        } else if self.take("{") {
            let unclosed = || ParseError::new(start..start + 1, "this `{` is never closed");
            let (inside, _) = self.adjacent().split_once('}').ok_or_else(unclosed)?;
            let expr = inside.parse().map_err(|error: ParseError| error.shifted(self.position))?;
            self.position += inside.len() + 1;
            Ok(AtomKind::Exact(expr))
        } else if self.upcoming().starts_with(starts_name) {
            Ok(AtomKind::Name(self.word().to_owned()))
        } else if self.upcoming().starts_with(continues_name) {
            let number = self.word().parse().map(AtomKind::Number);
            number.map_err(|_| ParseError::new(self.span_from(start), "expected a name or a 64-bit whole number"))
        } else {
            Err(self.expected("a dim: a name, a number, `*`, `?` or `{...}`"))
        }
    }

    fn mark(&mut self) -> Mark {
        if self.take("+") {
            Mark::Sum
        } else if self.take("^") {
            Mark::Whole
        } else {
            Mark::Split
        }
    }

    fn dependencies(&mut self) -> Vec<String> {
        let starts_entry = |text: &str| text.starts_with(starts_name) || text.starts_with(STAR);
        let mut names = Vec::new();
        let mut goes_on = starts_entry(self.adjacent());
        while goes_on {
            names.push(if self.take(STAR) { STAR } else { self.word() }.to_owned());
            goes_on = self.adjacent().strip_prefix(',').is_some_and(starts_entry) && self.take(",");
        }
        names
    }
}
