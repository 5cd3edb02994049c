//! CPU kernels. One is called once for each task, on any thread, with its arguments as an array.

pub(super) mod attention;
mod blocks;
mod loops;
pub(super) mod matmul;
mod patches;
pub(super) mod rows;
mod tile;
pub(super) mod winograd;

use std::cell::RefCell;

use dynopt_dialects::Result;
use dynopt_passes::{Device, VectorUnit};
use dynopt_shapes::Facts;

use super::{Job, Kernel, Launch, Platform, Surroundings};
use crate::code::{Code, Num, Reg};
use crate::services::Services;

pub(super) fn emit(surroundings: &Surroundings<'_>, facts: &Facts, job: Job<'_>) -> Result<Launch> {
    let parameters = [Num::Ptr, Num::I64, Num::Ptr];
    let code = Code::function(surroundings.module, &job.symbol, &parameters, None, job.group.location());
    let [arguments] = code.parameters();
    let services = Services(arguments.get(Num::Ptr, 0));
    let platform = Platform::Cpu { services, sizes: RefCell::new(services.sizes(surroundings.dims.clone(), false)) };
    let mut words = 0_i64;
    let kernel = &Kernel::start(&code, facts, surroundings.device, &job, platform, |num| {
        words += 1;
        arguments.get(num, words)
    });
    let schedule = super::emit_body(kernel, job.anchor)?;
    code.finish(None);
    Ok(Launch { symbol: job.symbol, schedule, arguments: Vec::new(), is_copy: false })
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
}
