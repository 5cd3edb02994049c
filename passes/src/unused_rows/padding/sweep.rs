//! Finds the *regions*: ops that hand rows to each other, and so are best run on one set of rows. A region starts at
//! each op that reads only some rows of an operand, and regions that meet become one, which keeps the rows of both.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Attention, AttentionOperands, Causal, GatherOperands, Guard, Kind, Opcode};
use dynopt_shapes::{Expr, Facts};

use super::own_axis;
use super::reasons::{Gate, Reason, Sight};
use crate::patterns::{broadcast_input, is_unit};
use crate::unused_rows::flow::sources;
use crate::unused_rows::layout::{Factor, Grid, Layout, quotient};
use crate::unused_rows::needs::{Needs, Rows, Step};
use crate::unused_rows::program::{Program, multiplies};

pub(super) struct Region<'c> {
    pub grid: Grid,
    /// The op at which it started.
    pub last_op: Op<'c>,
    pub reasons: Vec<Reason<'c>>,
    pub products: usize,
    has_queries: bool,
    pub is_packed: bool,
    /// The region that it has become part of, or else its own number.
    parent: usize,
}

/// An attention whose queries are the positions.
pub(super) struct Attending {
    pub queries: Layout,
    /// Of the values too. `None` if all are needed.
    pub keys: Option<Rows>,
}

#[derive(Default)]
pub(super) struct Plan<'c> {
    pub regions: Vec<Region<'c>>,
    pub steps: HashMap<Op<'c>, Step>,
    pub attentions: HashMap<Op<'c>, Attending>,
    pub gates: HashMap<Op<'c>, Gate<'c>>,
    pub needs: Needs<'c>,
    /// Those of the attentions. They tell where the sequences are in a tensor of which only the positions are known.
    grids: Vec<Grid>,
    /// With the sets of the keys, and of the queries if they have one.
    sights: Vec<(Sight<'c>, usize, Option<usize>)>,
}

impl Region<'_> {
    pub fn keeps_same_rows(&self, other: &Self) -> bool {
        self.grid == other.grid && self.reasons == other.reasons
    }

    pub fn has_mask(&self) -> bool {
        self.reasons.iter().any(|reason| reason.is_sure_gate() || matches!(reason, Reason::Seen(_)))
    }

    /// Keys alone are not worth it: their rows are computed anyway, as queries.
    fn is_worth_packing(&self) -> bool {
        let is_more_than_keys =
            self.has_queries || self.reasons.iter().any(|reason| !matches!(reason, Reason::Seen(_)));
        self.products > 0 && self.has_mask() && is_more_than_keys
    }
}

impl<'c> Plan<'c> {
    pub fn of(program: &Program<'c>) -> Self {
        let mut plan = Self::default();
        for (op, scope) in program.ops.iter().filter(|(op, _)| op.is(Opcode::Attention)) {
            let (queries, keys) = (query_layout(*op, program, &scope.facts).grid, key_count(*op));
            for grid in [Grid::new(&queries.sequences, keys), queries] {
                if !is_unit(&grid.length) && !plan.grids.contains(&grid) {
                    plan.grids.push(grid);
                }
            }
        }
        for &(op, ref scope) in program.ops.iter().rev() {
            let asked = plan.needs.agreed(op, scope).map(<[Rows]>::to_vec);
            plan.visit(op, asked, program, &scope.facts);
        }
        for (sight, keys, queries) in std::mem::take(&mut plan.sights) {
            let is_among_own_rows = queries.is_some_and(|queries| plan.root(queries) == plan.root(keys));
            plan.add_reason(keys, Reason::Seen(Sight { is_among_own_rows, ..sight }));
        }
        for region in &mut plan.regions {
            let is_known = region.grid.shape().iter().all(|size| program.is_known_at_entry(size));
            region.is_packed = is_known && region.is_worth_packing();
        }
        plan
    }

    fn root(&self, mut set: usize) -> usize {
        while self.regions[set].parent != set {
            set = self.regions[set].parent;
        }
        set
    }

