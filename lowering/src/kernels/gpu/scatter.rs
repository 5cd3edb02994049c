//! Scatters, to a result that already holds the base.
//!
//! Where few updates could meet, each thread applies its own in order. Otherwise each element of the updates has a
//! thread. Those that replace first settle which of them is the last for each place, and those that combine use atomics.

use dynopt_dialects::{Combiner, Element, Result, ScatterOperands};
use dynopt_passes::index::{Index, Indexing};
use dynopt_shapes::Expr;

use super::{Kernels, unless};
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::indexing::counted_index;
use crate::kernels::positions::Lanes;
use crate::kernels::{Argument, Kernel, Launch, Schedule, is_known_above};
use crate::math;

/// The most updates that a thread applies one after another.
const MOST_IN_ORDER: i64 = 32;

#[derive(Clone, Copy)]
struct Scatter {
    combiner: Option<Combiner>,
    wrap: bool,
}

/// One element of the updates, and where it goes.
struct Update<'k, 'c> {
    kernel: &'k Kernel<'c>,
    position: &'k [Index],
    /// What the indices choose, along the leading axes of the result.
    chosen: Vec<Index>,
}

pub(super) fn emit(kernels: &Kernels<'_, '_>, combiner: Option<Combiner>, wrap: bool) -> Result<Vec<Launch>> {
    let (op, scatter) = (kernels.anchor(), Scatter { combiner, wrap });
    let ScatterOperands { updates, indices, .. } = ScatterOperands::of(op.operands());
    let (shape, positions) = (updates.shape(), indices[0].rank());
    // Updates cannot meet if they differ along an axis whose index is just the position along it.
    let symbols: Vec<_> = (0..positions).map(|axis| Index::variable(axis, &shape[axis])).collect();
    let count = |(&index, size)| counted_index(Indexing(kernels.facts), index, &symbols, size);
    let counted: Vec<_> = indices.iter().zip(&op.result().shape()).filter_map(count).collect();
    let ordered: Vec<_> = (0..positions).filter(|&axis| !counted.contains(&symbols[axis])).collect();
    let turns = kernels.facts.simplify(&Expr::product(ordered.iter().map(|&axis| &shape[axis])));
    let is_crowded = is_known_above(kernels.facts, &turns, MOST_IN_ORDER);

    let mut launches =
        Vec::from_iter(kernels.add("", &unless(&is_crowded), |kernel| Ok(scatter.in_order(kernel, &ordered)))?);
    let mut add = |suffix, axes: usize, body: &dyn Fn(&Update<'_, '_>)| {
        let each = |kernel: &Kernel<'_>| Ok(scatter.each_update(kernel, axes, body));
        kernels.add(suffix, &is_crowded, each).map(|launch| launches.extend(launch))
    };
    let element = updates.element();
    match combiner {
        None => {
            add("_clear", positions, &|update| update.last_turn().store(update.kernel.code.int(0), None))?;
            add("_claim", positions, &|update| {
                // Atomics on one place take turns, so only the last of a run of updates makes a claim.
                let claim = || update.last_turn().atomic_max(update.turn());
                update.kernel.code.when(!update.is_replaced_by_next(wrap), claim);
            })?;
            add("_apply", shape.len(), &|update| {
                let is_last = update.last_turn().load(Num::I64, 1, None).eq(update.turn());
                update.kernel.code.when(is_last, || update.target().store(update.value(), None));
            })?;
        }
        Some(combiner) if element.bytes() == 8 => {
            add("_apply", shape.len(), &|update| combine_at(update.target(), combiner, element, update.value()))?;
        }
        // Totals have 64 bits, which keeps long sums accurate and leaves their order next to no effect.
        Some(combiner) => {
            let wide = if element.is_float() { Element::F64 } else { Element::I64 };
            add("_widen", shape.len(), &|update| {
                update.total().store(math::cast(update.target().load(Num::of(element), 1, None), element, wide), None);
            })?;
            add("_apply", shape.len(), &|update| {
                combine_at(update.total(), combiner, wide, math::cast(update.value(), element, wide));
            })?;
            add("_narrow", shape.len(), &|update| {
                update.target().store(math::cast(update.total().load(Num::of(wide), 1, None), wide, element), None);
            })?;
        }
    }
    Ok(launches)
}

/// Atomically combines a 64-bit number with the one at an address.
fn combine_at<'c>(address: Reg<'c>, combiner: Combiner, element: Element, value: Reg<'c>) {
    if combiner == Combiner::Add {
        return address.atomic_add(value);
    }
    let code = address.code;
    let combined = |old: Reg<'c>| math::combine(combiner, element, old.bitcast(value.num), value).bitcast(Num::I64);
    // The first exchange guesses the identity, and so reads what is there.
    let guess = math::constant(code, &combiner.identity(element)).bitcast(Num::I64);
    let exchange = |old: &[Reg<'c>]| {
        let (found, is_done) = address.compare_and_swap(old[0], combined(old[0]));
        (!is_done & combined(found).ne(found), vec![found])
    };
    code.repeat_while(&[guess], exchange, <[_]>::to_vec);
}

