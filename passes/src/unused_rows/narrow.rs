//! Moves a slice or a gather of a few positions ahead of the products before it. A classifier that reads its first
//! token then computes its last layer for that token alone, but for the keys and values.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{
    Attention, AttentionOperands, Causal, Element, Function, GatherOperands, Kind, MapFn, Opcode, Replacements, Result,
};
use dynopt_shapes::{Expr, Facts};

use super::flow::{repeat, sources};
use super::layout::{Grid, Layout, unstretched};
use super::needs::{Needs, Rows, Step};
use super::program::{Hoisted, Program, multiplies};
use super::{RowsNote, RowsOutcome, products};
use crate::patterns::{Linear, broadcast_input, is_unit};
use crate::simplify::{Simplifier, simplify};
use crate::{PassContext, remove_dead_code};

/// An op that reads a few positions of its first operand.
struct Pick<'c> {
    op: Op<'c>,
    layout: Layout,
    count: Expr,
    /// The products that will run on those positions alone.
    products: usize,
}

struct Narrower<'p, 'c> {
    program: &'p Program<'c>,
    picks: &'p [Pick<'c>],
    hoisted: Hoisted<'c>,
    narrowed: HashMap<Value<'c>, Value<'c>>,
}

pub fn narrow_rows(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    if !function.body().ops().iter().any(|op| op.is(Opcode::Slice) || op.is(Opcode::Gather)) {
        return Ok(());
    }
    remove_dead_code(function, context)?;
    let program = Program::of(function)?;
    let (mut picks, steps) = sweep(&program);
    for pick in &mut picks {
        if pick.products > 0 && context.rewrite_limit.permit(pick.op) {
            let text =
                format!("{} on {} of {} positions", products(pick.products), pick.count, pick.layout.grid.length);
            context.unused_rows.push(RowsNote::new(RowsOutcome::Narrowed, pick.op, text));
        } else {
            pick.products = 0;
        }
    }
    let chosen: HashMap<_, _> = picks.iter().filter(|pick| pick.products > 0).map(|pick| (pick.op, pick)).collect();
    if chosen.is_empty() {
        return Ok(());
    }
    let mut narrower =
        Narrower { program: &program, picks: &picks, hoisted: Hoisted::default(), narrowed: HashMap::new() };
    let mut replaced = Vec::new();
    program.rebuild(|emit, op| {
        if let Some(step) = steps.get(&op).filter(|step| picks[step.rows.set].products > 0) {
            let narrow = narrower.repeat(emit, op, step)?;
            narrower.narrowed.insert(op.result(), narrow);
        } else if let Some(pick) = chosen.get(&op) {
            replaced.push((op.result(), pick.finish(emit, narrower.narrowed[&op.operand(0)])?));
        }
        Ok(())
    })?;
    let mut replacements = Replacements::default();
    replaced.into_iter().for_each(|(old, new)| replacements.replace(old, new));
    replacements.finish(function);
    function.update_signature();
    simplify(function, context)
}

