//! Attention. One kernel suits many queries, and a pair of others a few, as in a step of generation. Where a program
//! may have either, the sizes of the call choose.

mod few_queries;
mod many_queries;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Attention, Result};
use dynopt_passes::index::{Index, is_dense, widening_chain};
use dynopt_shapes::{Expr, Facts};

use super::Kernels;
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, Launch, is_known_above, last_two, unsuitable};

/// Up to this many queries, the kernel that has one in each lane is mostly idle.
const FEW_QUERIES: i64 = 6;

pub(super) fn emit(kernels: &Kernels<'_, '_>, options: Attention) -> Result<Vec<Launch>> {
    let op = kernels.job.anchor.expect("it is the attention");
    let operands = op.attention_operands().expect("it is the attention");
    if [operands.key, operands.value].iter().any(|&rows| !StoredRows::of(rows).is_dense(kernels.facts)) {
        return Err(unsuitable(op));
    }
    let ([queries, _], [keys, _]) = (last_two(operands.query), last_two(operands.key));
    // With as few keys as queries there is nothing to gain, and more kernels take longer to compile.
    let are_many = match op.takes_offsets() || kernels.facts.holds_quickly(&keys.at_most(&queries)) {
        true => Expr::int(1),
        false => is_known_above(kernels.facts, &queries, FEW_QUERIES),
    };
    let mut launches = Vec::new();
    if are_many.as_int() != Some(0) {
        launches.push(kernels.add("", |kernel| many_queries::emit(kernel, options))?.only_where(&are_many));
    }
    if are_many.as_int() != Some(1) {
        let parts = kernels.add("_parts", |kernel| Ok(few_queries::attend_to_chunks(kernel, options)))?;
        let join = kernels.add("_join", |kernel| few_queries::join_chunks(kernel, options))?;
        launches.extend([parts, join].map(|launch| launch.only_where(&(Expr::int(1) - &are_many))));
    }
    Ok(launches)
}

/// What is taken from each score. While a query has seen no key, that must not be -inf.
fn shift(peak: Reg<'_>) -> Reg<'_> {
    peak.unless(peak.eq(f64::NEG_INFINITY), 0.0)
}

/// The keys or the values, as they lie in memory.
struct StoredRows<'c> {
    value: Value<'c>,
    chain: Vec<Value<'c>>,
}

impl<'c> StoredRows<'c> {
    fn of(value: Value<'c>) -> Self {
        Self { value, chain: widening_chain(value) }
    }

    fn stored(&self) -> Value<'c> {
        self.chain[self.chain.len() - 1]
    }

    fn is_widened(&self) -> bool {
        self.stored().element() != self.value.element()
    }

    /// Whether each row is a run of adjacent elements in one of the kernel's operands.
    fn is_dense(&self, facts: &Facts) -> bool {
        self.stored().producer().is_none() && is_dense(&self.chain, self.value.rank() - 1, facts)
    }

    fn address(&self, kernel: &Kernel<'c>, batch: &[Index], row: &Index) -> Index {
        kernel.indexing().address(&self.chain, &[batch, &[row.clone(), Index::constant(0)]].concat())
    }

    fn start(&self, kernel: &Kernel<'c>, batch: &[Index], row: Reg<'c>) -> Reg<'c> {
        let address = self.address(kernel, batch, &kernel.bind(row, &last_two(self.value)[0]));
        kernel.operands[&self.stored()].offset(Num::of(self.stored().element()), kernel.first_lane(&address))
    }

    fn read(&self, kernel: &Kernel<'c>, batch: &[Index], row: Reg<'c>, column: &Index, lanes: Lanes<'c>) -> Reg<'c> {
        let position = [batch, &[kernel.bind(row, &last_two(self.value)[0]), column.clone()]].concat();
        kernel.element(self.value, &position, lanes, &Given::new()).splat(lanes.count)
    }
}
