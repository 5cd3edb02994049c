//! Partitions a program whose ranks each bring a batch of their own shape.
//!
//! Every rank runs every op, with its own dims. Where a sum over the batch comes to have a static shape, the ranks add
//! theirs up, and so they do a count of the batch's elements. So a mean is that of all the ranks' samples together.

use std::collections::{BTreeSet, HashMap, HashSet};

use dynopt_dialects::dist::{Primitive, Transfer};
use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Builder, Combiner, Diagnostic, Element, Function, Kind, MapFn, Opcode, Result};
use dynopt_shapes::Expr;

use super::interface::{set_rank, twin};
use super::splitter::copy_with;
use crate::dist::source::reads;

/// Each rank draws random numbers from a run of counters of its own, this long.
const COUNTERS: i64 = 1 << 48;

/// How a value differs between the ranks, from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Sharing {
    Same,
    /// It depends on the rank's dims, but not on its data.
    Sized,
    Own,
    /// A sum over the rank's own batch, which cannot be added to the others' while its shape is dynamic.
    Term,
}

/// What the ranks do besides running an op.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    Nothing,
    Add,
    /// Adds up a count of elements, but for the part of it that does not grow with the batch.
    AddCount {
        fixed: i64,
    },
}

struct Survey<'c> {
    /// The dims of the inputs' first axes, and those of rows that the program picks from the batch.
    batch: BTreeSet<String>,
    /// The values from which a rank computes a size of its own. They are never added to those of other ranks.
    sizing: HashSet<Value<'c>>,
    sharing: HashMap<Value<'c>, Sharing>,
}

