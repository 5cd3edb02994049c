//! Hands the origins of replaced ops to their heirs.
//!
//! An op that is replaced gives all its origins. An op that dies with it, because nothing else uses it, gives those
//! that no other op still has, each to an op of its own module; else a mask that every layer shares would tie each
//! layer to all the others.
//! Each heir's location is made once for a whole sweep, so the work is linear.

use std::collections::{HashMap, HashSet};

use melior::ir::Location;

use crate::ir::{Op, Value, location_id};
use crate::origin::module_call_id;
use crate::{Function, split_origins};

/// An op that dies into many others gives its origins to only this many.
const MOST_HEIRS: usize = 4;

type Heirs<'c> = HashMap<Op<'c>, Vec<Op<'c>>>;

/// The replacements of one sweep. Erase no op before [`Self::finish`].
#[derive(Default)]
pub struct Replacements<'c> {
    heirs: Heirs<'c>,
}

impl<'c> Replacements<'c> {
    /// Gives every use of `old` to `new`.
    pub fn replace(&mut self, old: Value<'c>, new: Value<'c>) {
        self.record(old, new);
        old.replace_uses_with(new);
    }

    /// Notes that the caller is about to give some uses of `old` to `new`.
    pub fn record(&mut self, old: Value<'c>, new: Value<'c>) {
        if let Some(op) = old.producer().filter(|_| old != new) {
            // No op stands for an input, so those that read it inherit.
            self.heirs.entry(op).or_default().extend(new.producer().map_or_else(|| old.users(), |heir| vec![heir]));
        }
    }

    /// Tells whether anything was replaced.
    pub fn finish(self, function: Function<'c>) -> bool {
        if self.heirs.is_empty() {
            return false;
        }
        let ops = function.op().descendants();
        let mut dead = self.dead_ops(&ops);
        let mut gifts: HashMap<Op<'c>, Vec<Location<'c>>> = HashMap::new();
        for op in &ops {
            for heir in self.heirs.get(op).into_iter().flatten().filter(|heir| !dead.contains_key(heir)) {
                gifts.entry(*heir).or_default().push(op.location());
            }
        }
        let alive = ops.iter().filter(|op| !dead.contains_key(op)).map(|op| op.location());
        let (mut seen, mut kept) = (HashSet::new(), HashSet::new());
        for location in alive.chain(gifts.values().flatten().copied()) {
            if seen.insert(location_id(location)) {
                kept.extend(split_origins(location).into_iter().map(location_id));
            }
        }
        for &op in ops.iter().rev() {
            if dead.contains_key(&op) {
                let heirs = living_heirs(op, &dead);
                dead.insert(op, heirs);
            }
        }
        let living = ops.iter().rev().filter(|op| !dead.contains_key(op));
        let in_module: HashMap<_, _> = living.map(|&op| (module_call_id(op.location()), op)).collect();
        for (op, heirs) in ops.iter().filter_map(|op| Some((op, dead.get(op).filter(|heirs| !heirs.is_empty())?))) {
            let origins = split_origins(op.location());
            for &orphan in origins.iter().filter(|&&origin| !kept.contains(&location_id(origin))) {
                let module = module_call_id(orphan);
                let mut takers = heirs.clone();
                if origins.len() > 1
                    && module.is_some()
                    && let Some(&any) = in_module.get(&module)
                {
                    let near = heirs.iter().find(|heir| module_call_id(heir.location()) == module);
                    takers = vec![near.copied().unwrap_or(any)];
                }
                takers.into_iter().for_each(|taker| gifts.entry(taker).or_default().push(orphan));
            }
        }
        gifts.into_iter().for_each(|(heir, locations)| heir.add_origins(locations));
        true
    }

    /// Each op that dead-code removal will take, with what replaces it, or else with its users.
    fn dead_ops(&self, ops: &[Op<'c>]) -> Heirs<'c> {
        let mut dead = Heirs::new();
        for &op in ops.iter().rev() {
            let users: Vec<_> = op.results().into_iter().flat_map(Value::users).collect();
            if users.iter().all(|user| dead.contains_key(user)) && op.is_pure() {
                dead.insert(op, self.heirs.get(&op).cloned().unwrap_or(users));
            }
        }
        dead
    }
}

fn living_heirs<'c>(op: Op<'c>, dead: &Heirs<'c>) -> Vec<Op<'c>> {
    let (mut pending, mut seen, mut living) = (vec![op], HashSet::new(), Vec::new());
    while let Some(next) = pending.pop().filter(|_| living.len() < MOST_HEIRS) {
        if seen.insert(next) {
            match dead.get(&next) {
                Some(heirs) => pending.extend(heirs),
                None => living.push(next),
            }
        }
    }
    living
}
