//! The memory plan: where each group writes, with offsets that are expressions of the dims.
//!
//! A block is cut into stages at each op that defines a dim or checks a claim. A stage has one arena, reserved
//! when it is first written, and made of slots that buffers take in turn. A program with no data-dependent size
//! has one stage, so one arena.

mod arenas;
mod custom;
mod in_place;
mod plan;

use std::collections::BTreeMap;

use dynopt_dialects::dist::WAIT;
use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Result};
use dynopt_shapes::Expr;

pub use custom::result_arenas;
pub use plan::plan_memory;

/// Where a group writes its result, or a rank receives one.
#[derive(Clone, Debug, PartialEq)]
pub enum Placement {
    /// In an arena, which the first group to use it reserves with this many bytes.
    Arena { arena: i64, offset: Expr, reserve: Option<Expr> },
    /// In the buffer of the block's n-th result.
    Result(usize),
    /// Over its n-th operand, which is not needed again.
    Operand(usize),
}

impl Placement {
    pub fn of(group: Op<'_>) -> Result<Self> {
        let size = |name| group.get::<String>(name).and_then(|text| text.parse().ok());
        let number =
            |name, limit: usize| group.get::<i64>(name).and_then(|n| usize::try_from(n).ok()).filter(|&n| n < limit);
        let results = group.block().and_then(Block::terminator).map_or(0, Op::operand_count);
        let in_arena =
            || Some(Self::Arena { arena: group.get("arena")?, offset: size("offset")?, reserve: size("reserve") });
        let placement = in_arena()
            .or_else(|| number("result", results).map(Self::Result))
            .or_else(|| number("overwrites", group.operands().len()).map(Self::Operand));
        placement.ok_or_else(|| {
            Diagnostic::error("this group has no place in memory: run --plan-memory first").at(group.location())
        })
    }

    fn store(&self, group: Op<'_>) {
        ["arena", "offset", "reserve", "result", "overwrites"].into_iter().for_each(|name| group.unset(name));
        match self {
            Self::Arena { arena, offset, reserve } => {
                group.set("arena", arena);
                group.set("offset", &offset.to_string());
                reserve.iter().for_each(|bytes| group.set("reserve", &bytes.to_string()));
            }
            Self::Result(number) => group.set("result", &(*number as i64)),
            Self::Operand(number) => group.set("overwrites", &(*number as i64)),
        }
    }
}

/// On control flow: the first of its own arenas. A branch has one for each result, and a loop has two.
pub const FIRST_ARENA: &str = "first_arena";

/// The working memory of a planned function, which leaves out its inputs, results and weights.
pub struct MemoryPlan {
    /// The bytes of each arena.
    pub arenas: Vec<Expr>,
}

impl MemoryPlan {
    pub fn of(function: Function<'_>) -> Result<Self> {
        let mut arenas = BTreeMap::<i64, Expr>::new();
        let mut reserve = |arena, bytes: Expr| {
            arenas.entry(arena).and_modify(|most| *most = most.maximum(&bytes)).or_insert(bytes);
        };
        for op in function.op().descendants() {
            if is_writer(op) {
                if let Placement::Arena { arena, reserve: Some(bytes), .. } = Placement::of(op)? {
                    reserve(arena, bytes);
                }
            } else if op.name() == "dyn.custom" {
                let placed = result_arenas(op)?.into_iter().zip(op.results());
                placed.for_each(|(arena, result)| reserve(arena.into(), byte_size(result)));
            } else if let Some(first) = op.get::<i64>(FIRST_ARENA) {
                let copies = if op.name() == "dyn.while" { 2 } else { 1 };
                let sizes = op.results().into_iter().flat_map(|result| std::iter::repeat_n(byte_size(result), copies));
                (first..).zip(sizes).for_each(|(arena, bytes)| reserve(arena, bytes));
            }
        }
        Ok(Self { arenas: arenas.into_values().collect() })
    }

    pub fn total_bytes(&self) -> Expr {
        Expr::sum(&self.arenas)
    }
}

pub fn byte_size(value: Value<'_>) -> Expr {
    value.ty().count() * value.element().bytes() as i64
}

/// Whether the op fills a buffer of its own, and so has a [`Placement`].
pub(crate) fn is_writer(op: Op<'_>) -> bool {
    op.name() == "dyn.group" || op.received().is_some()
}

/// The value behind any reshapes and waits.
pub(crate) fn buffer_of(value: Value<'_>) -> Value<'_> {
    let behind = |value: &_| {
        Value::producer(*value).filter(|op| matches!(op.name(), "dyn.reshape" | WAIT)).map(|op| op.operand(0))
    };
    std::iter::successors(Some(value), behind).last().unwrap_or(value)
}

/// Whether a block's results outlive it. A loop's test is only read, and a group has one buffer.
pub(crate) fn hands_on_buffers(block: Block<'_>) -> bool {
    let parent = block.parent();
    match parent.name() {
        "dyn.group" => false,
        "dyn.while" => parent.blocks()[1] == block,
        _ => true,
    }
}
