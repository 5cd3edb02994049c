//! Runs the lanes of one warp, together wherever their paths allow.

use super::access::Memories;
use super::collective;
use super::copies::Copies;
use super::groups::Products;
use super::registers::{Mask, Register, Registers, WARP, first_lane, lanes};
use crate::error::{Outcome, Status, fault};
use crate::memory::poison;
use crate::program::{Action, Collective, CollectiveKind, Kernel};

pub struct Warp {
    pub registers: Registers,
    /// The local memory of each lane, one after another.
    local: Vec<u8>,
    /// The lanes that have a thread.
    pub threads: Mask,
    /// The step that was executed last.
    pub step: usize,
    copies: Copies,
    products: Products,
    ready: Groups,
    at_barrier: Groups,
    at_collective: Groups,
}

/// Sets of lanes, each with the step that it has got to.
#[derive(Default)]
struct Groups(Vec<(usize, Mask)>);

impl Groups {
    fn add(&mut self, step: usize, mask: Mask) {
        match self.0.iter_mut().find(|group| group.0 == step) {
            Some(group) => group.1 |= mask,
            None if mask != 0 => self.0.push((step, mask)),
            None => {}
        }
    }

    fn take(&mut self, step: usize) -> Mask {
        let index = self.0.iter().position(|group| group.0 == step);
        index.map_or(0, |index| self.0.swap_remove(index).1)
    }

    fn earliest(&self, kernel: &Kernel) -> Option<usize> {
        self.0.iter().map(|group| group.0).min_by_key(|&step| kernel.ranks[step])
    }

    fn step_of(&self, lane: usize) -> Option<usize> {
        self.0.iter().find(|group| group.1 >> lane & 1 != 0).map(|group| group.0)
    }
}

impl Warp {
    pub fn new(kernel: &Kernel, threads: usize) -> Self {
        let mut registers = Registers::new(kernel.register_rows);
        for &(register, value) in &kernel.constants {
            registers.write_raw(register, Mask::MAX, &[value; WARP]);
        }
        Self {
            registers,
            local: vec![0; WARP * kernel.local.storage_bytes()],
            threads: Mask::MAX >> (WARP - threads),
            step: 0,
            copies: Copies::default(),
            products: Products::default(),
            ready: Groups::default(),
            at_barrier: Groups::default(),
            at_collective: Groups::default(),
        }
    }

    pub fn start(&mut self) {
        poison(&mut self.local);
        (self.copies, self.products) = Default::default();
        self.resume_at(0);
    }

    pub fn resume_at(&mut self, step: usize) {
        self.at_barrier.0.clear();
        self.ready.add(step, self.threads);
    }

    /// A barrier at which some lane waits.
    pub fn barrier(&self) -> Option<usize> {
        self.at_barrier.0.first().map(|group| group.0)
    }

    pub fn absent_from(&self, barrier: usize) -> Mask {
        let present = self.at_barrier.0.iter().find(|group| group.0 == barrier);
        self.threads & !present.map_or(0, |group| group.1)
    }

    /// Says what has become of a lane that is not running.
    pub fn whereabouts(&self, kernel: &Kernel, lane: usize) -> String {
        match self.at_barrier.step_of(lane).or(self.at_collective.step_of(lane)) {
            Some(step) => format!("waits at line {}", kernel.steps[step].line),
            None if self.threads >> lane & 1 == 0 => "is beyond the end of the block".into(),
            None => "has exited".into(),
        }
    }

    /// Runs until every lane has exited or waits at a barrier.
    pub fn run(&mut self, kernel: &Kernel, memories: &mut Memories<'_>, branches_left: &mut u64) -> Outcome {
        while let Some(step) = self.ready.earliest(kernel) {
            let mask = self.ready.take(step);
            self.step = step;
            self.run_group(kernel, mask, memories, branches_left)?;
        }
        let Some(&(step, waiting)) = self.at_collective.0.first() else { return Ok(()) };
        let Action::Collective(collective) = &kernel.steps[step].action else {
            unreachable!("lanes wait for each other only at a collective")
        };
        self.step = step;
        let absent = first_lane(collective::members(collective, &self.registers, waiting)? & !waiting);
        let message = format!("the member mask names lane {absent}, which {}", self.whereabouts(kernel, absent));
        fault(Status::IllegalInstruction, first_lane(waiting), message)
    }

