//! Gives equal sizes one form.

use std::sync::Arc;

use indexmap::IndexSet;

use crate::reason::SharedGraph;
use crate::{Expr, Facts};

/// An e-graph of the sizes of one function, with the equalities that are known between them. A clone is cheap, and
/// what is added to it stays in it.
///
/// ```
/// use dynopt_shapes::{Expr, Facts, SizeGraph};
///
/// let mut facts = Facts::default();
/// facts.assume(&"tokens == batch*length".parse()?)?;
/// let sizes = Expr::parse_list("64*batch*length, 64*tokens")?;
/// assert_eq!(SizeGraph::default().canonical(&facts, &sizes), [sizes[1].clone(), sizes[1].clone()]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Default)]
pub struct SizeGraph {
    shared: Option<Arc<SharedGraph>>,
    /// All that the graph holds is true under these.
    facts: Facts,
}

impl SizeGraph {
    /// For each size, which has been simplified, the cheapest form that is found to be equal to it under `facts`.
    ///
    /// The graph keeps what earlier calls have added only if `facts` have grown from theirs. So an equality is never
    /// used before its check, or outside its branch.
    pub fn canonical(&mut self, facts: &Facts, sizes: &[Expr]) -> Vec<Expr> {
        let is_open =
            |size: &&Expr| size.as_int().is_none() && facts.ask(|reasoner| reasoner.may_have_other_forms(size));
        let open: IndexSet<&Expr> = sizes.iter().filter(is_open).collect();
        if open.is_empty() {
            return sizes.to_vec();
        }
        if !facts.has_grown_from(&self.facts) {
            self.shared = None;
        }
        self.facts = facts.clone();
        let shared = Arc::make_mut(self.shared.get_or_insert_default());
        let forms = facts.ask(|reasoner| reasoner.cheapest_forms(shared, &Vec::from_iter(open.iter().copied())));
        for (size, form) in open.iter().zip(&forms).filter(|(size, form)| **size != *form) {
            facts.record("canonicalize", || size.equals(form));
        }
        sizes.iter().map(|size| open.get_index_of(size).map_or(size, |index| &forms[index]).clone()).collect()
    }
}
