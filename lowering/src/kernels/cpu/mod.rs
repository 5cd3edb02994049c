//! CPU kernels. One is called once for each task, on any thread, with its arguments as an array.

mod attention;
mod blocks;
mod loops;
pub(super) mod matmul;
mod patches;
pub(super) mod rows;
mod tile;
pub(super) mod winograd;

use std::cell::RefCell;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Kind, Result};
use dynopt_passes::{Device, VectorUnit};
use dynopt_shapes::Facts;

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
        Some(Kind::Attention(options)) => attention::emit(&kernels, options),
        _ => Ok(vec![kernels.add("", |kernel| super::emit_body(kernel, kernel.anchor))?]),
    }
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
