//! GPU kernels. A task is done by one block of a one-dimensional grid.

mod attention;
mod heads;
mod matmul;
mod product_blocks;
mod reductions;
mod rows;
mod scan;
mod scatter;
mod sort;
mod split;
mod teams;
mod tensor_cores;
mod tiles;
mod trained_attention;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Kind, Result};
use dynopt_passes::Products;
use dynopt_shapes::{BinaryOp, Expr, Facts, Node};

use self::reductions::Reductions;
use super::{Job, Kernel, Launch, Platform, Schedule, Surroundings};
use crate::code::{Code, Num, Reg};

/// What a block reads of one row of an f32 matrix, for one stripe of a tile.
pub const STRIPE_BYTES: usize = tiles::STRIPE as usize * size_of::<f32>();
/// A longer sum in a product or in attention has a kernel of its own, as f64 totals take many registers.
const LONG_SUM: i64 = 4096;
/// CUDA's limit on the blocks of a grid.
const MOST_BLOCKS: i64 = i32::MAX as i64;
/// Tensors up to this size are indexed in 32 bits, which leaves room to round up to whole tiles.
const MOST_NARROW_ELEMENTS: i64 = (1 << 31) - (1 << 20);

/// Makes the kernels of one group.
struct Kernels<'k, 'c> {
    surroundings: &'k Surroundings<'c>,
    facts: &'k Facts,
    job: Job<'c>,
}

pub(super) fn emit<'c>(surroundings: &Surroundings<'c>, facts: &Facts, job: Job<'c>) -> Result<Vec<Launch>> {
    let kernels = &Kernels { surroundings, facts, job };
    match kernels.job.anchor.and_then(Op::kind) {
        Some(Kind::Matmul) => matmul::emit(kernels),
        Some(Kind::Attention(options) | Kind::RaggedAttention(options)) => attention::emit(kernels, options),
        Some(kind) if let Some(form) = kind.trained_attention() => trained_attention::emit(kernels, form),
        Some(Kind::Scan(combiner)) => scan::emit(kernels, combiner),
        Some(Kind::Argsort { descending }) => sort::emit(kernels, descending),
        Some(Kind::Scatter { combiner, wrap }) => scatter::emit(kernels, combiner, wrap),
        None if let Some(long) = Reductions::of(kernels.job.group, facts) => {
            Ok([rows::emit(kernels, &unless(&long.split.is_split))?, long.emit(kernels)?].concat())
        }
        None => rows::emit(kernels, &Expr::int(1)),
        _ => kernels.add("", &Expr::int(1), |kernel| super::emit_body(kernel, kernel.op())).map(Vec::from_iter),
    }
}

/// 1 where a size that is 0 or 1 is 0, and the reverse.
fn unless(choice: &Expr) -> Expr {
    choice.as_int().map_or_else(|| Expr::int(1) - choice, |choice| Expr::int(1 - choice))
}

/// In any of some shapes.
fn most_elements(shapes: impl Iterator<Item = Vec<Expr>>, facts: &Facts) -> Option<Expr> {
    shapes.map(|shape| facts.simplify(&Expr::product(&shape))).reduce(|a, b| if a == b { a } else { a.maximum(b) })
}

/// Whether a product of such sizes has a factor that is always 0.
fn is_zero(choice: &Expr) -> bool {
    match choice.node() {
        Node::Binary(BinaryOp::Mul, left, right) => is_zero(left) || is_zero(right),
        _ => choice.as_int() == Some(0),
    }
}

