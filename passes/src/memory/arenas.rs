//! Packs the buffers of one block into slots, and the slots of each stage into an arena.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};

use dynopt_dialects::ir::Value;
use dynopt_shapes::{Expr, Facts, SizeGraph};

use super::Placement;

const ALIGNMENT: i64 = 64;
/// An offset adds up the slots before it, so a stage ends once its slots have had this many different dynamic sizes.
const MAX_STAGE_SIZES: usize = 64;
/// How many free slots of other sizes a buffer is compared with.
const MAX_COMPARED_SLOTS: usize = 32;

struct Slot<'c> {
    stage: usize,
    bytes: Expr,
    /// The position of the last op that needs its present contents.
    busy_until: usize,
    buffers: Vec<Value<'c>>,
}

struct Stage {
    arena: i64,
    facts: Facts,
    slots: Vec<usize>,
    busy_slots: usize,
    dynamic_sizes: HashSet<Expr>,
    /// Once the stage has ended: where each slot starts, and then where the last one ends.
    offsets: Vec<Expr>,
}

/// Slots by number, from the one that was used last, which is the likeliest to be in cache.
type FreeSlots = BTreeSet<(Reverse<usize>, usize)>;

#[derive(Default)]
pub(super) struct Arenas<'c> {
    sizes: SizeGraph,
    slots: Vec<Slot<'c>>,
    stages: Vec<Stage>,
    /// Whether the last stage may still get new or larger slots.
    stage_is_open: bool,
    /// Each busy slot's `busy_until` and number.
    busy: BTreeSet<(usize, usize)>,
    free: FreeSlots,
    free_by_size: HashMap<Expr, FreeSlots>,
    /// Stages with no busy slot, whose arena can go to a new stage.
    idle_stages: BTreeSet<usize>,
    keeps_all: bool,
}

impl<'c> Arenas<'c> {
    pub fn end_stage(&mut self) {
        let Some(stage) = self.stages.last_mut().filter(|_| self.stage_is_open) else { return };
        let mut offsets = vec![Expr::int(0)];
        for (before, &slot) in stage.slots.iter().enumerate() {
            offsets.push(stage.facts.simplify(&(&offsets[before] + &self.slots[slot].bytes)));
        }
        stage.offsets = self.sizes.canonical(&stage.facts, &offsets);
        self.stage_is_open = false;
    }

    /// From now on no arena goes to a new stage, which might move it while deferred kernels hold its address.
    pub fn keep_all(&mut self) {
        self.keeps_all = true;
    }

    /// Finds room for what the op at `position` writes. Positions must ascend.
    pub fn place(
        &mut self,
        buffer: Value<'c>,
        bytes: &Expr,
        (position, busy_until): (usize, usize),
        facts: &Facts,
        next_arena: &mut i64,
    ) {
        self.release_before(position);
        let bytes = facts.simplify(&(bytes.ceil_div(ALIGNMENT) * ALIGNMENT));
        let bytes = self.sizes.canonical(facts, &[bytes]).remove(0);
        let find = |suits: &dyn Fn(&Slot<'_>) -> bool| {
            self.free.iter().take(MAX_COMPARED_SLOTS).map(|free| free.1).find(|&slot| suits(&self.slots[slot]))
        };
        let can_grow = |slot: &Slot<'_>| self.stage_is_open && slot.stage + 1 == self.stages.len();
        let equal = self.free_by_size.get(&bytes).and_then(FreeSlots::first).map(|free| free.1);
        let fitting = equal.or_else(|| find(&|slot| facts.holds_quickly(&bytes.at_most(&slot.bytes))));
        let is_smaller = |slot: &Slot<'_>| can_grow(slot) && facts.holds_quickly(&slot.bytes.at_most(&bytes));
        let smaller = if fitting.is_none() { find(&is_smaller) } else { None };
        let number =
            fitting.or(smaller).or_else(|| find(&can_grow)).unwrap_or_else(|| self.add_slot(facts, next_arena));
        self.remove_from_free(number);
        let slot = &mut self.slots[number];
        let stage = &mut self.stages[slot.stage];
        if fitting.is_none() {
            // The prover has just failed to order the two, so simplifying their maximum would only take time.
            let is_outgrown = smaller.is_some() || slot.buffers.is_empty();
            slot.bytes = if is_outgrown { bytes.clone() } else { slot.bytes.maximum(&bytes) };
            stage.dynamic_sizes.extend(bytes.as_int().is_none().then_some(bytes));
        }
        slot.busy_until = busy_until;
        slot.buffers.push(buffer);
        stage.busy_slots += 1;
        self.idle_stages.remove(&slot.stage);
        self.busy.insert((busy_until, number));
        if fitting.is_none() && stage.dynamic_sizes.len() == MAX_STAGE_SIZES {
            self.end_stage();
        }
    }

    fn release_before(&mut self, position: usize) {
        while let Some(&(busy_until, number)) = self.busy.first().filter(|busy| busy.0 < position) {
            self.busy.pop_first();
            let Slot { stage, ref bytes, .. } = self.slots[number];
            self.free.insert((Reverse(busy_until), number));
            self.free_by_size.entry(bytes.clone()).or_default().insert((Reverse(busy_until), number));
            self.stages[stage].busy_slots -= 1;
            self.idle_stages.extend((self.stages[stage].busy_slots == 0).then_some(stage));
        }
    }

    fn remove_from_free(&mut self, number: usize) {
        let Slot { busy_until, ref bytes, .. } = self.slots[number];
        self.free.remove(&(Reverse(busy_until), number));
        self.free_by_size.get_mut(bytes).map(|free| free.remove(&(Reverse(busy_until), number)));
    }

    fn add_slot(&mut self, facts: &Facts, next_arena: &mut i64) -> usize {
        if !self.stage_is_open {
            let arena = match self.idle_stages.pop_first().filter(|_| !self.keeps_all) {
                Some(idle) => {
                    self.stages[idle].slots.clone().into_iter().for_each(|slot| self.remove_from_free(slot));
                    self.stages[idle].arena
                }
                None => std::mem::replace(next_arena, *next_arena + 1),
            };
            let (slots, busy_slots, dynamic_sizes, offsets) = Default::default();
            self.stages.push(Stage { arena, facts: facts.clone(), slots, busy_slots, dynamic_sizes, offsets });
            self.stage_is_open = true;
        }
        let (stage, number) = (self.stages.len() - 1, self.slots.len());
        self.stages[stage].slots.push(number);
        self.slots.push(Slot { stage, bytes: Expr::int(0), busy_until: 0, buffers: Vec::new() });
        number
    }

    /// Writes each buffer's place on the op that fills it.
    pub fn store(mut self) {
        self.end_stage();
        for Stage { arena, slots, mut offsets, .. } in self.stages {
            let mut reserve = offsets.pop();
            for (slot, offset) in slots.into_iter().zip(offsets) {
                for &buffer in &self.slots[slot].buffers {
                    Placement::Arena { arena, offset: offset.clone(), reserve: reserve.take() }.store(buffer);
                }
            }
        }
    }
}
