//! GPU kernels. A task is done by one block of a one-dimensional grid.

pub(super) mod attention;
pub(super) mod matmul;
pub(super) mod rows;
mod teams;
mod tiles;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{AttentionOperands, Element, Opcode, ProductOperands, Result};
use dynopt_passes::Device;
use dynopt_shapes::{Expr, Facts};

use super::{Job, Kernel, Launch, Platform, Schedule, is_known_above, last_two, scatter};
use crate::code::{Code, Num, Reg};

/// What a block reads of one row of an f32 matrix, for one stripe of a tile.
pub const STRIPE_BYTES: usize = tiles::STRIPE as usize * size_of::<f32>();
/// A longer sum in a product or in attention has a kernel of its own, as f64 totals take many registers.
const LONG_SUM: i64 = 4096;
/// CUDA's limit on the blocks of a grid.
const MOST_BLOCKS: i64 = i32::MAX as i64;
/// Tensors up to this size are indexed in 32 bits, which leaves room to round up to whole tiles.
const MOST_NARROW_ELEMENTS: i64 = (1 << 31) - (1 << 20);

/// Where a sum may or may not be long there are two kernels, of which a call runs one.
pub(super) fn emit(module: Op<'_>, device: Device, facts: &Facts, job: Job<'_>) -> Result<Vec<Launch>> {
    let emit = |job, has_long_sums| emit_one(module, device, facts, job, has_long_sums);
    let is_long = job.anchor.map_or(Expr::int(0), |anchor| sums_are_long(anchor, facts));
    if let Some(is_long) = is_long.as_int() {
        return Ok(vec![emit(job, is_long == 1)?]);
    }
    let long = Job { symbol: format!("{}_long", job.symbol), ..job.clone() };
    Ok(vec![emit(job, false)?.only_where(&(Expr::int(1) - &is_long)), emit(long, true)?.only_where(&is_long)])
}

/// 1 at the sizes where an anchor's f32 sums need f64 totals, else 0.
fn sums_are_long(anchor: Op<'_>, facts: &Facts) -> Expr {
    let terms = match anchor.opcode().filter(|_| anchor.result().element() == Element::F32) {
        Some(Opcode::Matmul) => {
            let [_, depth] = last_two(ProductOperands::of(anchor.operands()).lhs);
            depth
        }
        Some(Opcode::Attention) => {
            let [keys, depth] = last_two(AttentionOperands::of(anchor.operands()).key);
            keys.maximum(depth)
        }
        Some(Opcode::Scatter) => return scatter::sums_are_long(anchor, facts),
        _ => return Expr::int(0),
    };
    is_known_above(facts, &terms, LONG_SUM)
}

fn emit_one(module: Op<'_>, device: Device, facts: &Facts, job: Job<'_>, has_long_sums: bool) -> Result<Launch> {
    let code = Code::function(module, &job.symbol, &[], None, job.group.location());
    let platform = Platform::Gpu { fault: code.add_parameter(Num::Ptr), has_long_sums };
    let mut kernel = Kernel::start(&code, facts, device, &job, platform, |num| code.add_parameter(num));
    if kernel.is_small() {
        kernel.index_type = Num::I32;
    }
    let schedule = super::emit_body(&kernel, job.anchor)?;
    code.finish(None);
    Ok(kernel.launch(job.symbol, schedule))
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

    pub fn has_long_sums(&self) -> bool {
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