    pub fn region(&self, set: usize) -> &Region<'c> {
        &self.regions[self.root(set)]
    }

    fn region_mut(&mut self, set: usize) -> &mut Region<'c> {
        let root = self.root(set);
        &mut self.regions[root]
    }

    pub fn is_packed(&self, set: usize) -> bool {
        self.region(set).is_packed
    }

    fn start(&mut self, last_op: Op<'c>, layout: Layout, reasons: Vec<Reason<'c>>) -> Rows {
        let (grid, parent) = (layout.grid.clone(), self.regions.len());
        self.regions.push(Region { grid, last_op, reasons, products: 0, has_queries: false, is_packed: false, parent });
        Rows { layout, set: parent }
    }

    fn add_reason(&mut self, set: usize, reason: Reason<'c>) {
        let reasons = &mut self.region_mut(set).reasons;
        if !reasons.contains(&reason) {
            reasons.push(reason);
        }
    }

    fn join(&mut self, parts: &[Rows]) -> Rows {
        let set = parts.iter().map(|part| self.root(part.set)).min().expect("rows were asked for");
        for part in parts {
            let other = self.region_mut(part.set);
            if std::mem::replace(&mut other.parent, set) != set {
                let (reasons, products) = (std::mem::take(&mut other.reasons), std::mem::take(&mut other.products));
                self.regions[set].has_queries |= other.has_queries;
                self.regions[set].products += products;
                reasons.into_iter().for_each(|reason| self.add_reason(set, reason));
            }
        }
        Rows { layout: parts[0].layout.clone(), set }
    }

    fn visit(&mut self, op: Op<'c>, asked: Option<Vec<Rows>>, program: &Program<'c>, facts: &Facts) {
        let sources = asked.as_ref().and_then(|parts| sources(op, &parts[0].layout, false, facts));
        let is_by_position = |layout: &Layout| {
            let rank = layout.axes.len();
            own_axis(layout, &Factor::Position) == Some(rank - 2) && layout.axes[rank - 1].is_empty()
        };
        match (op.kind(), asked, sources) {
            (Some(Kind::Attention(options)), Some(parts), _) if is_by_position(&parts[0].layout) => {
                let rows = self.join(&parts);
                self.attention(op, options, Some(rows), program, facts);
            }
            (_, Some(parts), Some(sources)) => {
                let step = Step { rows: self.join(&parts), sources };
                self.region_mut(step.rows.set).products += usize::from(multiplies(op));
                self.needs.pass_on(op, &step);
                self.steps.insert(op, step);
            }
            (Some(Kind::Attention(options)), ..) => self.attention(op, options, None, program, facts),
            _ => match self.partial_read(op, program, facts) {
                Some((number, layout, reason)) => {
                    let Rows { layout, set } = self.start(op, layout, vec![reason]);
                    self.needs.ask(op.operand(number), layout, set);
                    self.needs.ask_whole_except(op, &[number]);
                }
                None => self.needs.ask_whole_except(op, &[]),
            },
        }
    }

    /// `rows` are those of the result that are needed, unless all are.
    fn attention(&mut self, op: Op<'c>, options: Attention, rows: Option<Rows>, program: &Program<'c>, facts: &Facts) {
        let AttentionOperands { query, key, value, mask } = AttentionOperands::of(op.operands());
        let queries = rows.as_ref().map_or_else(|| query_layout(op, program, facts), |rows| rows.layout.clone());
        let layout = Layout { grid: Grid::new(&queries.grid.sequences, key_count(op)), axes: queries.axes.clone() };
        let mask = mask.filter(|&mask| program.is_early_data(mask));
        // Packed positions tell which key is later than a query only if both are packed alike.
        let keys = match options.causal {
            _ if is_unit(&layout.grid.length) => None,
            Causal::No => mask.map(|_| self.start(op, layout, Vec::new())),
            _ => rows.clone().filter(|rows| rows.layout == layout),
        };
        match (&keys, mask) {
            (Some(keys), Some(mask)) => {
                let (is_causal, unguarded) = (options.causal != Causal::No, options.guard == Guard::None);
                let sight = Sight { mask, queries: queries.clone(), is_causal, unguarded, is_among_own_rows: false };
                self.sights.push((sight, keys.set, rows.as_ref().map(|rows| rows.set)));
            }
            (Some(keys), None) => self.add_reason(keys.set, Reason::Earlier),
            (None, _) => {}
        }
        let mut partly_read = Vec::new();
        for (number, (operand, rows)) in [(query, &rows), (key, &keys), (value, &keys)].into_iter().enumerate() {
            if let Some(Rows { layout, set }) = rows.clone() {
                self.needs.ask(operand, layout, set);
                partly_read.push(number);
            }
        }
        self.needs.ask_whole_except(op, &partly_read);
        if let Some(rows) = rows {
            self.region_mut(rows.set).has_queries = true;
            self.steps.insert(op, Step { rows, sources: Vec::new() });
        }
        self.attentions.insert(op, Attending { queries, keys });
    }

    /// The number of an operand of which an op reads only some rows, even if all of its result is needed.
    fn partial_read(
        &mut self,
        op: Op<'c>,
        program: &Program<'c>,
        facts: &Facts,
    ) -> Option<(usize, Layout, Reason<'c>)> {
        if !op.is_pure() || !op.operands().into_iter().any(|operand| program.is_costly(operand)) {
            return None;
        }
        let shape = op.operand(0).shape();
        match op.kind()? {
            Kind::Slice { axis, start, size, step } => {
                let last = &start + (size - 1) * step;
                let ends = if step > 0 { [start, last] } else { [last, start] };
                let is_early = ends.iter().all(|end| program.is_known_at_entry(end));
                Some((0, self.layout_along(&shape, axis).filter(|_| is_early)?, Reason::Sliced(ends)))
            }
            Kind::Gather { wrap } => {
                let indices = GatherOperands::of(op.operands()).indices;
                let layout = (0..indices.len()).rev().find_map(|axis| self.layout_along(&shape, axis))?;
                let axes = layout.axis_of(&Factor::Sequence).into_iter().chain([layout.position_axis()]);
                let early = |axis: usize| indices.get(axis).copied().filter(|&index| program.is_early(index));
                Some((0, layout.clone(), Reason::Gathered { indices: axes.map(early).collect::<Option<_>>()?, wrap }))
            }
            _ => {
                let gate = Gate::of(op, program)?;
                let layout = self.layout_of_gate(gate.mask, facts)?;
                self.gates.insert(op, gate.clone());
                Some((gate.passed, layout.clone(), Reason::Passed(gate, layout)))
            }
        }
    }

    /// The layout of an attention's rows that has the positions on this axis.
    fn layout_along(&self, shape: &[Expr], axis: usize) -> Option<Layout> {
        self.grids.iter().filter(|grid| grid.length == shape[axis]).find_map(|grid| {
            let sequence = (0..shape.len()).find(|&other| other != axis && shape[other] == grid.sequences);
            (sequence.is_some() || is_unit(&grid.sequences)).then(|| Layout::on_axes(shape, sequence, axis))
        })
    }

    /// The rows are on the axes along which the mask changes.
    fn layout_of_gate(&self, mask: Value<'c>, facts: &Facts) -> Option<Layout> {
        let (shape, small) = (mask.shape(), broadcast_input(mask).unwrap_or(mask).shape());
        let small = [vec![Expr::int(1); shape.len() - small.len()], small].concat();
        let varying: Vec<_> = (0..shape.len()).filter(|&axis| !is_unit(&small[axis])).collect();
        let has_all_varying = |layout: &Layout| varying.iter().all(|&axis| !layout.axes[axis].is_empty());
        let known = varying.iter().rev().filter_map(|&axis| self.layout_along(&shape, axis)).find(has_all_varying);
        known.or_else(|| match varying[..] {
            [rows] => {
                let mut layout = Layout::on_axes(&shape, None, rows);
                let is_merged = |grid: &&Grid| facts.simplify(&(&grid.sequences * &grid.length)) == shape[rows];
                if let Some(grid) = self.grids.iter().filter(|grid| !is_unit(&grid.sequences)).find(is_merged) {
                    (layout.grid, layout.axes[rows]) = (grid.clone(), vec![Factor::Sequence, Factor::Position]);
                }
                Some(layout)
            }
            // A mask with an entry for each element of a matrix, as in dropout, does not choose rows.
            [sequence, position] if shape.len() > 2 => Some(Layout::on_axes(&shape, Some(sequence), position)),
            _ => None,
        })
    }
}