fn sweep<'c>(program: &Program<'c>) -> (Vec<Pick<'c>>, HashMap<Op<'c>, Step>) {
    let (mut needs, mut picks, mut steps) = (Needs::default(), Vec::<Pick<'c>>::new(), HashMap::new());
    for &(op, ref scope) in program.ops.iter().rev() {
        let asked = needs.agreed(op, scope).filter(|parts| parts.iter().all(|part| part.set == parts[0].set));
        let step = asked.and_then(|parts| {
            Some(Step { sources: sources(op, &parts[0].layout, true, &scope.facts)?, rows: parts[0].clone() })
        });
        if let Some(step) = step {
            picks[step.rows.set].products += usize::from(multiplies(op));
            needs.pass_on(op, &step);
            steps.insert(op, step);
        } else if let Some(pick) = Pick::of(op, program, &scope.facts) {
            needs.ask(op.operand(0), pick.layout.clone(), picks.len());
            needs.ask_whole_except(op, &[0]);
            picks.push(pick);
        } else {
            needs.ask_whole_except(op, &[]);
        }
    }
    (picks, steps)
}

impl<'c> Pick<'c> {
    fn of(op: Op<'c>, program: &Program<'c>, facts: &Facts) -> Option<Self> {
        let is_candidate = (op.is(Opcode::Slice) || op.is(Opcode::Gather)) && program.is_costly(op.operand(0));
        let shape = is_candidate.then(|| op.operand(0).shape())?;
        let (layout, count) = match op.kind()? {
            Kind::Slice { axis, size, .. } => (Layout::on_axes(&shape, None, axis), size),
            _ => {
                let count = count_for_each_sequence(op, program, facts)?;
                (Layout::on_axes(&shape, Some(0), 1), count)
            }
        };
        let most = facts.range(&count).max?;
        let is_few = facts.range(&layout.grid.length).max.is_none_or(|length| most <= length / 2);
        (is_few && most > 0).then_some(Self { op, layout, count, products: 0 })
    }

    fn grid(&self) -> Grid {
        Grid::new(&self.layout.grid.sequences, &self.count)
    }

    /// The op's result, from an operand that has only the picked rows.
    fn finish(&self, emit: &mut Simplifier<'_, 'c>, rows: Value<'c>) -> Result<Value<'c>> {
        if self.op.is(Opcode::Slice) {
            return Ok(rows);
        }
        let mut operands = self.op.operands();
        let shape = operands[2].shape();
        operands[0] = rows;
        operands[2] = match is_unit(&self.count) {
            true => emit.0.full(Element::I64, &shape, 0.0)?,
            false => emit.positions(&shape, 1)?,
        };
        emit.build(Kind::of(self.op)?, &operands)
    }
}

/// For `x[arange(batch), chosen, ...]`, how many positions are chosen of each sequence.
fn count_for_each_sequence<'c>(gather: Op<'c>, program: &Program<'c>, facts: &Facts) -> Option<Expr> {
    let GatherOperands { source, indices } = GatherOperands::of(gather.operands());
    let [sequence, position, ..] = indices[..] else { return None };
    let (shape, Linear { steps, offset }) = (sequence.shape(), Linear::of(sequence, facts)?);
    let counts_sequences = offset.as_int() == Some(0)
        && *shape.first()? == source.shape()[0]
        && (steps[0] == 1 || is_unit(&shape[0]))
        && steps[1..].iter().all(|&step| step == 0);
    let small = broadcast_input(position).unwrap_or(position).shape();
    let small = [vec![Expr::int(1); shape.len() - small.len()], small].concat();
    let count = small.get(1).cloned().unwrap_or(Expr::int(1));
    let is_matrix = small.iter().enumerate().all(|(axis, size)| is_unit(size) || (axis < 2 && *size == shape[axis]));
    (counts_sequences && is_matrix && program.is_early(position)).then_some(count)
}

impl<'c> Narrower<'_, 'c> {
    fn repeat(&mut self, emit: &mut Simplifier<'_, 'c>, op: Op<'c>, step: &Step) -> Result<Value<'c>> {
        let Rows { layout, set } = &step.rows;
        let (pick, mut operands) = (&self.picks[*set], op.operands());
        for (operand, source) in operands.iter_mut().zip(&step.sources) {
            *operand = match (source, self.narrowed.get(operand)) {
                (None, _) => *operand,
                (Some(_), Some(&narrow)) => narrow,
                (Some(source), None) => self.take(emit, op, pick, *operand, source)?,
            };
        }
        match op.kind() {
            Some(Kind::Attention(options)) if layout.position_axis() + 2 == layout.axes.len() => {
                let mut narrow = AttentionOperands::of(operands);
                if let Some(sees) = self.causal_mask(emit, op, options.causal, pick, layout)? {
                    narrow.mask = Some(hide_unless(emit, sees, narrow.mask)?);
                }
                emit.build(Kind::Attention(Attention { causal: Causal::No, ..options }), &narrow.into_vec())
            }
            _ => repeat(emit, op, layout, &pick.grid(), &operands),
        }
    }

    /// The picked rows of a value that is computed whole.
    fn take(
        &mut self,
        emit: &mut Simplifier<'_, 'c>,
        here: Op<'c>,
        pick: &Pick<'c>,
        value: Value<'c>,
        layout: &Layout,
    ) -> Result<Value<'c>> {
        let (shape, grid) = (value.shape(), pick.grid());
        if let Some(Kind::Slice { start, size, step, .. }) = pick.op.kind() {
            let (factored, order) = layout.factored(&shape, &layout.grid);
            let is_own_axis = layout.axes[layout.position_axis()].len() == 1;
            let (whole, axis) = match is_own_axis {
                true => (value, layout.position_axis()),
                false => (emit.reshape(value, &factored)?, order[1]),
            };
            let part = emit.build(Kind::Slice { axis, start, size, step }, &[whole])?;
            return emit.reshape(part, &layout.resized(&shape, &grid));
        }
        let chosen = self.hoisted.get(emit, self.program, here, pick.op.operand(2))?;
        let chosen = unstretched(emit, chosen)?;
        let chosen = emit.reshape(chosen, &[chosen.shape().swap_remove(0), pick.count.clone()])?;
        let mut chosen = emit.broadcast(chosen, &grid.shape())?;
        if pick.op.has("wrap") {
            let (zero, length) = (emit.size(0, &grid.shape())?, emit.size(&layout.grid.length, &grid.shape())?);
            let operands = [emit.map(MapFn::Lt, &[chosen, zero])?, emit.map(MapFn::Add, &[chosen, length])?, chosen];
            chosen = emit.map(MapFn::Select, &operands)?;
        }
        let sequences = emit.positions(&grid.shape(), 0)?;
        layout.gather(emit, value, [sequences, chosen])
    }

    /// Which keys the picked queries see. `None` if it is all of them.
    fn causal_mask(
        &mut self,
        emit: &mut Simplifier<'_, 'c>,
        op: Op<'c>,
        causal: Causal,
        pick: &Pick<'c>,
        layout: &Layout,
    ) -> Result<Option<Value<'c>>> {
        let (mut scores, axis) = (op.result().shape(), layout.position_axis());
        scores[axis + 1] = AttentionOperands::of(op.operands()).key.shape().swap_remove(axis);
        let Some(offset) = causal.offset(scores[axis].clone(), scores[axis + 1].clone()) else { return Ok(None) };
        if let Some(Kind::Slice { start, step: 1.., .. }) = pick.op.kind()
            && emit.facts().holds(&(start + &offset + 1).at_least(&scores[axis + 1]))
        {
            return Ok(None);
        }
        let terms = [emit.positions(&scores, axis)?, emit.size(offset, &scores)?];
        let last_seen = emit.map(MapFn::Add, &terms)?;
        let last_seen = self.take(emit, op, pick, last_seen, layout)?;
        let keys = emit.positions(&last_seen.shape(), axis + 1)?;
        emit.map(MapFn::Le, &[keys, last_seen]).map(Some)
    }
}

fn hide_unless<'c>(emit: &mut Simplifier<'_, 'c>, sees: Value<'c>, mask: Option<Value<'c>>) -> Result<Value<'c>> {
    match mask {
        None => Ok(sees),
        Some(mask) if mask.element() == Element::Bool => emit.map(MapFn::And, &[sees, mask]),
        Some(bias) => {
            let hidden = emit.0.full(bias.element(), &bias.shape(), f64::NEG_INFINITY)?;
            emit.map(MapFn::Select, &[sees, bias, hidden])
        }
    }
}
