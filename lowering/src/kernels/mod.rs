//! One `dyn.group` as one function, or two. Its first arguments are words: where to report a failure, the number of
//! its first check, its result's address, then each operand's.
//!
//! The files here compute a group's elements and serve both targets. `cpu` and `gpu` arrange the loops around them.

mod cpu;
mod elements;
mod gpu;
mod indexing;
mod loops;
mod names;
mod positions;
mod regularity;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Element, Kind, MapFn, Result};
use dynopt_passes::VectorUnit;
use dynopt_passes::index::{Indexing, Variation};
use dynopt_shapes::{Expr, Facts};

pub use indexing::index_checks;
pub use names::symbol;

use crate::code::{Code, Num, Reg, Sizes};
use crate::math;
use crate::services::Services;

/// How the host runs a kernel.
#[derive(Clone)]
pub struct Launch {
    pub symbol: String,
    pub schedule: Schedule,
    /// Further arguments, for the host to compute.
    pub sizes: Vec<Expr>,
    /// It only copies an operand to the result, which is needless if they share a buffer.
    pub is_copy: bool,
}

#[derive(Clone)]
pub struct Schedule {
    /// The kernel must not run if this is 0.
    pub elements: Expr,
    /// On a CPU, this may depend on [`Sizes::threads`].
    pub tasks: Expr,
    /// What a task needs: bytes of scratch on a CPU, threads on a GPU.
    pub resources: Expr,
}

/// What all kernels of a module share.
pub struct Surroundings<'c> {
    pub module: Op<'c>,
    /// The `gpu.module` for the kernels, if they run on a GPU.
    pub device_module: Option<Op<'c>>,
    pub unit: VectorUnit,
    pub dims: Rc<[String]>,
}

/// What a kernel computes.
enum Job<'c> {
    /// A value with no anchor behind it.
    Plain(Value<'c>),
    Anchor(Op<'c>, Kind),
}

enum Platform<'c> {
    Cpu {
        services: Services<'c>,
        sizes: RefCell<Sizes<'c>>,
    },
    /// Each size is a parameter, so that it is computed once and not by every thread.
    Gpu {
        fault: Reg<'c>,
        sizes: RefCell<Vec<(Expr, Reg<'c>)>>,
    },
}

struct Kernel<'c> {
    code: &'c Code<'c>,
    facts: &'c Facts,
    unit: VectorUnit,
    group: Op<'c>,
    platform: Platform<'c>,
    /// The type of index arithmetic.
    index_type: Num,
    first_check: Reg<'c>,
    result: Reg<'c>,
    operands: HashMap<Value<'c>, Reg<'c>>,
    /// By the `id` of their atoms. A consecutive variable is held as its first lane.
    variables: RefCell<Vec<(Reg<'c>, Variation)>>,
}

fn anchor(group: Op<'_>) -> Option<(Op<'_>, Kind)> {
    group.blocks()[0].ops().into_iter().find_map(|op| Some((op, op.kind().filter(Kind::is_anchor)?)))
}

/// A word for what a group does.
pub fn describe(group: Op<'_>) -> String {
    let has = |name| group.blocks()[0].ops().iter().any(|op| op.name() == name);
    let plain = ["dyn.reduce", "dyn.gather", "dyn.concat", "dyn.pad"].into_iter().find(|&name| has(name));
    anchor(group).map_or(plain.unwrap_or("dyn.map")["dyn.".len()..].to_owned(), |(_, kind)| kind.mnemonic())
}

pub fn emit<'c>(surroundings: &Surroundings<'c>, group: Op<'c>, facts: &Facts, symbol: &str) -> Result<Vec<Launch>> {
    check_supported(group)?;
    let emit = |job, symbol: String| match surroundings.device_module {
        Some(module) => gpu::emit(module, surroundings.unit, group, facts, job, symbol),
        None => cpu::emit(surroundings, group, facts, job, symbol),
    };
    let Some((op, kind)) = anchor(group) else {
        return Ok(vec![emit(Job::Plain(group.blocks()[0].yielded()[0]), symbol.to_owned())?]);
    };
    let mut launches = Vec::new();
    if let Kind::Scatter { .. } = kind {
        launches.push(Launch { is_copy: true, ..emit(Job::Plain(op.operand(1)), format!("{symbol}_base"))? });
    }
    launches.push(emit(Job::Anchor(op, kind), symbol.to_owned())?);
    Ok(launches)
}

fn check_supported(group: Op<'_>) -> Result<()> {
    for op in group.blocks()[0].ops() {
        let Some(kind) = op.kind() else { continue };
        let computes = match &kind {
            Kind::Map(function) => *function != MapFn::Select,
            Kind::Scatter { combiner, .. } => combiner.is_some(),
            _ => matches!(
                kind,
                Kind::Reduce { .. } | Kind::Scan(_) | Kind::Argsort { .. } | Kind::Matmul | Kind::Attention(_)
            ),
        };
        if computes && op.operand(0).element().is_half() {
            return Err(Diagnostic::error(format!("{} computes on half floats: run --widen-halves first", op.name()))
                .at(op.location()));
        }
    }
    Ok(())
}

