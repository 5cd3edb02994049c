//! Counts the rewrites that a program is correct without, and stops them at a limit, so that a fault can be bisected.
//!
//! The count belongs to the thread, as a compile does.

use std::cell::{Cell, RefCell};

use crate::Origin;
use crate::ir::Op;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub limit: u64,
    pub count: u64,
    /// The name and the origin of the op that was last rewritten.
    pub last: Option<(String, Option<Origin>)>,
}

thread_local! {
    static TALLY: RefCell<Option<Tally>> = const { RefCell::new(None) };
    static IS_SKIPPABLE: Cell<bool> = const { Cell::new(false) };
}

/// Counts from 0. With no limit, nothing is counted.
pub fn set(limit: Option<u64>) {
    TALLY.set(limit.map(|limit| Tally { limit, ..Tally::default() }));
}

pub fn tally() -> Option<Tally> {
    TALLY.with_borrow(Clone::clone)
}

pub fn is_reached() -> bool {
    TALLY.with_borrow(|tally| tally.as_ref().is_some_and(|tally| tally.count >= tally.limit))
}

/// Whether one more rewrite may be made. If so, it is counted as a rewrite of `op`.
pub fn permit(op: Op<'_>) -> bool {
    if is_reached() {
        return false;
    }
    TALLY.with_borrow_mut(|tally| {
        if let Some(tally) = tally {
            tally.count += 1;
            tally.last = Some((op.name().to_owned(), Origin::of(op.location())));
        }
    });
    true
}

/// Runs `work`, whose calls of [`rewrite`](crate::rewrite()) may stop anywhere.
pub fn skippable<T>(work: impl FnOnce() -> T) -> T {
    let outer = IS_SKIPPABLE.replace(true);
    let outcome = work();
    IS_SKIPPABLE.set(outer);
    outcome
}

pub(super) fn is_skippable() -> bool {
    IS_SKIPPABLE.get()
}
