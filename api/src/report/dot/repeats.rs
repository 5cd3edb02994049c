//! Finds stretches of nodes that repeat one after another, as a model's layers do.

use super::nodes::Node;

/// The most nodes in one layer. The search takes time in proportion.
const LONGEST_PERIOD: usize = 1024;
/// A fold that hides fewer nodes is harder to read than they are.
const LEAST_HIDDEN: usize = 3;

/// `count` copies of `period` nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Repeat {
    pub start: usize,
    pub period: usize,
    pub count: usize,
}

impl Repeat {
    pub fn end(self) -> usize {
        self.start + self.period * self.count
    }

    fn hidden(self) -> usize {
        self.period * (self.count - 1)
    }
}

/// In order, and without overlap.
pub(super) fn find_repeats(nodes: &[Node]) -> Vec<Repeat> {
    let mut candidates = Vec::new();
    for period in 1..=LONGEST_PERIOD.min(nodes.len() / 2) {
        let mut start = 0;
        while start + period < nodes.len() {
            let pairs = nodes[start..].iter().zip(&nodes[start + period..]);
            let equal = pairs.take_while(|(a, b)| a.likeness == b.likeness).count();
            let repeat = Repeat { start, period, count: equal / period + 1 };
            if repeat.hidden() >= LEAST_HIDDEN {
                candidates.push(aligned(repeat, equal % period, nodes));
            }
            start += equal + 1;
        }
    }
    candidates.sort_by_key(|repeat| (usize::MAX - repeat.hidden(), repeat.period));
    let mut chosen: Vec<Repeat> = Vec::new();
    for repeat in candidates {
        if chosen.iter().all(|other| other.end() <= repeat.start || repeat.end() <= other.start) {
            chosen.push(repeat);
        }
    }
    chosen.sort_by_key(|repeat| repeat.start);
    chosen
}

/// Moves the start on, by at most `slack`, to where each copy is most nearly one module of the model.
fn aligned(repeat: Repeat, slack: usize, nodes: &[Node]) -> Repeat {
    let layer_at = |index: usize| layer(&nodes[index].module, &nodes[index + repeat.period].module);
    let starts_layer = |&start: &usize| {
        let first = layer_at(start);
        first.is_some()
            && (start..start + repeat.period).all(|index| layer_at(index).is_none_or(|other| Some(other) == first))
    };
    Repeat { start: (repeat.start..=repeat.start + slack).find(starts_layer).unwrap_or(repeat.start), ..repeat }
}

/// A module's path, up to the part in which that of its next copy differs.
pub(super) fn layer<'a>(path: &'a str, next: &str) -> Option<&'a str> {
    let mut end = 0;
    path.split('.').zip(next.split('.')).find_map(|(part, other)| {
        end += part.len() + 1;
        (part != other).then(|| &path[..end - 1])
    })
}