impl<'c> Kernel<'c> {
    /// `word` gives each argument in turn, from the second on.
    fn start(
        code: &'c Code<'c>,
        facts: &'c Facts,
        unit: VectorUnit,
        group: Op<'c>,
        platform: Platform<'c>,
        mut word: impl FnMut(Num) -> Reg<'c>,
    ) -> Self {
        let (first_check, result) = (word(Num::I64), word(Num::Ptr));
        let operands = group.blocks()[0].arguments().into_iter().map(|argument| (argument, word(Num::Ptr))).collect();
        code.end_preamble();
        let (index_type, variables) = (Num::I64, RefCell::default());
        Self { code, facts, unit, group, platform, index_type, first_check, result, operands, variables }
    }

    /// The value that the kernel stores.
    fn root(&self) -> Value<'c> {
        self.group.blocks()[0].yielded()[0]
    }

    /// The order in which the result holds the axes of an op's value, which it may transpose but for the last.
    fn stored_order(&self, op: Op<'c>) -> Result<Vec<usize>> {
        let rank = op.result().rank();
        match self.root().definition() {
            _ if self.root() == op.result() => Ok((0..rank).collect()),
            Some((Kind::Transpose(order), inputs)) if inputs[0] == op.result() && order[rank - 1] == rank - 1 => {
                Ok(order)
            }
            _ => Err(unsuitable(op)),
        }
    }

    fn indexing(&self) -> Indexing<'c> {
        Indexing(self.facts)
    }

    fn index(&self, value: i64) -> Reg<'c> {
        self.code.integer(self.index_type, value)
    }

    /// A size, for index arithmetic.
    fn size(&self, expr: &Expr) -> Reg<'c> {
        expr.as_int().map_or_else(|| self.wide_size(expr).resize(self.index_type, false), |size| self.index(size))
    }

    fn wide_size(&self, expr: &Expr) -> Reg<'c> {
        match (&self.platform, expr.as_int()) {
            (_, Some(size)) => self.code.int(size),
            (Platform::Cpu { sizes, .. }, _) => self.code.in_preamble(|| sizes.borrow_mut().value(expr)),
            (Platform::Gpu { sizes, .. }, _) => {
                let known = sizes.borrow().iter().find(|(known, _)| known == expr).map(|&(_, size)| size);
                known.unwrap_or_else(|| {
                    let size = self.code.add_parameter(Num::I64);
                    sizes.borrow_mut().push((expr.clone(), size));
                    size
                })
            }
        }
    }

    fn fail(&self, check: i64, value: Reg<'c>, limit: Reg<'c>) {
        match self.platform {
            Platform::Cpu { services, .. } => services.fail(self.first_check + check, value, limit),
            Platform::Gpu { fault, .. } => self.code.when(fault.claim(self.first_check + (check + 1)), || {
                fault.set(1, value);
                fault.set(2, limit);
            }),
        }
    }

    fn product(&self, sizes: &[Expr]) -> Expr {
        self.facts.simplify(&Expr::product(sizes))
    }

    /// Lanes in a register of this type.
    fn lanes_of(&self, num: Num) -> usize {
        self.unit.bytes / num.bytes() as usize
    }

    fn is_multiple(&self, size: &Expr, of: usize) -> bool {
        self.facts.divides(&Expr::int(of as i64), size)
    }

    fn is_at_most(&self, size: &Expr, limit: i64) -> bool {
        self.facts.holds_quickly(&size.at_most(limit))
    }
}

fn last_two(value: Value<'_>) -> [Expr; 2] {
    value.shape().last_chunk().expect("it is a matrix").clone()
}

/// What turns a query's weighted sum of values into its result, given the sum of the weights.
fn normaliser<'c>(weight: Reg<'c>, key_count: Reg<'c>, unguarded: bool) -> Reg<'c> {
    // Without keys the result is an empty sum, guarded or not.
    let gives_zero = if unguarded { key_count.eq(0) } else { weight.eq(0.0) };
    (weight.like(1.0) / weight).unless(gives_zero, 0.0)
}

/// Whether one key must come before another in a sorted row.
fn precedes<'c>(element: Element, descending: bool, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    let (a, b) = if descending { (b, a) } else { (a, b) };
    let is_less = math::apply(MapFn::Lt, element, &[a, b]);
    if element.is_float() { is_less | (b.is_nan() & !a.is_nan()) } else { is_less }
}

/// For a group that `--fuse` would not have made.
fn unsuitable(op: Op<'_>) -> Diagnostic {
    let message = format!(
        "the operands of {} are not laid out for this target: run --fuse with the same --target and --cpu",
        op.name()
    );
    Diagnostic::error(message).at(op.location())
}
