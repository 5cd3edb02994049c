//! The ways in which an annotation lets its op be split.

use std::collections::BTreeMap;

use super::{Annotation, AnnotationError, AtomKind, Mark, Operand, STAR};
use crate::{Expr, Facts};

/// A name that may be split. Each dim under `*` is a name of its own: `*0`, `*1` and so on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Splittable {
    pub name: String,
    pub size: Expr,
    /// Marked `+`: results without the name are partial sums, rather than replicas.
    pub is_summed: bool,
    /// For each input, the axis that is cut; the others are replicated.
    pub inputs: Vec<Option<usize>>,
    pub outputs: Vec<Option<usize>>,
}

impl Annotation {
    /// The names that may be split on these inputs. There are none if the op decides a size, which each piece
    /// would do in its own way.
    pub fn splittable(
        &self,
        inputs: &[Option<Vec<Expr>>],
        kwargs: &BTreeMap<String, Expr>,
        facts: &Facts,
    ) -> Result<Vec<Splittable>, AnnotationError> {
        let (binder, inference) = self.bind(inputs, kwargs, facts)?;
        if !inference.outputs.iter().all(|sizes| sizes.as_ref().is_some_and(|sizes| !sizes.contains(&None))) {
            return Ok(Vec::new());
        }
        let star = binder.star_sizes();
        let mut names: Vec<&str> = Vec::new();
        for name in self.atoms().filter_map(|atom| atom.name()) {
            if !names.contains(&name) && self.is_free_to_split(name) {
                names.push(name);
            }
        }
        let mut found = Vec::new();
        for name in names {
            let sizes = match name {
                STAR => star.iter().enumerate().map(|(index, size)| (format!("*{index}"), size.clone())).collect(),
                _ => Vec::from_iter(binder.value_of(name).map(|size| (name.to_owned(), size))),
            };
            for (offset, (label, size)) in sizes.into_iter().enumerate() {
                let axes = |operands: &[Operand]| {
                    operands.iter().map(|operand| Some(position(operand, name, star.len())? + offset)).collect()
                };
                let (inputs, outputs) = (axes(&self.inputs), axes(&self.outputs));
                let is_summed = self.splitting(name) == Some(Mark::Sum);
                found.push(Splittable { name: label, size, is_summed, inputs, outputs });
            }
        }
        Ok(found)
    }

    /// Not if its mark forbids it, if another size depends on it, or if one operand has it twice.
    fn is_free_to_split(&self, name: &str) -> bool {
        let sizes_another = self.atoms().any(|atom| match &atom.kind {
            AtomKind::Exact(size) => size.dims().contains(name),
            AtomKind::Dependent { on, .. } => on.iter().any(|other| other == name),
            _ => false,
        });
        let is_twice_in = |operand: &Operand| operand.atoms().filter(|atom| atom.name() == Some(name)).count() > 1;
        self.splitting(name) != Some(Mark::Whole)
            && !sizes_another
            && !self.inputs.iter().chain(&self.outputs).any(is_twice_in)
    }
}

/// The first tensor axis that has the name, where `*` stands for `star` axes.
fn position(operand: &Operand, name: &str, star: usize) -> Option<usize> {
    let axes = operand.axes();
    let index = axes.iter().position(|axis| axis.atoms.iter().any(|atom| atom.name() == Some(name)))?;
    Some(axes[..index].iter().map(|axis| if axis.is_star() { star } else { 1 }).sum())
}
