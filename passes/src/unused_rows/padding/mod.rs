//! Removes the padding from a batch. The rows that are needed are packed end to end, as one sequence whose length is a
//! dim that depends on data. Most ops then only get another shape. Attention and pooling get the offsets too.
//!
//! Nothing is assumed of a mask. The program works out from it, as it runs, which rows to keep.

mod attention;
mod obstacles;
mod packing;
mod reasons;
mod sweep;

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Function, Kind, Opcode, Replacements, Result};

use self::packing::Packing;
use self::reasons::{Gate, Reason};
use self::sweep::{Plan, Region};
use super::flow::repeat;
use super::layout::{Factor, Layout};
use super::needs::{Rows, Step};
use super::program::{Hoisted, Program};
use super::{RowsNote, RowsOutcome, products};
use crate::manager::PassOption;
use crate::simplify::{Simplifier, simplify};
use crate::{PassContext, remove_dead_code};

const PACK: PassOption = PassOption::new("pack", "true", "With false, every padded row is computed");
pub static PADDING_OPTIONS: [PassOption; 1] = [PACK];

struct Packer<'p, 'c> {
    program: &'p Program<'c>,
    plan: &'p Plan<'c>,
    hoisted: Hoisted<'c>,
    /// Regions that keep rows for the same reasons share one.
    packings: Vec<(&'p Region<'c>, Packing<'c>)>,
    /// Each value that has been made again on packed rows.
    packed: HashMap<Value<'c>, (Value<'c>, &'p Rows)>,
    /// The old ops stay as they are until the end, because early values are copied from them.
    new_operands: Vec<(Op<'c>, Vec<Value<'c>>)>,
    new_results: Vec<(Value<'c>, Value<'c>)>,
}

pub fn remove_padding(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    // Ranks that each bring a batch find their sums by the dims of that batch, which packing would replace.
    if !PACK.get::<bool>(context) || context.options.inputs == "local" {
        return Ok(());
    }
    remove_dead_code(function, context)?;
    let program = Program::of(function)?;
    let mut plan = Plan::of(&program);
    context.unused_rows.extend(obstacles::notes(&program, &plan));
    // A pipeline needs to cut the batch into micro-batches, which it cannot do to packed rows.
    let is_pipeline = context.partitioning.as_ref().is_some_and(|asked| asked.ranks > 1 && asked.name == "pipeline");
    for region in plan.regions.iter_mut().filter(|region| region.is_packed) {
        region.is_packed = !is_pipeline && context.rewrite_limit.permit(region.last_op);
        if is_pipeline {
            let text = "the pipeline policy cuts the padded batch into micro-batches".to_owned();
            context.unused_rows.push(RowsNote::new(RowsOutcome::Kept, region.last_op, text));
        }
    }
    if !plan.regions.iter().any(|region| region.is_packed) {
        return Ok(());
    }
    let mut packer = Packer {
        program: &program,
        plan: &plan,
        hoisted: Hoisted::default(),
        packings: Vec::new(),
        packed: HashMap::new(),
        new_operands: Vec::new(),
        new_results: Vec::new(),
    };
    program.rebuild(|emit, op| packer.visit(emit, op))?;
    context.unused_rows.extend(packer.notes());
    packer.finish();
    simplify(function, context)
}

impl<'p, 'c> Packer<'p, 'c> {
    fn visit(&mut self, emit: &mut Simplifier<'_, 'c>, op: Op<'c>) -> Result<()> {
        let step = self.plan.steps.get(&op).filter(|step| self.plan.is_packed(step.rows.set));
        if let Some(attention) = self.plan.attentions.get(&op) {
            return self.attend(emit, op, attention, step.map(|step| &step.rows));
        }
        if let Some(step) = step {
            let packed = self.repeat(emit, op, step)?;
            self.packed.insert(op.result(), (packed, &step.rows));
        } else if op.operands().iter().any(|operand| self.packed.contains_key(operand)) {
            self.leave(emit, op)?;
        } else if op.is(Opcode::Reduce) {
            self.pool(emit, op)?;
        }
        Ok(())
    }

    fn packing(&mut self, emit: &mut Simplifier<'_, 'c>, here: Op<'c>, set: usize) -> Result<Packing<'c>> {
        let region = self.plan.region(set);
        if let Some((_, packing)) = self.packings.iter().find(|(other, _)| other.keeps_same_rows(region)) {
            return Ok(packing.clone());
        }
        let mut early = |emit: &mut Simplifier<'_, 'c>, value| self.hoisted.get(emit, self.program, here, value);
        let kept = reasons::kept_rows(emit, &region.grid, &region.reasons, &mut early)?;
        let packing = Packing::of(emit, kept, &region.grid)?;
        self.packings.push((region, packing.clone()));
        Ok(packing)
    }

    /// The packed rows of a value, whether it has been made again or is computed whole.
    fn rows_of(
        &mut self,
        emit: &mut Simplifier<'_, 'c>,
        here: Op<'c>,
        value: Value<'c>,
        rows: &Rows,
    ) -> Result<Value<'c>> {
        match self.packed.get(&value) {
            Some(&(packed, _)) => Ok(packed),
            None => self.packing(emit, here, rows.set)?.pack(emit, value, &rows.layout),
        }
    }

