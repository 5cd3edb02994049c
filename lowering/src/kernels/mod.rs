//! The kernels of one `dyn.group`. A kernel's first arguments are words: where to report a failure, the number of its
//! first check, each result's address, then each operand's.
//!
//! `elements` computes what is fused, for both targets, and `cpu` and `gpu` have the loops that go around it. An op
//! with short kernels has one file for both targets.

mod choices;
mod cpu;
mod elements;
mod factorisations;
mod fourier;
mod gpu;
mod indexing;
mod loops;
mod names;
mod positions;
mod ragged_reduce;
mod reflections;
mod regularity;
mod results;
mod rotations;
mod scan;
mod sequences;
mod singular_values;
mod team;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Attention, AttentionOperands, Diagnostic, Dropout, Element, Guard, Kind, MapFn, Opcode, Result, ScatterOperands,
    impure_kind,
};
use dynopt_passes::index::{Indexing, Variation};
use dynopt_passes::{Device, Products};
use dynopt_shapes::{Expr, Facts};

pub use gpu::STRIPE_BYTES;
pub use indexing::index_checks;
pub use names::symbol;
pub use sequences::OFFSET_CHECKS;

use self::results::Root;
use crate::code::{Code, Num, Reg, Sizes};
use crate::math;
use crate::services::Services;

/// How the host runs a kernel.
#[derive(Clone)]
pub struct Launch {
    pub symbol: String,
    pub schedule: Schedule,
    /// Further arguments, for the host to compute.
    pub arguments: Vec<Argument>,
    /// It only copies an operand to the result, which is needless if they share a buffer.
    pub is_copy: bool,
    /// 0 at the sizes where another kernel does its job, and it needs no scratch. Else 1.
    pub runs: Expr,
}

#[derive(Clone, PartialEq)]
pub enum Argument {
    Size(Expr),
    /// The address of this many bytes, which all threads share. The group's next kernel finds them as they were left,
    /// if it asks for as many.
    Scratch(Expr),
    /// The kernel runs once for each power of two below this size, from 1 up, and is given that power.
    Doubling(Expr),
}

impl Launch {
    /// For one of several kernels that do the same job. It runs only at sizes where `runs` is 1, and not 0.
    fn only_where(mut self, runs: &Expr) -> Self {
        self.schedule.elements = &self.schedule.elements * runs;
        self.runs = &self.runs * runs;
        self
    }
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
    pub device: Device,
    pub products: Products,
    pub dims: Rc<[String]>,
}

/// What a kernel computes.
#[derive(Clone)]
struct Job<'c> {
    group: Op<'c>,
    /// The values that it stores, one for each of the group's results.
    roots: Vec<Value<'c>>,
    anchor: Option<Op<'c>>,
    symbol: String,
}

enum Platform<'c> {
    Cpu {
        services: Services<'c>,
        sizes: RefCell<Sizes<'c>>,
    },
    /// Each size is a parameter, so that it is computed once and not by every thread.
    Gpu {
        fault: Reg<'c>,
        /// This is the kernel for long sums, which keeps totals in f64.
        has_long_sums: bool,
    },
}