fn key_count(attention: Op<'_>) -> Expr {
    let key = AttentionOperands::of(attention.operands()).key;
    key.shape().swap_remove(key.rank() - 2)
}

/// The first axis of an attention may hold heads as well as sequences. The inputs, and above all those behind the mask,
/// tell how many sequences there are. A wrong guess only keeps more rows.
fn query_layout<'c>(attention: Op<'c>, program: &Program<'c>, facts: &Facts) -> Layout {
    let (shape, keys) = (attention.result().shape(), key_count(attention));
    let mut layout = Layout::on_axes(&shape, None, shape.len() - 2);
    if shape.len() == 2 || is_unit(&shape[0]) {
        return layout;
    }
    let mask = AttentionOperands::of(attention.operands()).mask.filter(|&mask| program.is_early_data(mask));
    let leading = |input: Value<'c>| match &input.shape()[..] {
        [only] if *only == keys => Some(Expr::int(1)),
        sizes => sizes.first().cloned(),
    };
    let behind_mask = mask.iter().flat_map(|&mask| program.inputs_behind(mask)).filter_map(leading);
    let others = program.function.inputs().into_iter().flat_map(Value::shape).filter(|size| size.as_int().is_none());
    let heads = |count: Expr| Some((quotient(&shape[0], &count, facts)?, count));
    let (heads, sequences) = behind_mask.chain(others).find_map(heads).unwrap_or((Expr::int(1), shape[0].clone()));
    if !is_unit(&sequences) {
        layout.axes[0] =
            [Factor::Sequence].into_iter().chain((!is_unit(&heads)).then_some(Factor::Other(heads))).collect();
        layout.grid.sequences = sequences;
    }
    layout
}
