//! Runs a launch: one block after another, and within a block each warp up to the next barrier.

mod access;
mod collective;
mod copies;
mod groups;
mod registers;
mod warp;

use std::array;

pub use registers::{Mask, Register, Registers, Value, WARP, lanes};

use self::access::Memories;
use self::registers::first_lane;
use self::warp::Warp;
use crate::error::{Error, Fault, Result, Status};
use crate::launch::{Launch, position, volume};
use crate::log::Counts;
use crate::memory::{Clock, GlobalMemory};
use crate::program::{Action, BarrierReduction, Kernel, Special};
use crate::settings::Settings;

/// Whether the host runs the copies of the hot loops that are compiled for AVX2 and FMA.
#[cfg(target_arch = "x86_64")]
pub fn has_wide_vectors() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") && is_x86_feature_detected!("bmi1")
}

pub fn run(
    kernel: &Kernel,
    launch: Launch,
    arguments: Vec<u8>,
    global: &mut GlobalMemory,
    clock: &mut Clock,
    settings: &Settings,
) -> Result<Counts> {
    clock.start_launch();
    let mut memories = Memories::new(kernel, launch, arguments, global, clock, settings.counts_conflicts);
    let threads = volume(launch.block) as usize;
    let warps = (0..threads).step_by(WARP).map(|first| Warp::new(kernel, (threads - first).min(WARP)));
    let mut block = Block { kernel, launch, position: [0; 3], warps: warps.collect() };
    block.fill_specials(|_| true);
    for index in 0..volume(launch.grid) {
        block.position = position(index, launch.grid);
        block.fill_specials(|special| matches!(special, Special::Block(_)));
        block.run(&mut memories, settings.max_branches)?;
    }
    Ok(memories.counts)
}

struct Block<'a> {
    kernel: &'a Kernel,
    launch: Launch,
    position: [u32; 3],
    warps: Vec<Warp>,
}

impl Block<'_> {
    fn fill_specials(&mut self, is_stale: fn(Special) -> bool) {
        let Launch { grid, block, .. } = self.launch;
        for &(register, special) in self.kernel.specials.iter().filter(|(_, special)| is_stale(*special)) {
            for (index, warp) in self.warps.iter_mut().enumerate() {
                let values = array::from_fn(|lane| match special {
                    Special::Thread(axis) => position((index * WARP + lane) as u64, block)[axis],
                    Special::BlockSize(axis) => block[axis],
                    Special::Block(axis) => self.position[axis],
                    Special::GridSize(axis) => grid[axis],
                    Special::Lane => lane as u32,
                    Special::LowerLanes => (1 << lane) - 1,
                });
                warp.registers.write(register, Mask::MAX, &values);
            }
        }
    }

    fn run(&mut self, memories: &mut Memories<'_>, mut branches_left: u64) -> Result<()> {
        memories.start_block();
        self.warps.iter_mut().for_each(Warp::start);
        loop {
            for index in 0..self.warps.len() {
                memories.clock.start_warp();
                if let Err(fault) = self.warps[index].run(self.kernel, memories, &mut branches_left) {
                    return Err(self.explain(index, self.warps[index].step, *fault));
                }
            }
            let Some(barrier) = self.warps.iter().find_map(Warp::barrier) else { return Ok(()) };
            self.pass(barrier)?;
            memories.pass_barrier();
        }
    }

    fn pass(&mut self, barrier: usize) -> Result<()> {
        for index in 0..self.warps.len() {
            let absent = self.warps[index].absent_from(barrier);
            if absent != 0 {
                let lane = first_lane(absent);
                let whereabouts = self.warps[index].whereabouts(self.kernel, lane);
                let message = format!("not all threads reach this barrier: this one {whereabouts}");
                return Err(self.explain(index, barrier, Fault { status: Status::LaunchFailed, lane, message }));
            }
        }
        if let Action::Barrier(Some(reduction)) = &self.kernel.steps[barrier].action {
            self.reduce(reduction);
        }
        self.warps.iter_mut().for_each(|warp| warp.resume_at(barrier + 1));
        Ok(())
    }

    fn reduce(&mut self, reduction: &BarrierReduction) {
        let ayes = |warp: &Warp| (warp.registers.test(reduction.condition) & warp.threads).count_ones();
        let result = (reduction.tally)(self.warps.iter().map(ayes).sum(), volume(self.launch.block) as u32);
        for warp in &mut self.warps {
            warp.registers.write(reduction.result, warp.threads, &[result; WARP]);
        }
    }

    fn explain(&self, warp: usize, step: usize, fault: Fault) -> Error {
        let (name, line, block) = (&self.kernel.name, self.kernel.steps[step].line, self.position);
        let thread = position((warp * WARP + fault.lane) as u64, self.launch.block);
        let place = format!("kernel {name}, PTX line {line}, block {block:?}, thread {thread:?}");
        Error::new(fault.status, format!("{place}: {}", fault.message))
    }
}
