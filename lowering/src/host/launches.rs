//! Running one group: its buffers, its kernel, its checks.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Kind, Opcode, Origin, Result};
use dynopt_passes::ROW_AXES;
use dynopt_passes::memory::{Deferral, Placement, byte_size, only_copies};
use dynopt_runtime::manifest;
use melior::ir::{AttributeLike, TypeLike};

use super::sources::without_folders;
use super::{Flow, MOST_WORDS, Results, literal};
use crate::code::{Num, Reg};
use crate::kernels::{self, Argument, Launch};

impl<'c> Flow<'_, 'c> {
    pub(super) fn launch_group(&mut self, group: Op<'c>) -> Result<()> {
        let (host, placements) =
            (self.host, group.results().into_iter().map(Placement::of).collect::<Result<Vec<_>>>()?);
        let is_in_place = matches!(placements[..], [Placement::Operand(_)]);
        let launches = if is_in_place && only_copies(group) { Vec::new() } else { self.kernels_for(group)? };
        let results = placements.iter().map(|placement| self.place(group, placement)).collect::<Result<Vec<_>>>()?;
        self.set_buffers(group.results().into_iter().zip(results.iter().copied()));

        host.deferred_groups.update(|count| count + usize::from(Deferral::of(group).is_some()));
        let first_check = host.manifest.borrow().checks.len() as i64;
        for (op, indices) in kernels::index_checks(group) {
            let holder =
                self.input_behind(group, indices).map(|name| format!(" in {}", literal(&name))).unwrap_or_default();
            host.add_check(op, format!("index {{value}}{holder} is out of range for an axis of size {{limit}}"), None);
        }
        for op in group.blocks()[0].ops().into_iter().filter(|op| op.takes_offsets()) {
            for message in kernels::OFFSET_CHECKS {
                host.add_check(op, message.to_owned(), None);
            }
        }
        let failures = if host.surroundings.device_module.is_some() { host.services.fault() } else { host.services.0 };
        let mut words = [vec![failures, host.code.int(first_check)], results].concat();
        words.extend(group.operands().into_iter().map(|operand| self.buffer(operand)));
        let mut needed = launches.iter().filter(|launch| !(launch.is_copy && is_in_place));
        needed.try_for_each(|launch| self.launch(group, launch, words.clone()))
    }

    fn launch(&mut self, group: Op<'c>, launch: &Launch, mut words: Vec<Reg<'c>>) -> Result<()> {
        let (host, Launch { symbol, schedule, arguments, runs, .. }) = (self.host, launch);
        let mut doubling = None;
        for argument in arguments {
            words.push(match argument {
                Argument::Size(size) => self.sizes.value(size),
                Argument::Scratch(bytes) => self.reserve(group, host.scratch_arena(group, bytes)?, &(bytes * runs)),
                Argument::Doubling(limit) => {
                    doubling = Some((words.len() as i64, self.sizes.value(limit)));
                    host.code.int(1)
                }
            });
        }
        if words.len() > MOST_WORDS {
            return Err(Diagnostic::error(format!(
                "a kernel needs {} arguments, but the limit is {MOST_WORDS}",
                words.len()
            )));
        }
        let may_be_empty = !self.scope.facts.holds_quickly(&schedule.elements.above(0));
        let has_work = may_be_empty.then(|| self.sound_size(group, &schedule.elements).ne(0));
        let [tasks, resources] = [&schedule.tasks, &schedule.resources].map(|size| self.sound_size(group, size));
        let kernels = &mut host.manifest.borrow_mut().kernels;
        let run_once = || match host.surroundings.device_module {
            Some(_) => host.services.launch(kernels.len(), host.arguments, words.len(), tasks, resources),
            None => {
                host.services.parallel(host.code.address_of(symbol), host.arguments, tasks, resources, kernels.len())
            }
        };
        let run = || {
            (0..).zip(&words).for_each(|(number, &word): (i64, _)| host.arguments.set(number, word));
            let Some((word, limit)) = doubling else { return run_once() };
            let goes_on = |state: &[Reg<'c>]| (state[0] & state[1].lt(limit), state.to_vec());
            host.code.repeat_while(&[host.code.flag(true), host.code.int(1)], goes_on, |state| {
                host.arguments.set(word, state[1]);
                vec![run_once(), state[1] * 2]
            })[0]
        };
        self.attempt(|| match has_work {
            Some(has_work) => host.code.when_or(has_work, host.code.flag(true), run),
            None => run(),
        });
        // For a model from a library, the user's own line is the same for every kernel.
        let origin = Origin::of(group.location()).unwrap_or_default();
        let location = origin.model_point().map(without_folders);
        kernels.push(manifest::Kernel {
            name: symbol.clone(),
            location,
            module: origin.module_path().map(str::to_owned),
            deferred: Deferral::of(group)
                .map(|it| manifest::Deferred::new(it == Deferral::OnSuccess, host.deferred_groups.get(), words.len())),
        });
        Ok(())
    }

    fn kernels_for(&mut self, group: Op<'c>) -> Result<Vec<Launch>> {
        let host = self.host;
        let key = self.fingerprint(group);
        if let Some(launches) = host.kernels.borrow().get(&key) {
            return Ok(launches.clone());
        }
        // A kernel does not look for overflow, so its sizes are checked here, before it first runs.
        for op in group.blocks()[0].ops() {
            let mut sizes: Vec<_> =
                op.operands().into_iter().map(|value| self.scope.facts.simplify(&value.ty().count())).collect();
            sizes.extend(op.kind().iter().flat_map(Kind::sizes));
            for size in sizes {
                self.sound_size(op, &size);
            }
        }
        let mut symbol = kernels::symbol(group, host.kernels.borrow().len());
        if host.position > 0 {
            symbol = format!("entry{}_{symbol}", host.position);
        }
        let launches = kernels::emit(&host.surroundings, group, &self.scope.facts, &symbol)?;
        host.kernels.borrow_mut().insert(key, launches.clone());
        Ok(launches)
    }

    /// Equal for groups that can share a kernel. MLIR keeps one copy of each name, type and attribute.
    fn fingerprint(&self, group: Op<'c>) -> Vec<usize> {
        let body = group.blocks()[0];
        let type_of = |value: &Value<'c>| value.mlir_type().to_raw().ptr as usize;
        let rows = |op: Op<'c>| op.get::<melior::ir::Attribute>(ROW_AXES).map_or(0, |rows| rows.to_raw().ptr as usize);
        let place = |op: Option<Op<'c>>| op.map_or(0, Op::id);
        let mut key =
            vec![place(self.facts_since), place(group.block().and_then(|block| block.terminator())), rows(group)];
        key.extend(body.arguments().iter().map(type_of));
        let mut numbers: HashMap<_, _> = body.arguments().into_iter().zip(0..).collect();
        for op in body.ops() {
            key.extend([op.name().as_ptr() as usize, rows(op)]);
            key.extend(op.operands().iter().map(|operand| numbers[operand]));
            for (name, value) in op.kind().map(|kind| kind.attributes(op.context())).unwrap_or_default() {
                key.extend([name.as_ptr() as usize, value.to_raw().ptr as usize]);
            }
            for result in op.results() {
                key.push(type_of(&result));
                numbers.insert(result, numbers.len());
            }
        }
        key
    }

    pub(super) fn place(&mut self, group: Op<'c>, placement: &Placement) -> Result<Reg<'c>> {
        let stray = || Diagnostic::error("this group's place in memory is not one that --plan-memory gives");
        match *placement {
            Placement::Operand(number) => Ok(self.buffer(group.operand(number))),
            Placement::Arena { arena, ref offset, ref reserve } => {
                if let Some(bytes) = reserve {
                    let start = self.reserve(group, arena, bytes);
                    self.host.arenas.borrow_mut().insert(arena, start);
                }
                let start = *self.host.arenas.borrow().get(&arena).ok_or_else(stray)?;
                Ok(start.offset(Num::I8, self.sizes.value(offset)))
            }
            Placement::Result(number) => {
                let services = self.host.services;
                let buffer = match self.results {
                    Results::Outputs => self.allocate(|| services.output(number)),
                    Results::Arenas(first, end) => {
                        self.reserve(group, first + number as i64, &byte_size(end.operand(number)))
                    }
                    Results::Given => *self.result_buffers.get(&number).ok_or_else(stray)?,
                };
                Ok(buffer)
            }
        }
    }

    /// The name of the function's input from which a value of a group takes its elements, by views, casts and gathers.
    fn input_behind(&self, mut group: Op<'c>, mut value: Value<'c>) -> Option<String> {
        while !self.host.inputs.contains_key(&value) {
            let number_in = |values: Vec<Value<'c>>| values.iter().position(|&each| each == value);
            value = match value.producer() {
                None => group.operand(number_in(group.blocks()[0].arguments())?),
                Some(op) if op.is(Opcode::Group) => {
                    group = op;
                    op.blocks()[0].yielded()[number_in(op.results())?]
                }
                Some(op) if op.is_view() || op.is(Opcode::Cast) || op.is(Opcode::Gather) => op.operand(0),
                Some(_) => return None,
            };
        }
        Some(self.host.function.input_name(self.host.inputs[&value]))
    }
}
