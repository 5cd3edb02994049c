//! CPU kernels. One is called once for each task, on any thread, with its arguments as an array.

mod attention;
mod blocks;
mod loops;
mod matmul;
mod patches;
mod rows;
mod sequential;
mod tile;
mod winograd;

use std::cell::RefCell;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Kind, Result};
use dynopt_shapes::Facts;

use super::{Job, Kernel, Launch, Platform, Surroundings};
use crate::code::{Code, Num, Reg};
use crate::services::Services;

pub(super) fn emit(
    surroundings: &Surroundings<'_>,
    group: Op<'_>,
    facts: &Facts,
    job: Job<'_>,
    symbol: String,
) -> Result<Launch> {
    let code = Code::function(surroundings.module, &symbol, &[Num::Ptr, Num::I64, Num::Ptr], None, group.location());
    let [arguments] = code.parameters();
    let services = Services(arguments.get(Num::Ptr, 0));
    let platform = Platform::Cpu { services, sizes: RefCell::new(services.sizes(surroundings.dims.clone(), false)) };
    let mut words = 0_i64;
    let kernel = &Kernel::start(&code, facts, surroundings.unit, group, platform, |num| {
        words += 1;
        arguments.get(num, words)
    });
    let schedule = match job {
        Job::Plain(value) => rows::emit(kernel, value),
        Job::Anchor(op, Kind::Matmul | Kind::WideMatmul) => matmul::emit(kernel, op)?,
        Job::Anchor(op, Kind::Winograd { padding }) => winograd::emit(kernel, op, padding)?,
        Job::Anchor(op, Kind::Attention(options)) => attention::emit(kernel, op, options)?,
        Job::Anchor(op, Kind::Scan(combiner)) => sequential::scan(kernel, op, combiner),
        Job::Anchor(op, Kind::Argsort { descending }) => sequential::argsort(kernel, op, descending),
        Job::Anchor(op, _) => sequential::scatter(kernel, op),
    };
    code.finish(None);
    Ok(Launch { symbol, schedule, sizes: Vec::new(), is_copy: false })
}

impl<'c> Kernel<'c> {
    fn task(&self) -> Reg<'c> {
        self.code.parameters::<3>()[1]
    }

    fn scratch(&self) -> Reg<'c> {
        self.code.parameters::<3>()[2]
    }
}