pub(super) fn write_local(main: Function<'_>, ranks: usize) -> Result<Vec<Function<'_>>> {
    let mut survey = Survey::of_inputs(main)?;
    let mut ops = main.body().ops();
    ops.pop();
    let actions = ops.iter().map(|&op| survey.visit(op).map_err(|error| error.at(op.location())));
    let actions = actions.collect::<Result<Vec<_>>>()?;
    let (results, trained) = (main.results(), trained_state(main.module()));
    for (result, input) in main.updates() {
        let name = main.input_name(input);
        if trained.contains(&name) && survey.sharing(results[result]) != Sharing::Same {
            return Err(
                refusal(&format!("the update of {name} is no sum over the batch")).at(results[result].location())
            );
        }
    }
    let ops: Vec<_> = ops.into_iter().zip(actions).collect();
    (0..ranks).map(|rank| write_rank(main, &ops, rank, (0..ranks).collect())).collect()
}

/// The names of the state that any entry trains. Every entry must leave it the same on all ranks.
fn trained_state(module: Op<'_>) -> HashSet<String> {
    let inputs =
        Function::all(module).into_iter().flat_map(|entry| (0..entry.inputs().len()).map(move |at| (entry, at)));
    inputs.filter(|&(entry, input)| entry.is_trained(input)).map(|(entry, input)| entry.input_name(input)).collect()
}

fn refusal(why: &str) -> Diagnostic {
    Diagnostic::error(format!("the ranks cannot each bring a batch of their own: {why}"))
        .with_note("leave out Options::inputs(\"local\"), and give rank 0 the whole batch")
}

fn is_static(value: Value<'_>) -> bool {
    value.ty().static_shape().is_some()
}

fn sizing_values(main: Function<'_>) -> HashSet<Value<'_>> {
    let mut sizing = HashSet::new();
    for op in main.body().ops().into_iter().rev() {
        if op.is(Opcode::Item) || op.results().iter().any(|result| sizing.contains(result)) {
            sizing.extend(reads(op).into_iter().filter(|&value| is_static(value)));
        }
    }
    sizing
}

fn write_rank<'c>(
    main: Function<'c>,
    ops: &[(Op<'c>, Action)],
    rank: usize,
    group: Vec<usize>,
) -> Result<Function<'c>> {
    let function = twin(main);
    set_rank(function, main.entry_name(), rank);
    function.op().set(Function::LOCAL, &());
    let mut builder = Builder::new(function)?;
    let mut own: HashMap<_, _> = main.inputs().into_iter().zip(function.inputs()).collect();
    let from_first = Transfer::new(Primitive::Broadcast, vec![0], group.clone());
    for (number, input) in main.inputs().into_iter().enumerate() {
        if is_static(input) && input.is_used() && !main.is_state(number) {
            let given = (rank == 0).then(|| own[&input]);
            own.insert(input, from_first.create(&builder, given, Some(&input.ty())).result());
        }
    }
    let all_reduce = Transfer::new(Primitive::AllReduce, group.clone(), group);
    for &(op, action) in ops {
        builder.location = op.location();
        let (read, kind) = (reads(op), Kind::of(op)?);
        let mut parts: Vec<_> = read.iter().map(|value| own[value]).collect();
        match kind {
            // A base or a fill must be counted once.
            Kind::Scatter { .. } | Kind::Pad { .. } if action == Action::Add && rank > 0 => {
                parts[1] = builder.full(parts[1].element(), &parts[1].shape(), 0.0)?;
            }
            Kind::Map(MapFn::Random) if !is_static(op.result()) => {
                parts[1] = plus(&mut builder, parts[1], rank as i64 * COUNTERS)?;
            }
            _ => {}
        }
        let sum =
            |builder: &Builder<'c>, term: Value<'c>| all_reduce.create(builder, Some(term), Some(&term.ty())).result();
        if let Action::AddCount { fixed } = action {
            let term = plus(&mut builder, parts[0], if rank == 0 { 0 } else { -fixed })?;
            parts[0] = sum(&builder, term);
        }
        let mut results = copy_with(&mut builder, op, &read, &parts)?.results();
        if action == Action::Add {
            results[0] = sum(&builder, results[0]);
        }
        own.extend(op.results().into_iter().zip(results));
    }
    function.finish(&main.results().iter().map(|result| own[result]).collect::<Vec<_>>());
    Ok(function)
}

fn plus<'c>(builder: &mut Builder<'c>, integers: Value<'c>, amount: i64) -> Result<Value<'c>> {
    if amount == 0 {
        return Ok(integers);
    }
    let amount = builder.constant(Array::from_i64(Element::I64, amount))?;
    let amount = builder.broadcast(amount, &integers.shape())?;
    builder.map(MapFn::Add, &[integers, amount])
}

impl<'c> Survey<'c> {
    fn of_inputs(main: Function<'c>) -> Result<Self> {
        let mut survey = Self { batch: BTreeSet::new(), sizing: sizing_values(main), sharing: HashMap::new() };
        for (number, input) in main.inputs().into_iter().enumerate() {
            let is_own = if main.is_state(number) { !main.is_trained(number) } else { !is_static(input) };
            survey.sharing.insert(input, if is_own { Sharing::Own } else { Sharing::Same });
            survey
                .batch
                .extend(input.shape().first().filter(|_| !main.is_state(number)).into_iter().flat_map(Expr::dims));
        }
        if survey.batch.is_empty() { Err(refusal("no input has a dynamic first axis")) } else { Ok(survey) }
    }

    fn sharing(&self, value: Value<'c>) -> Sharing {
        self.sharing[&value]
    }

    fn has_batch(&self, sizes: &[Expr]) -> bool {
        sizes.iter().any(|size| !size.dims().is_disjoint(&self.batch))
    }

    /// Whether it is a sum over the rank's batch that has been kept from the others, since it gives a size.
    fn is_own_count(&self, value: Value<'c>) -> bool {
        let is_sum = |(kind, operands): (Kind, Vec<Value<'c>>)| {
            matches!(kind, Kind::Reduce { combiner: Combiner::Add, .. }) && self.has_batch(&operands[0].shape())
        };
        self.sizing.contains(&value) && value.element() == Element::I64 && value.definition().is_some_and(is_sum)
    }

    fn visit(&mut self, op: Op<'c>) -> Result<Action> {
        let kind = Kind::of(op)?;
        let (sharing, action) = self.judge(op, &kind)?;
        if let Kind::Item { dim, max } = kind
            && (self.has_batch(max.as_slice()) || self.is_own_count(op.input()))
        {
            self.batch.insert(dim);
        }
        for result in op.results() {
            self.sharing.insert(result, if is_static(result) { sharing } else { sharing.max(Sharing::Sized) });
        }
        Ok(action)
    }

    fn judge(&self, op: Op<'c>, kind: &Kind) -> Result<(Sharing, Action)> {
        let read = reads(op);
        let has_dims = kind.sizes().iter().any(|size| size.as_int().is_none()) || !op.blocks().is_empty();
        let least = if has_dims { Sharing::Sized } else { Sharing::Same };
        let sharing = read.iter().map(|&value| self.sharing(value)).fold(least, Sharing::max);
        if sharing == Sharing::Term && !self.is_linear(kind, &read) {
            return Err(refusal(&format!(
                "{} needs a sum over the batch whose shape may differ between them",
                op.name()
            )));
        }
        if sharing != Sharing::Term && op.results().iter().any(|result| self.sizing.contains(result)) {
            return Ok((sharing, Action::Nothing));
        }
        if matches!(kind, Kind::Cast(element) if element.is_float()) && self.is_own_count(read[0]) {
            return Ok((Sharing::Same, Action::AddCount { fixed: 0 }));
        }
        if let (Kind::Cast(element), [size]) = (kind, &read[..])
            && let Some((Kind::Size(count), _)) = size.definition()
            && element.is_float()
            && self.has_batch(std::slice::from_ref(&count))
        {
            let fixed = count.eval(&|dim| Some(i64::from(!self.batch.contains(dim)))).unwrap_or(0);
            return Ok((Sharing::Same, Action::AddCount { fixed }));
        }
        let adds = kind.is_product()
            || matches!(
                kind,
                Kind::Reduce { combiner: Combiner::Add, .. } | Kind::Scatter { combiner: Some(Combiner::Add), .. }
            );
        let sums_batch =
            adds && read.iter().any(|value| self.has_batch(&value.shape())) && !self.has_batch(&op.result().shape());
        Ok(match sharing == Sharing::Term || sums_batch {
            true if is_static(op.result()) => (Sharing::Same, Action::Add),
            true => (Sharing::Term, Action::Nothing),
            false => (sharing, Action::Nothing),
        })
    }

    /// Whether the op gives a term of its result from terms of its operands.
    fn is_linear(&self, kind: &Kind, read: &[Value<'c>]) -> bool {
        let is_term = |value: &Value<'c>| self.sharing(*value) == Sharing::Term;
        let terms = read.iter().filter(|value| is_term(value)).count();
        let is_zero = |value: &Value<'c>| {
            let behind = |value: &Value<'c>| value.producer().filter(|op| op.is_view()).map(Op::input);
            let source = std::iter::successors(Some(*value), behind).last().and_then(Value::definition);
            matches!(source, Some((Kind::Constant { value, .. }, _)) if value.bytes().iter().all(|&byte| byte == 0))
        };
        let are_terms = |values: &[Value<'c>]| values.iter().all(|value| is_term(value) || is_zero(value));
        let is_linear = match kind {
            Kind::Map(MapFn::Add | MapFn::Sub | MapFn::Neg) | Kind::Concat { .. } | Kind::Pad { .. } => are_terms(read),
            Kind::Map(MapFn::Select) => are_terms(&read[1..]),
            Kind::Scatter { combiner: None | Some(Combiner::Add), .. } => are_terms(&read[..2]),
            Kind::Map(MapFn::Div) | Kind::Gather { .. } => terms == 1 && is_term(&read[0]),
            Kind::Map(MapFn::Mul) | Kind::Reduce { combiner: Combiner::Add, .. } => terms == 1,
            Kind::Cast(element) => element.is_float(),
            _ => (kind.is_view() || kind.is_product()) && terms == 1,
        };
        is_linear && read.iter().all(|&value| self.sharing(value) != Sharing::Own)
    }
}
