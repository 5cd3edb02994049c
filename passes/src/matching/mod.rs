//! Finds the subgraphs that a pattern describes, and replaces them. A pattern is a `dyn` function; `docs/patterns.md`
//! says what it matches.
//!
//! A match is found in two steps: `search` pairs the pattern's values with the graph's, and `unify` then looks for
//! values of the pattern's dims under which each pair computes the same elements.

mod bindings;
mod pattern;
mod replace;
mod search;
mod template;
mod unify;

use std::collections::{BTreeMap, HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Function, Result, walk};
use dynopt_shapes::Expr;

use bindings::Bindings;
pub(crate) use pattern::BuiltInPatterns;
pub use pattern::Pattern;
pub use replace::replace_matches;

/// One place where a pattern fits.
pub struct Match<'p, 'c> {
    pub pattern: &'p Pattern,
    /// The values that the pattern names, without the `%`.
    pub values: BTreeMap<&'p str, Value<'c>>,
    pub inputs: Vec<Value<'c>>,
    pub results: Vec<Value<'c>>,
    /// Every op between the inputs and the results, but for constants.
    pub ops: Vec<Op<'c>>,
    bindings: Bindings,
}

/// Why a match cannot be replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle<'c> {
    /// The value is not a result of the pattern, yet this op needs it.
    Escapes(Value<'c>, Op<'c>),
    /// This op uses one result before the last is computed.
    UsedEarly(Op<'c>),
    /// It shares an op with the earlier match that has this number.
    Overlaps(usize),
}

impl<'c> Match<'_, 'c> {
    /// The size in the graph for which each dim of the pattern stands.
    pub fn dims(&self) -> &BTreeMap<String, Expr> {
        &self.bindings.dims
    }

    /// The ops that a replacement would remove. Views of the inputs cost nothing, so other ops may share them.
    pub fn own_ops(&self) -> Vec<Op<'c>> {
        self.ops.iter().copied().filter(|op| self.results.contains(&op.result()) || !self.is_free(*op)).collect()
    }

    fn is_free(&self, op: Op<'c>) -> bool {
        let behind_view = |op: &Op<'c>| op.is_view().then(|| op.input().producer())?;
        let mut chain = std::iter::successors(Some(op), behind_view).take_while(|op| self.ops.contains(op));
        chain.all(|op| op.operands().is_empty() || op.is_view())
    }

    /// The op after which all results are there.
    fn last_op(&self) -> Op<'c> {
        let roots: Vec<_> = self.results.iter().filter_map(|result| result.producer()).collect();
        let in_order = || roots[0].block().into_iter().flat_map(|block| block.ops());
        if roots.len() == 1 { roots[0] } else { in_order().rfind(|op| roots.contains(op)).unwrap_or(roots[0]) }
    }

    fn escape(&self) -> Option<Obstacle<'c>> {
        let inner = self.own_ops().into_iter().map(Op::result);
        inner.into_iter().find_map(|value| {
            let is_input = self.inputs.contains(&value);
            let mut users = value.users().into_iter();
            let outsider = users.find(|user| is_input || !(self.ops.contains(user) || self.results.contains(&value)));
            outsider.map(|user| Obstacle::Escapes(value, user))
        })
    }

    fn early_use(&self) -> Option<Obstacle<'c>> {
        let last = Some(self).filter(|found| found.results.len() > 1)?.last_op();
        let earlier = last.block()?.ops().into_iter().take_while(|&op| op != last);
        let mut outsiders =
            earlier.filter(|op| !self.ops.contains(op)).flat_map(|op| [vec![op], op.descendants()].concat());
        outsiders.find(|op| op.operands().iter().any(|operand| self.results.contains(operand))).map(Obstacle::UsedEarly)
    }
}

/// Every match, in the order of the program. Where several patterns end in one op, the first of them comes first.
pub fn find_matches<'p, 'c>(function: Function<'c>, patterns: &'p [Pattern]) -> Result<Vec<Match<'p, 'c>>> {
    let (mut matches, mut seen) = (Vec::new(), HashSet::new());
    walk(function, &mut |op, scope| {
        let &[result] = &op.results()[..] else { return Ok(()) };
        for (number, pattern) in patterns.iter().enumerate() {
            let Some(found) = pattern.match_at(result, &scope.facts)? else { continue };
            // A symmetric pattern with several results fits the same ops in several ways.
            let mut ids: Vec<_> = found.ops.iter().map(|op| op.id()).collect();
            ids.sort_unstable();
            if seen.insert((number, ids)) {
                matches.push(found);
            }
        }
        Ok(())
    })?;
    Ok(matches)
}

/// For each match, what keeps it from being replaced. Of two that overlap, the first may be.
pub fn obstacles<'c>(matches: &[Match<'_, 'c>]) -> Vec<Option<Obstacle<'c>>> {
    let mut taken = HashMap::new();
    let check = |(number, found): (usize, &Match<'_, 'c>)| {
        let ops = found.own_ops();
        let overlap = ops.iter().find_map(|op| taken.get(op).copied().map(Obstacle::Overlaps));
        let obstacle = overlap.or_else(|| found.escape()).or_else(|| found.early_use());
        if obstacle.is_none() {
            taken.extend(ops.into_iter().map(|op| (op, number)));
        }
        obstacle
    };
    matches.iter().enumerate().map(check).collect()
}