struct Kernel<'c> {
    code: &'c Code<'c>,
    facts: &'c Facts,
    device: Device,
    group: Op<'c>,
    anchor: Option<Op<'c>>,
    platform: Platform<'c>,
    arguments: RefCell<Vec<(Argument, Reg<'c>)>>,
    /// The type of index arithmetic.
    index_type: Num,
    first_check: Reg<'c>,
    roots: Vec<Root<'c>>,
    operands: HashMap<Value<'c>, Reg<'c>>,
    /// By the `id` of their atoms. A consecutive variable is held as its first lane.
    variables: RefCell<Vec<(Reg<'c>, Variation)>>,
}

fn anchor(group: Op<'_>) -> Option<Op<'_>> {
    group.blocks()[0].ops().into_iter().find(|op| op.is_anchor())
}

/// A word for what a group does.
pub fn describe(group: Op<'_>) -> String {
    let ops = group.blocks()[0].ops();
    let find = |opcode| ops.iter().copied().find(|op| op.is(opcode));
    let main = anchor(group).or_else(|| ops.iter().copied().find(|op| op.is_reduction()));
    let main = main.or_else(|| [Opcode::Gather, Opcode::Concat, Opcode::Pad].into_iter().find_map(find));
    main.map_or("map", Op::mnemonic).to_owned()
}

pub fn emit<'c>(surroundings: &Surroundings<'c>, group: Op<'c>, facts: &Facts, symbol: &str) -> Result<Vec<Launch>> {
    check_supported(group)?;
    let emit = |job| match surroundings.device_module {
        Some(_) => gpu::emit(surroundings, facts, job),
        None => cpu::emit(surroundings, facts, job),
    };
    let job = Job { group, roots: group.blocks()[0].yielded(), anchor: anchor(group), symbol: symbol.to_owned() };
    let mut launches = Vec::new();
    if let Some(scatter) = job.anchor.filter(|op| op.is(Opcode::Scatter)) {
        let roots = vec![ScatterOperands::of(scatter.operands()).base];
        let base = emit(Job { group, roots, anchor: None, symbol: format!("{symbol}_base") })?;
        launches.extend(base.into_iter().map(|launch| Launch { is_copy: true, ..launch }));
    }
    launches.extend(emit(job)?);
    Ok(launches)
}

/// Writes the loops of an anchor's only kernel. `cpu::emit` and `gpu::emit` take the ops that have several.
fn emit_body<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Result<Schedule> {
    let is_gpu = kernel.device.is_gpu();
    match Kind::of(op)? {
        Kind::Winograd { .. } if is_gpu => Err(unsuitable(op)),
        // On a CPU, `cpu::emit` makes their kernels.
        Kind::WideMatmul | Kind::Int8Matmul { .. } => Err(unsuitable(op)),
        Kind::Winograd { padding } => cpu::winograd::emit(kernel, op, padding),
        Kind::RaggedReduce(combiner) => {
            Ok(if is_gpu { ragged_reduce::on_gpu } else { ragged_reduce::on_cpu }(kernel, op, combiner))
        }
        Kind::Matmul | Kind::Attention(_) | Kind::RaggedAttention(_) | Kind::AttentionGradient { .. }
        | Kind::DropoutAttention { .. } | Kind::DropoutAttentionGradient { .. } => unreachable!("`cpu::emit` or `gpu::emit` makes its kernels"),
        Kind::Scan(combiner) => Ok(cpu::scan::emit(kernel, op, combiner)),
        Kind::Argsort { descending } => Ok(cpu::sort::emit(kernel, op, descending)),
        Kind::Lu => Ok(factorisations::lu(kernel, op)),
        Kind::Qr => Ok(reflections::qr(kernel, op)),
        Kind::SingularValues => Ok(singular_values::emit(kernel, op)),
        Kind::Cholesky => Ok(factorisations::cholesky(kernel, op)),
        Kind::Substitute { unit } => Ok(factorisations::substitute(kernel, op, unit)),
        Kind::Orthogonalize { followers } => Ok(rotations::emit(kernel, op, followers)),
        Kind::Fourier { rows } => Ok(fourier::emit(kernel, op, rows)),
        Kind::Scatter { .. } => Ok(cpu::scatter::emit(kernel, op)),
        // These are computed element by element, in `elements.rs`.
        Kind::Constant { .. } | Kind::Size(_) | Kind::Iota(_) | Kind::Map(_) | Kind::Cast(_) | Kind::Bitcast(_)
        | Kind::Broadcast(_) | Kind::Reshape(_) | Kind::Transpose(_) | Kind::Slice { .. } | Kind::Window { .. }
        | Kind::Unpack { .. } | Kind::Pad { .. } | Kind::Concat { .. } | Kind::Gather { .. } | Kind::Reduce { .. }
        | Kind::DepthwiseConv { .. } | Kind::Dequantize { .. }
        // And these are in no group.
        | Kind::Weight { .. } | Kind::Conv(_) | impure_kind!() => unreachable!("{} is not an anchor", op.name()),
    }
}

fn check_supported(group: Op<'_>) -> Result<()> {
    let computes_on_halves = |op: &Op<'_>| {
        op.operands().iter().any(|operand| operand.element().is_half()) && op.kind().is_some_and(|kind| kind.computes())
    };
    let Some(op) = group.blocks()[0].ops().into_iter().find(computes_on_halves) else { return Ok(()) };
    Err(Diagnostic::error(format!("{} computes on half floats: run --widen-halves first", op.name())).at(op.location()))
}

impl<'c> Kernel<'c> {
    /// `word` gives each argument in turn, from the second on.
    fn start(
        code: &'c Code<'c>,
        facts: &'c Facts,
        device: Device,
        job: &Job<'c>,
        platform: Platform<'c>,
        mut word: impl FnMut(Num) -> Reg<'c>,
    ) -> Self {
        let (group, first_check) = (job.group, word(Num::I64));
        let roots = job.roots.iter().map(|&value| Root { value, buffer: word(Num::Ptr) }).collect();
        let operands = group.blocks()[0].arguments().into_iter().map(|argument| (argument, word(Num::Ptr))).collect();
        code.end_preamble();
        let (anchor, index_type, arguments, variables) = (job.anchor, Num::I64, RefCell::default(), RefCell::default());
        Self {
            code,
            facts,
            device,
            group,
            anchor,
            platform,
            arguments,
            index_type,
            first_check,
            roots,
            operands,
            variables,
        }
    }

    fn launch(&self, symbol: String, schedule: Schedule) -> Launch {
        let arguments = self.arguments.take().into_iter().map(|(argument, _)| argument).collect();
        Launch { symbol, schedule, arguments, is_copy: false, runs: Expr::int(1) }
    }