    /// A value in its first shape. Rows that were not computed are zeros.
    fn padded(&mut self, emit: &mut Simplifier<'_, 'c>, here: Op<'c>, value: Value<'c>) -> Result<Value<'c>> {
        let Some(&(packed, rows)) = self.packed.get(&value) else { return Ok(value) };
        self.packing(emit, here, rows.set)?.unpack(emit, packed, &rows.layout)
    }

    fn repeat(&mut self, emit: &mut Simplifier<'_, 'c>, op: Op<'c>, step: &Step) -> Result<Value<'c>> {
        let (set, mut operands) = (step.rows.set, op.operands());
        for (operand, source) in operands.iter_mut().zip(&step.sources) {
            if let Some(layout) = source.clone() {
                *operand = self.rows_of(emit, op, *operand, &Rows { layout, set })?;
            }
        }
        let grid = self.packing(emit, op, set)?.packed_grid();
        repeat(emit, op, &step.rows.layout, &grid, &operands)
    }

    /// For an op that reads some rows of a packed operand, and gives a result that is not packed.
    fn leave(&mut self, emit: &mut Simplifier<'_, 'c>, op: Op<'c>) -> Result<()> {
        let kind = Kind::of(op)?;
        if let (Kind::Slice { .. } | Kind::Gather { .. }, Some(&(packed, rows))) =
            (&kind, self.packed.get(&op.operand(0)))
        {
            let picked = self.packing(emit, op, rows.set)?.pick(emit, op, packed, &rows.layout)?;
            self.new_results.push((op.result(), picked));
            return Ok(());
        }
        let operands =
            op.operands().into_iter().map(|operand| self.padded(emit, op, operand)).collect::<Result<_>>()?;
        self.new_operands.push((op, operands));
        Ok(())
    }

    /// A reduction over positions, to which a gate has made the padding neutral, need only visit the packed rows.
    fn pool(&mut self, emit: &mut Simplifier<'_, 'c>, op: Op<'c>) -> Result<()> {
        let (Kind::Reduce { combiner, axes }, Some(gated)) = (Kind::of(op)?, op.input().producer()) else {
            return Ok(());
        };
        let is_neutral = |gate: &Gate<'c>| gate.gives(&combiner.identity(op.result().element()));
        let Some(gate) = self.plan.gates.get(&gated).filter(|gate| is_neutral(gate)) else { return Ok(()) };
        let Some(&(_, rows)) = self.packed.get(&gated.operand(gate.passed)) else { return Ok(()) };
        if !axes.contains(&rows.layout.position_axis()) {
            return Ok(());
        }
        let step = Step { rows: rows.clone(), sources: vec![Some(rows.layout.clone()); gated.operand_count()] };
        let terms = self.repeat(emit, gated, &step)?;
        let pooled = self.packing(emit, op, rows.set)?.reduce(emit, combiner, terms, &rows.layout)?;
        let result = emit.build(Kind::Reduce { combiner, axes }, &[pooled])?;
        self.new_results.push((op.result(), result));
        Ok(())
    }

    fn notes(&self) -> Vec<RowsNote> {
        let note = |region: &Region<'c>| {
            let (_, packing) = self.packings.iter().find(|(other, _)| other.keeps_same_rows(region))?;
            let masks =
                region.reasons.iter().flat_map(Reason::values).flat_map(|mask| self.program.inputs_behind(mask));
            let masks: Vec<_> = masks.collect();
            let inputs =
                self.program.function.inputs().into_iter().enumerate().filter(|(_, input)| masks.contains(input));
            let names: Vec<_> = inputs.map(|(number, _)| self.program.function.input_name(number)).collect();
            let (total, all) = (packing.packed_grid().length, &region.grid.sequences * &region.grid.length);
            let text =
                format!("{} on {total} of {all} rows, chosen by {}", products(region.products), names.join(", "));
            Some(RowsNote::new(RowsOutcome::Packed, region.last_op, text))
        };
        self.plan.regions.iter().filter(|region| region.is_packed).filter_map(note).collect()
    }

    fn finish(self) {
        let mut replacements = Replacements::default();
        self.packed.iter().for_each(|(&old, &(packed, _))| replacements.record(old, packed));
        self.new_operands.iter().for_each(|(op, operands)| op.set_operands(operands));
        self.new_results.iter().for_each(|&(old, new)| replacements.replace(old, new));
        replacements.finish(self.program.function);
        self.program.function.update_signature();
    }
}

/// The axis that holds a factor and nothing else.
fn own_axis(layout: &Layout, factor: &Factor) -> Option<usize> {
    layout.axis_of(factor).filter(|&axis| layout.axes[axis].len() == 1)
}