impl Scatter {
    /// Runs `body` on an update whose indices are in range.
    fn look_up<'c>(self, kernel: &Kernel<'c>, position: &[Index], body: &dyn Fn(&Update<'_, 'c>)) {
        let (op, given) = (kernel.op(), Given::new());
        let within_indices = &position[..ScatterOperands::of(op.operands()).indices[0].rank()];
        let (chosen, is_valid) =
            kernel.elements(Lanes::ONE, &given).look_up(op, &op.result().shape(), within_indices, self.wrap);
        kernel
            .code
            .when(is_valid.unwrap_or_else(|| kernel.code.flag(true)), || body(&Update { kernel, position, chosen }));
    }

    /// A thread for each position along the first `axes` axes of the updates.
    fn each_update<'c>(self, kernel: &Kernel<'c>, axes: usize, body: &dyn Fn(&Update<'_, 'c>)) -> Schedule {
        let shape = ScatterOperands::of(kernel.op().operands()).updates.shape();
        let count = kernel.product(&shape[..axes]);
        kernel.each_item(kernel.product(&shape), &count, 1, |number| {
            self.look_up(kernel, &kernel.indexing().unflatten(&kernel.bind(number, &count), &shape[..axes]), body);
        })
    }

    /// Each thread goes along the `ordered` axes of the updates, at its own position along the others.
    fn in_order(self, kernel: &Kernel<'_>, ordered: &[usize]) -> Schedule {
        let updates = ScatterOperands::of(kernel.op().operands()).updates;
        let (shape, element) = (updates.shape(), updates.element());
        let sizes = |are_ordered| -> Vec<_> {
            (0..shape.len())
                .filter(|axis| ordered.contains(axis) == are_ordered)
                .map(|axis| shape[axis].clone())
                .collect()
        };
        kernel.each_item(kernel.product(&shape), &kernel.product(&sizes(false)), 1, |number| {
            let own = kernel.bind_all(&kernel.digits(number, &sizes(false)), &sizes(false));
            kernel.each_position(&sizes(true), &|turn| {
                let mut position = own.clone();
                ordered.iter().zip(turn).for_each(|(&axis, index)| position.insert(axis, index.clone()));
                self.look_up(kernel, &position, &|update| {
                    let (target, value) = (update.target(), update.value());
                    let combined = |combiner| math::combine(combiner, element, target.load(value.num, 1, None), value);
                    target.store(self.combiner.map_or(value, combined), None);
                });
            });
        })
    }
}

impl<'c> Update<'_, 'c> {
    fn operands(&self) -> ScatterOperands<dynopt_dialects::ir::Value<'c>> {
        ScatterOperands::of(self.kernel.op().operands())
    }

    fn number(&self, position: &[Index], shape: &[Expr]) -> Reg<'c> {
        self.kernel.first_lane(&self.kernel.indexing().flatten(position, shape))
    }

    fn value(&self) -> Reg<'c> {
        self.kernel.element(self.operands().updates, self.position, Lanes::ONE, &Given::new())
    }

    /// Its number among the positions of the indices.
    fn turn(&self) -> Reg<'c> {
        self.number(self.position, &self.operands().indices[0].shape()).resize(Num::I64, true)
    }

    fn is_replaced_by_next(&self, wrap: bool) -> Reg<'c> {
        let (kernel, given, ScatterOperands { base, indices, .. }) = (self.kernel, Given::new(), self.operands());
        let (shape, places) = (indices[0].shape(), &base.shape()[..self.chosen.len()]);
        let (turn, count) = (self.number(self.position, &shape), kernel.product(&shape));
        let next = (turn + 1).min(kernel.size(&count) - 1);
        let position = kernel.indexing().unflatten(&kernel.bind(next, &count), &shape);
        let (chosen, is_valid) =
            kernel.elements(Lanes::ONE, &given).look_up(kernel.op(), &base.shape(), &position, wrap);
        let is_same = next.ne(turn) & self.number(&chosen, places).eq(self.number(&self.chosen, places));
        is_valid.map_or(is_same, |is_valid| is_valid & is_same)
    }

    fn place(&self) -> Reg<'c> {
        let ScatterOperands { base, indices, .. } = self.operands();
        self.number(&[&self.chosen, &self.position[indices[0].rank()..]].concat(), &base.shape())
    }

    fn target(&self) -> Reg<'c> {
        self.kernel.roots[0].buffer.offset(Num::of(self.operands().base.element()), self.place())
    }

    /// One of an array of words in scratch, of which only those that updates reach are ever touched.
    fn word(&self, shape: &[Expr], number: Reg<'c>) -> Reg<'c> {
        let bytes = self.kernel.product(shape) * Num::I64.bytes();
        self.kernel.argument(Argument::Scratch(bytes)).offset(Num::I64, number)
    }

    fn total(&self) -> Reg<'c> {
        self.word(&self.operands().base.shape(), self.place())
    }

    /// Where the latest turn that goes to the same place is kept.
    fn last_turn(&self) -> Reg<'c> {
        let places = &self.operands().base.shape()[..self.chosen.len()];
        self.word(places, self.number(&self.chosen, places))
    }
}
