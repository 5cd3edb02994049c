//! The memory plan: where each group writes, with offsets that are expressions of the dims.
//!
//! A block is cut into stages at each op that defines a dim or checks a claim. A stage has one arena, reserved
//! when it is first written, and made of slots that buffers take in turn. A program with no data-dependent size
//! has one stage, so one arena.

mod arenas;
mod control;
mod custom;
mod deferral;
mod in_place;
mod overwrites;
mod plan;
mod state;

use std::collections::BTreeMap;

use dynopt_dialects::dist::WAIT;
use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Opcode, Result};
use dynopt_shapes::Expr;

pub use control::ControlBuffers;
pub use custom::result_arenas;
pub use deferral::{Deferral, forget_deferrals};
pub use plan::plan_memory;
pub use state::{Update, appended_result};

/// Where a group writes a result, or a rank receives one.
#[derive(Clone, Debug, PartialEq)]
pub enum Placement {
    /// In an arena, which the first group to use it reserves with this many bytes.
    Arena { arena: i64, offset: Expr, reserve: Option<Expr> },
    /// In the buffer of the block's n-th result.
    Result(usize),
    /// Over its n-th operand, which is not needed again.
    Operand(usize),
}

const ATTRIBUTES: [&str; 5] = ["arena", "offset", "reserve", "result", "overwrites"];

impl Placement {
    pub fn of(value: Value<'_>) -> Result<Self> {
        let unplanned = || Diagnostic::error("this group has no place in memory: run --plan-memory first");
        let (writer, key) = attributes_of(value).ok_or_else(unplanned)?;
        let size = |name| writer.get::<String>(&key(name)).and_then(|text| text.parse().ok());
        let number = |name, limit: usize| usize::try_from(writer.get::<i64>(&key(name))?).ok().filter(|&n| n < limit);
        let results = writer.block().and_then(Block::terminator).map_or(0, Op::operand_count);
        let in_arena = || {
            Some(Self::Arena { arena: writer.get(&key("arena"))?, offset: size("offset")?, reserve: size("reserve") })
        };
        let placement = in_arena()
            .or_else(|| number("result", results).map(Self::Result))
            .or_else(|| number("overwrites", writer.operand_count()).map(Self::Operand));
        placement.ok_or_else(|| unplanned().at(writer.location()))
    }

    /// Whether an attribute of an op that writes values says where one of them goes.
    pub(crate) fn is_in_attribute(name: &str) -> bool {
        ATTRIBUTES.contains(&name.split_once('.').map_or(name, |(stem, _)| stem))
    }

    pub(crate) fn store(&self, value: Value<'_>) {
        let (writer, key) = attributes_of(value).expect("an op writes the value");
        ATTRIBUTES.into_iter().for_each(|name| writer.unset(&key(name)));
        match self {
            Self::Arena { arena, offset, reserve } => {
                writer.set(&key("arena"), arena);
                writer.set(&key("offset"), &offset.to_string());
                reserve.iter().for_each(|bytes| writer.set(&key("reserve"), &bytes.to_string()));
            }
            Self::Result(number) => writer.set(&key("result"), &(*number as i64)),
            Self::Operand(number) => writer.set(&key("overwrites"), &(*number as i64)),
        }
    }
}

/// The op that writes a value, and the names of its attributes for that value: `offset`, then `offset.1` and so on.
fn attributes_of(value: Value<'_>) -> Option<(Op<'_>, impl Fn(&str) -> String)> {
    let writer = value.producer()?;
    let number = writer.results().into_iter().position(|result| result == value)?;
    Some((writer, move |name: &str| if number == 0 { name.to_owned() } else { format!("{name}.{number}") }))
}

/// The working memory of a planned function, which leaves out its inputs, results and weights.
pub struct MemoryPlan {
    /// The bytes of each arena.
    pub arenas: Vec<Expr>,
}

impl MemoryPlan {
    pub fn of(function: Function<'_>) -> Result<Self> {
        let mut arenas = BTreeMap::<i64, Expr>::new();
        each_reservation(function, |arena, bytes| {
            arenas.entry(arena).and_modify(|most| *most = most.maximum(&bytes)).or_insert(bytes);
        })?;
        Ok(Self { arenas: arenas.into_values().collect() })
    }

    pub fn total_bytes(&self) -> Expr {
        Expr::sum(&self.arenas)
    }
}

/// The number after that of the last arena in a function's plan.
pub fn first_unused_arena(function: Function<'_>) -> Result<i64> {
    let mut unused = 0;
    each_reservation(function, |arena, _| unused = arena.saturating_add(1).max(unused))?;
    Ok(unused)
}

fn each_reservation(function: Function<'_>, mut reserve: impl FnMut(i64, Expr)) -> Result<()> {
    for op in function.op().descendants() {
        if is_writer(op) {
            for result in op.results() {
                if let Placement::Arena { arena, reserve: Some(bytes), .. } = Placement::of(result)? {
                    reserve(arena, bytes);
                }
            }
        } else if op.is(Opcode::Custom) {
            let placed = result_arenas(op)?.into_iter().zip(op.results());
            placed.for_each(|(arena, result)| reserve(arena.into(), byte_size(result)));
        } else if op.is(Opcode::If) || op.is(Opcode::While) {
            let buffers = ControlBuffers::of(op)?;
            for (number, result) in op.results().into_iter().enumerate() {
                let arenas = buffers.arena(number).into_iter().chain(buffers.spare_arena(number));
                arenas.for_each(|arena| reserve(arena, byte_size(result)));
            }
        }
    }
    Ok(())
}

pub fn byte_size(value: Value<'_>) -> Expr {
    value.ty().count() * value.element().bytes() as i64
}

/// Whether the op fills buffers, each of which has a [`Placement`].
pub(crate) fn is_writer(op: Op<'_>) -> bool {
    op.is(Opcode::Group) || op.received().is_some() || appended_result(op).is_some()
}

/// Whether a group yields an operand as it is. It runs no kernel if it is placed over that operand.
pub fn only_copies(group: Op<'_>) -> bool {
    group.blocks()[0].first_op().is_some_and(|first| first.is(Opcode::Yield))
}

/// The value behind any reshapes and waits.
pub fn buffer_of(value: Value<'_>) -> Value<'_> {
    let behind =
        |value: &_| Value::producer(*value).filter(|op| op.is(Opcode::Reshape) || op.name() == WAIT).map(Op::input);
    std::iter::successors(Some(value), behind).last().unwrap_or(value)
}

/// Whether a block's results outlive it. A loop's test is only read, and a group writes its own buffers.
pub(crate) fn hands_on_buffers(block: Block<'_>) -> bool {
    let parent = block.parent();
    match parent.opcode() {
        Some(Opcode::Group) => false,
        Some(Opcode::While) => parent.blocks()[1] == block,
        _ => true,
    }
}
