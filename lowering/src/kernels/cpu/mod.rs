//! CPU kernels. One is called once for each task, on any thread, with its arguments as an array.

mod attention;
mod blocks;
mod columns;
mod depthwise;
mod dots;
mod k_blocks;
mod loops;
mod maps;
mod matmul;
mod packing;
mod parts;
mod patches;
mod product_task;
mod quantized;
mod rows;
pub(super) mod scan;
pub(super) mod scatter;
mod shuffles;
pub(super) mod sort;
mod sorter;
mod split_sum;
mod tile;
mod trained_attention;
pub(super) mod transposes;
pub(super) mod winograd;

use std::cell::RefCell;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Kind, Result};
use dynopt_passes::{Device, VectorUnit};
use dynopt_shapes::{Expr, Facts};

use self::depthwise::Depthwise;
use self::parts::Parts;
use super::{Job, Kernel, Launch, Platform, Schedule, Surroundings};
use crate::code::{Code, Num, Reg};
use crate::services::Services;

/// Makes the kernels of one group.
struct Kernels<'k, 'c> {
    surroundings: &'k Surroundings<'c>,
    facts: &'k Facts,
    job: Job<'c>,
}

pub(super) fn emit<'c>(surroundings: &Surroundings<'c>, facts: &Facts, job: Job<'c>) -> Result<Vec<Launch>> {
    let (anchor, kernels) = (job.anchor, Kernels { surroundings, facts, job });
    match anchor.and_then(Op::kind) {
        Some(Kind::Attention(options) | Kind::RaggedAttention(options)) => attention::emit(&kernels, options),
        Some(Kind::Matmul | Kind::WideMatmul) => matmul::emit(&kernels),
        Some(Kind::Int8Matmul { .. }) => quantized::int8::emit(&kernels),
        Some(kind) if let Some(form) = kind.trained_attention() => {
            Ok(vec![kernels.add("", |kernel| trained_attention::emit(kernel, form))?])
        }
        None => without_anchor(&kernels),
        _ => Ok(vec![kernels.add("", |kernel| super::emit_body(kernel, kernel.op()))?]),
    }
}

/// Rows that may be short or long get a kernel for each case, since a short one cannot pay for what a long one needs.
fn without_anchor(kernels: &Kernels<'_, '_>) -> Result<Vec<Launch>> {
    let mut parts = Parts::one();
    let last = kernels.add("", |kernel| Ok(schedule_of(kernel, &mut parts)))?;
    let Some((facts, are_long)) = rows::if_short(kernels.facts, kernels.job.group) else {
        return Ok(parts.launches(last));
    };
    let for_short = Kernels { facts: &facts, job: kernels.job.clone(), ..*kernels };
    let short = for_short.add("_short", |kernel| Ok(schedule_of(kernel, &mut Parts::one())))?;
    let mut launches = parts.launches(last.only_where(&are_long));
    launches.push(short.only_where(&(Expr::int(1) - are_long)));
    Ok(launches)
}

/// Sets `parts` where the kernel cuts its reductions into some.
fn schedule_of(kernel: &Kernel<'_>, parts: &mut Parts) -> Schedule {
    let schedule;
    (schedule, *parts) = match (kernel.rows(), columns::long_reductions(kernel)) {
        (Some(rows), _) => rows::emit(kernel, &rows),
        (None, reductions) if !reductions.is_empty() => columns::emit(kernel, &reductions),
        _ => return Depthwise::of(kernel).map_or_else(|| maps::emit(kernel), |depthwise| depthwise.emit(kernel)),
    };
    schedule
}

impl Kernels<'_, '_> {
    /// `suffix` tells it from the group's other kernels.
    fn add(&self, suffix: &str, body: impl for<'c> FnOnce(&Kernel<'c>) -> Result<Schedule>) -> Result<Launch> {
        let Self { surroundings, facts, job } = self;
        let (symbol, parameters) = (format!("{}{suffix}", job.symbol), [Num::Ptr, Num::I64, Num::Ptr]);
        let code = Code::function(surroundings.module, &symbol, &parameters, None, job.group.location());
        let [words] = code.parameters();
        let services = Services(words.get(Num::Ptr, 0));
        let sizes = RefCell::new(services.sizes(surroundings.dims.clone(), false));
        let mut number = 0_i64;
        let kernel = Kernel::start(&code, facts, surroundings.device, job, Platform::Cpu { services, sizes }, |num| {
            number += 1;
            words.get(num, number)
        });
        let schedule = body(&kernel)?;
        code.finish(None);
        Ok(kernel.launch(symbol, schedule))
    }
}

impl<'c> Kernel<'c> {
    fn unit(&self) -> VectorUnit {
        let Device::Cpu(unit) = self.device else { unreachable!("this is a CPU's kernel") };
        unit
    }

    /// Lanes in a register of this type.
    fn lanes_of(&self, num: Num) -> usize {
        self.unit().bytes / num.bytes() as usize
    }

    fn task(&self) -> Reg<'c> {
        self.code.parameters::<3>()[1]
    }

    pub fn scratch(&self) -> Reg<'c> {
        self.code.parameters::<3>()[2]
    }

    /// Reads one of the words that follow the operands' addresses.
    pub(super) fn further_word(&self, num: Num, number: usize) -> Reg<'c> {
        let number = 2 + self.roots.len() + self.operands.len() + number;
        self.code.in_preamble(|| self.code.parameters::<1>()[0].get(num, number as i64))
    }
}