    /// A parameter of the kernel, whose value the host gives.
    fn argument(&self, wanted: Argument) -> Reg<'c> {
        let known = self.arguments.borrow().iter().find(|(known, _)| *known == wanted).map(|&(_, value)| value);
        known.unwrap_or_else(|| {
            let num = if matches!(wanted, Argument::Scratch(_)) { Num::Ptr } else { Num::I64 };
            let value = match self.platform {
                Platform::Cpu { .. } => self.further_word(num, self.arguments.borrow().len()),
                Platform::Gpu { .. } => self.code.add_parameter(num),
            };
            self.arguments.borrow_mut().push((wanted, value));
            value
        })
    }

    fn op(&self) -> Op<'c> {
        self.anchor.expect("the group has an anchor")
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
            (Platform::Gpu { .. }, _) => self.argument(Argument::Size(expr.clone())),
        }
    }

    fn fail(&self, check: i64, value: Reg<'c>, limit: Reg<'c>) {
        match self.platform {
            Platform::Cpu { services, .. } => services.fail(self.first_check + check, value, limit),
            Platform::Gpu { fault, .. } => {
                let (_, is_first) = fault.compare_and_swap(self.code.int(0), self.first_check + (check + 1));
                self.code.when(is_first, || {
                    fault.set(1, value);
                    fault.set(2, limit);
                });
            }
        }
    }

    fn product(&self, sizes: &[Expr]) -> Expr {
        self.facts.simplify(&Expr::product(sizes))
    }

    fn is_multiple(&self, size: &Expr, of: usize) -> bool {
        self.facts.divides(&Expr::int(of as i64), size)
    }

    fn is_at_most(&self, size: &Expr, limit: i64) -> bool {
        self.facts.holds_quickly(&size.at_most(limit))
    }

    /// How many keys come no later than a query, or all if the attention is not causal.
    fn keys_seen(&self, operands: &AttentionOperands<Value<'c>>, options: Attention, query: Reg<'c>) -> Reg<'c> {
        let ([queries, _], [keys, _]) = (last_two(operands.query), last_two(operands.key));
        let Some(offset) = options.causal.offset(queries, keys.clone()) else { return self.size(&keys) };
        (query + self.size(&self.facts.simplify(&(offset + 1)))).min(self.size(&keys)).max(0)
    }
}

fn last_size(value: Value<'_>) -> Expr {
    value.shape().pop().expect("it has an axis")
}

fn last_two(value: Value<'_>) -> [Expr; 2] {
    value.shape().last_chunk().expect("it is a matrix").clone()
}

/// What turns a query's weighted sum of values into its result, given the sum of the weights.
fn normaliser<'c>(weight: Reg<'c>, key_count: Reg<'c>, guard: Guard) -> Reg<'c> {
    let gives_zero = match guard {
        // Without keys the result is an empty sum, guarded or not.
        Guard::None => key_count.eq(0),
        Guard::Hidden => weight.eq(0.0),
        Guard::All => !weight.gt(0.0),
    };
    (weight.like(1.0) / weight).unless(gives_zero, 0.0)
}

/// A query's result, from its weighted sum of values and its [`normaliser`].
fn normalised<'c>(total: Reg<'c>, factor: Reg<'c>, guard: Guard) -> Reg<'c> {
    let result = total * factor;
    if guard == Guard::All { result.unless(factor.splat(result.lanes).eq(0.0), 0.0) } else { result }
}

/// What dropout multiplies the weight of a key by, for a query with this seed.
fn dropout_factor<'c>(dropout: Dropout, num: Num, seed: Reg<'c>, key: Reg<'c>) -> Reg<'c> {
    let drawn = math::apply(MapFn::Random, Element::I64, &[seed, key.resize(Num::I64, false)]);
    let is_kept = (drawn.resize(Num::I32, true) & Dropout::DRAWN_BITS).lt(dropout.threshold());
    seed.code.number(num, dropout.factor()).splat(is_kept.lanes).when_or(is_kept, 0.0)
}

/// A query's new reference score, from which its softmax weights are measured. It rises by at least a step, since
/// each rise rounds all earlier weights again.
fn raised_peak<'c>(old: Reg<'c>, greatest_score: Reg<'c>) -> Reg<'c> {
    const LEAST_RISE: f64 = 0.0625;
    greatest_score.max(old + LEAST_RISE).when_or(greatest_score.gt(old), old)
}

/// 1 where the size is above the limit, else 0.
fn is_above(size: &Expr, limit: impl Into<Expr>) -> Expr {
    (size - limit.into()).maximum(0).minimum(1)
}

/// The same, but a number where the facts decide it.
fn is_known_above(facts: &Facts, size: &Expr, limit: impl Into<Expr>) -> Expr {
    let limit = limit.into();
    let decided = [size.at_most(&limit), size.above(&limit)].iter().position(|claim| facts.holds_quickly(claim));
    decided.map_or_else(|| is_above(size, limit), |answer| Expr::int(answer as i64))
}

/// For a group that `--fuse` would not have made.
fn unsuitable(op: Op<'_>) -> Diagnostic {
    let message = format!(
        "the operands of {} are not laid out for this target: run --fuse with the same Options::target and Options::cpu",
        op.name()
    );
    Diagnostic::error(message).at(op.location())
}
