//! GPU kernels. A task is done by one block of a one-dimensional grid.

mod attention;
mod matmul;
mod ordered;
mod rows;
mod teams;
mod tiles;

use std::cell::RefCell;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Kind, Result};
use dynopt_passes::VectorUnit;
use dynopt_shapes::{Expr, Facts};

use super::{Job, Kernel, Launch, Platform, Schedule};
use crate::code::{Code, Num, Reg};

/// CUDA's limit on the blocks of a grid.
const MOST_BLOCKS: i64 = i32::MAX as i64;
/// Tensors up to this size are indexed in 32 bits, which leaves room to round up to whole tiles.
const MOST_NARROW_ELEMENTS: i64 = (1 << 31) - (1 << 20);

pub(super) fn emit(
    module: Op<'_>,
    unit: VectorUnit,
    group: Op<'_>,
    facts: &Facts,
    job: Job<'_>,
    symbol: String,
) -> Result<Launch> {
    let code = Code::function(module, &symbol, &[], None, group.location());
    let platform = Platform::Gpu { fault: code.add_parameter(Num::Ptr), sizes: RefCell::default() };
    let mut kernel = Kernel::start(&code, facts, unit, group, platform, |num| code.add_parameter(num));
    if kernel.is_small() {
        kernel.index_type = Num::I32;
    }
    let kernel = &kernel;
    let schedule = match job {
        Job::Plain(value) => rows::emit(kernel, value),
        Job::Anchor(op, Kind::Matmul) => matmul::emit(kernel, op),
        Job::Anchor(op, Kind::WideMatmul | Kind::Winograd { .. }) => return Err(super::unsuitable(op)),
        Job::Anchor(op, Kind::Attention(options)) => attention::emit(kernel, op, options)?,
        Job::Anchor(op, Kind::Scan(combiner)) => ordered::scan(kernel, op, combiner),
        Job::Anchor(op, Kind::Argsort { descending }) => ordered::argsort(kernel, op, descending),
        Job::Anchor(op, _) => ordered::scatter(kernel, op),
    };
    code.finish(None);
    let Platform::Gpu { sizes, .. } = &kernel.platform else { unreachable!("it was made so above") };
    let sizes = sizes.take().into_iter().map(|(size, _)| size).collect();
    Ok(Launch { symbol, schedule, sizes, is_copy: false })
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

    fn thread(&self) -> Reg<'c> {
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
    fn each_item(&self, elements: Expr, count: &Expr, team: i64, body: impl FnOnce(Reg<'c>)) -> Schedule {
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