    fn run_group(&mut self, kernel: &Kernel, mask: Mask, memories: &mut Memories<'_>, left: &mut u64) -> Outcome {
        #[cfg(target_arch = "x86_64")]
        if super::has_wide_vectors() {
            // SAFETY: the host has the features that the function is compiled for.
            return unsafe { self.interpret_wide(kernel, mask, memories, left) };
        }
        self.interpret(kernel, mask, memories, left)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,fma,bmi1")]
    fn interpret_wide(&mut self, kernel: &Kernel, mask: Mask, memories: &mut Memories<'_>, left: &mut u64) -> Outcome {
        self.interpret(kernel, mask, memories, left)
    }

    /// Runs a group of lanes until it splits, waits, exits, or catches up with another group.
    #[inline(always)]
    fn interpret(
        &mut self,
        kernel: &Kernel,
        mask: Mask,
        memories: &mut Memories<'_>,
        branches_left: &mut u64,
    ) -> Outcome {
        let rival_rank = self.ready.earliest(kernel).map(|step| kernel.ranks[step]);
        loop {
            let step = &kernel.steps[self.step];
            let active = match step.guard {
                Some(guard) => mask & self.registers.test(guard),
                None => mask,
            };
            let mut next = self.step + 1;
            match &step.action {
                _ if active == 0 => {}
                Action::Compute(compute) => compute(&mut self.registers, active),
                Action::Access(access) => memories.access(access, active, &mut self.registers, &mut self.local)?,
                Action::Copy(step) => self.copies.execute(step, active, &self.registers, memories)?,
                Action::Group(step) => self.products.execute(step, &mut self.registers, memories)?,
                Action::WholeWarp if active != Mask::MAX => {
                    let message = format!("an .aligned instruction is executed only by the lanes {active:#x}");
                    return fault(Status::IllegalInstruction, first_lane(active), message);
                }
                Action::WholeWarp | Action::Fence => {}
                Action::Branch(target) if active == mask => {
                    spend_branch(branches_left, active)?;
                    next = *target;
                }
                action => {
                    spend_branch(branches_left, active)?;
                    self.ready.add(next, mask & !active);
                    return self.divert(action, active, memories);
                }
            }
            if rival_rank.is_some_and(|rank| kernel.ranks[next] >= rank) {
                self.ready.add(next, mask);
                return Ok(());
            }
            self.step = next;
        }
    }

    /// Executes a step that takes lanes out of their group.
    fn divert(&mut self, action: &Action, active: Mask, memories: &mut Memories<'_>) -> Outcome {
        match action {
            Action::Branch(target) => self.ready.add(*target, active),
            Action::IndexedBranch { index, targets } => self.branch_by_index(*index, targets, active)?,
            Action::Collective(collective) => self.join(collective, active, memories)?,
            Action::Barrier(_) => self.at_barrier.add(self.step, active),
            Action::Trap => return fault(Status::LaunchFailed, first_lane(active), "trap"),
            Action::Exit => {}
            Action::Compute(_)
            | Action::Access(_)
            | Action::Copy(_)
            | Action::Group(_)
            | Action::WholeWarp
            | Action::Fence => {
                unreachable!("these keep a group whole")
            }
        }
        Ok(())
    }

    fn branch_by_index(&mut self, index: Register, targets: &[usize], active: Mask) -> Outcome {
        let indices = self.registers.read::<u32>(index);
        for lane in lanes(active) {
            let Some(&target) = targets.get(indices[lane] as usize) else {
                return fault(Status::IllegalInstruction, lane, "the index is beyond the branch targets");
            };
            self.ready.add(target, 1 << lane);
        }
        Ok(())
    }

    /// Executes a collective for each team of lanes that is complete. The others wait.
    fn join(&mut self, collective: &Collective, active: Mask, memories: &mut Memories<'_>) -> Outcome {
        let mut arrived = active | self.at_collective.take(self.step);
        while arrived != 0 {
            let team = collective::members(collective, &self.registers, arrived)?;
            if team & !arrived != 0 {
                self.at_collective.add(self.step, team & arrived);
            } else {
                // Lanes that synchronise with only part of their warp are still treated as racing.
                if matches!(collective.kind, CollectiveKind::Synchronize) && team == self.threads {
                    memories.clock.synchronize_warp();
                }
                collective::execute(&collective.kind, &mut self.registers, team)?;
                self.ready.add(self.step + 1, team);
            }
            arrived &= !team;
        }
        Ok(())
    }
}

#[inline(always)]
fn spend_branch(branches_left: &mut u64, active: Mask) -> Outcome {
    if *branches_left == 0 {
        return fault(Status::LaunchTimeout, first_lane(active), "the block seems never to end");
    }
    *branches_left -= 1;
    Ok(())
}