impl<'c> Kernels<'_, 'c> {
    fn anchor(&self) -> Op<'c> {
        self.job.anchor.expect("the group has an anchor")
    }

    fn has_tensor_cores(&self) -> bool {
        self.surroundings.device.has_tensor_cores()
    }

    fn products(&self) -> Products {
        self.surroundings.products
    }

    /// A kernel that runs at the sizes where `runs` is 1, unless there are none. `suffix` tells it from the others.
    fn add(
        &self,
        suffix: &str,
        runs: &Expr,
        body: impl FnOnce(&Kernel<'_>) -> Result<Schedule>,
    ) -> Result<Option<Launch>> {
        self.add_kernel(suffix, runs, false, body)
    }

    /// As [`Self::add`], for a kernel that keeps the totals of long sums in f64.
    fn add_long(&self, runs: &Expr, body: impl FnOnce(&Kernel<'_>) -> Result<Schedule>) -> Result<Option<Launch>> {
        self.add_kernel("_long", runs, true, body)
    }

    /// A kernel for short sums and one for long sums.
    fn add_by_length(&self, is_long: &Expr, body: impl Fn(&Kernel<'_>) -> Result<Schedule>) -> Result<Vec<Launch>> {
        Ok(self.add("", &unless(is_long), &body)?.into_iter().chain(self.add_long(is_long, &body)?).collect())
    }

    fn add_kernel(
        &self,
        suffix: &str,
        runs: &Expr,
        has_long_sums: bool,
        body: impl FnOnce(&Kernel<'_>) -> Result<Schedule>,
    ) -> Result<Option<Launch>> {
        if is_zero(runs) {
            return Ok(None);
        }
        let Self { surroundings, facts, job } = self;
        let (module, symbol) =
            (surroundings.device_module.expect("it is for a GPU"), format!("{}{suffix}", job.symbol));
        let code = Code::function(module, &symbol, &[], None, job.group.location());
        let platform = Platform::Gpu { fault: code.add_parameter(Num::Ptr), has_long_sums };
        let mut kernel = Kernel::start(&code, facts, surroundings.device, job, platform, |num| code.add_parameter(num));
        if kernel.is_small() {
            kernel.index_type = Num::I32;
        }
        let schedule = body(&kernel)?;
        code.finish(None);
        let launch = kernel.launch(symbol, schedule);
        Ok(Some(if runs.as_int().is_some() { launch } else { launch.only_where(runs) }))
    }
}

impl<'c> Kernel<'c> {
    /// Whether the dims' `max` keep every tensor of the group within 32-bit indices.
    fn is_small(&self) -> bool {
        let body = self.group.blocks()[0];
        body.arguments().into_iter().chain(body.ops().into_iter().flat_map(Op::results)).all(|value| {
            let most = |count: i64, size: &Expr| count.checked_mul(self.facts.range(size).max?.max(1));
            value.shape().iter().try_fold(1, most).is_some_and(|count| count <= MOST_NARROW_ELEMENTS)
        })
    }

    /// A size to test indices against, unless it is whole tiles.
    fn end_of(&self, size: &Expr, tile: i64) -> Option<Reg<'c>> {
        (!self.is_multiple(size, tile as usize)).then(|| self.size(size))
    }

    /// For addresses in shared memory, whatever the type of other indices.
    fn narrow_thread(&self) -> Reg<'c> {
        self.code.coordinate("gpu.thread_id", Num::I32)
    }

    fn has_long_sums(&self) -> bool {
        matches!(self.platform, Platform::Gpu { has_long_sums: true, .. })
    }

    pub fn thread(&self) -> Reg<'c> {
        self.code.coordinate("gpu.thread_id", self.index_type)
    }

    /// Runs `body` on each task of this block. There is more than one only where the tasks might outnumber the
    /// blocks that CUDA allows.
    fn each_task(&self, elements: Expr, tasks: Expr, threads: i64, body: impl FnOnce(Reg<'c>)) -> Schedule {
        let code = self.code;
        code.mark_as_kernel(threads);
        let first = code.coordinate("gpu.block_id", self.index_type);
        if self.index_type == Num::I32 || self.is_at_most(&tasks, MOST_BLOCKS) {
            body(first);
        } else {
            code.each(first..self.size(&tasks), code.coordinate("gpu.grid_dim", self.index_type), body);
        }
        Schedule { elements, tasks, resources: Expr::int(threads) }
    }

    /// Shares `count` items among teams of `team` threads, and runs `body` on this thread's. The item is tested
    /// against the count unless the blocks are known to be full.
    pub fn each_item(&self, elements: Expr, count: &Expr, team: i64, body: impl FnOnce(Reg<'c>)) -> Schedule {
        const THREADS: i64 = 128;
        let teams = (THREADS / team).max(1);
        self.each_task(elements, self.facts.simplify(&count.ceil_div(teams)), teams * team, |task| {
            let item = if teams == 1 { task } else { task * teams + self.thread().div_rem(team).0 };
            if self.is_multiple(count, teams as usize) {
                body(item);
            } else {
                self.code.when(item.lt(self.size(count)), || body(item));
            }
        })
    }

    /// The lanes of a 128-bit access, or fewer for narrow types, if runs of this length hold whole vectors; else 1.
    fn lanes_for(&self, run: &Expr, num: Num) -> usize {
        let lanes = (16 / num.bytes() as usize).min(4);
        if self.is_multiple(run, lanes) { lanes } else { 1 }
    }
}
