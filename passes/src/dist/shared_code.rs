//! Finds the ranks that can run one copy of the code.
//!
//! Such ranks' functions differ only in numbers that tell which piece is theirs: the `k` of a size `(n + k)//8`, and
//! where a slice starts. Each such number becomes a dim, to which the rank's manifest gives one value. Whom a transfer
//! is with, and what the weights hold, is not in the code at all.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{DimDeclaration, Element, Function, Kind, Opcode, Result, TensorType};
use dynopt_shapes::{BinaryOp, Constraint, Expr, Node};
use melior::ir::operation::OperationLike;
use melior::ir::{Attribute, AttributeLike};
use num_integer::Integer;

use crate::Device;
use crate::dims::{own_values, set_kind, set_type, used_dims};
use crate::memory::{Placement, is_writer};

/// Ranks whose planned functions differ only in some numbers.
pub struct Lookalikes {
    /// In ascending order.
    pub ranks: Vec<usize>,
    /// For each of them and each entry, all the numbers that may differ, in the order in which [`OpSizes`] meets them.
    numbers: Vec<Vec<Vec<i64>>>,
    device: Device,
}

/// A dim that has one value on each rank.
pub struct RankConstant {
    pub name: String,
    /// In the order of [`Lookalikes::ranks`].
    pub values: Vec<i64>,
}

/// All of a function that its code depends on, but for those numbers. MLIR keeps one copy of each name, attribute and
/// location, so their addresses stand for them.
#[derive(Default, PartialEq, Eq, Hash)]
struct Outline {
    words: Vec<usize>,
    types: Vec<(Element, Vec<Expr>)>,
    sizes: Vec<Expr>,
    texts: Vec<String>,
}

/// The parts of an op that hold sizes.
struct OpSizes {
    types: Vec<TensorType>,
    kind: Option<Kind>,
    /// What a transfer says of how it cuts its tensor.
    cut: Vec<Expr>,
    placements: Vec<Option<Placement>>,
}

/// Gives what is to stand for a number, or `None` to keep it.
type Replace<'a> = &'a mut dyn FnMut(i64) -> Option<Expr>;

/// `functions` has each rank's, one for each entry. `weight_offset` says where a value lies among a rank's weights.
pub fn lookalikes<'c>(
    functions: &[Vec<Function<'c>>],
    device: Device,
    weight_offset: &dyn Fn(usize, Value<'c>) -> Option<u64>,
) -> Vec<Lookalikes> {
    let (mut sets, mut known) = (Vec::new(), HashMap::new());
    for (rank, entries) in functions.iter().enumerate() {
        let mut numbers = vec![Vec::new(); entries.len()];
        let outline =
            |(&function, numbers)| Outline::of(function, device, &|value| weight_offset(rank, value), numbers);
        let outlines: Vec<_> = entries.iter().zip(&mut numbers).map(outline).collect();
        let set = *known.entry(outlines).or_insert_with(|| {
            sets.push(Lookalikes { ranks: Vec::new(), numbers: Vec::new(), device });
            sets.len() - 1
        });
        sets[set].ranks.push(rank);
        sets[set].numbers.push(numbers);
    }
    sets
}

impl Lookalikes {
    /// Rewrites the first rank's function for an entry as the one for all. It is then fit only to be lowered.
    pub fn generalize(&self, entry: usize, function: Function<'_>) -> Result<Vec<RankConstant>> {
        if self.numbers.iter().all(|numbers| numbers[entry] == self.numbers[0][entry]) {
            return Ok(Vec::new());
        }
        let (taken, mut constants, mut positions) = (used_dims(function), Vec::<RankConstant>::new(), 0..);
        let mut replace = |_| {
            let position = positions.next()?;
            let numbers = || self.numbers.iter().map(|numbers| numbers[entry][position]);
            let least = numbers().min().filter(|&least| numbers().any(|number| number != least))?;
            let step = numbers().fold(0, |step, number| step.gcd(&(number - least)));
            let values: Vec<_> = numbers().map(|number| (number - least) / step).collect();
            let known = constants.iter().position(|constant| constant.values == values).unwrap_or_else(|| {
                let mut name = format!("rank_constant_{}", constants.len());
                while taken.contains(&name) {
                    name.push('_');
                }
                constants.push(RankConstant { name, values });
                constants.len() - 1
            });
            Some(Expr::dim(&constants[known].name) * step + least)
        };
        for op in function.op().descendants() {
            OpSizes::of(op).replaced(self.device, &mut replace).write(op)?;
        }
        for RankConstant { name, values } in &constants {
            let constraint = Constraint { max: values.iter().copied().max(), ..Constraint::default() };
            function.set_dim(name, &DimDeclaration { constraint, example: None });
            // Only an input makes a dim known from the start. No code reads this one.
            function.add_input(name, &TensorType::new(Element::U8, vec![Expr::dim(name)]), function.op().location());
        }
        Ok(constants)
    }
}

impl Outline {
    fn of<'c>(
        function: Function<'c>,
        device: Device,
        weight_offset: &dyn Fn(Value<'c>) -> Option<u64>,
        numbers: &mut Vec<i64>,
    ) -> Self {
        let (mut outline, blank) = (Self::default(), Expr::dim("$number"));
        let mut note = |number| {
            numbers.push(number);
            Some(blank.clone())
        };
        let declared = (function.dims().ok(), function.assumptions().ok(), function.updates());
        outline.texts.push(format!("{declared:?}"));
        let mut values = HashMap::new();
        for (number, input) in function.inputs().into_iter().enumerate() {
            values.insert(input, number);
            outline.types.push((input.element(), input.shape()));
            outline.texts.push(function.input_name(number));
            outline.words.push(function.is_state(number).into());
        }
        let ops = function.op().descendants();
        values.extend(ops.iter().copied().flat_map(own_values).zip(function.inputs().len()..));
        for op in ops {
            let operands = op.operands();
            outline.words.extend([op.name().as_ptr().addr(), op.location().to_raw().ptr.addr(), operands.len()]);
            outline.words.extend(operands.iter().map(|operand| values[operand]));
            outline.words.extend(op.blocks().iter().flat_map(|block| [block.argument_count(), block.ops().len()]));
            let offsets =
                op.results().into_iter().map(|result| weight_offset(result).map_or(usize::MAX, |at| at as usize));
            outline.words.extend(offsets);
            outline.add_sizes(op, OpSizes::of(op).replaced(device, &mut note));
        }
        outline
    }

    fn add_sizes(&mut self, op: Op<'_>, OpSizes { types, kind, cut, placements }: OpSizes) {
        self.words.extend([types.len(), cut.len()]);
        self.types.extend(types.into_iter().map(|ty| (ty.element, ty.shape)));
        self.sizes.extend(cut);
        for placement in placements {
            match placement {
                Some(Placement::Arena { arena, offset, reserve }) => {
                    self.words.extend([0, arena as usize, reserve.is_some().into()]);
                    self.sizes.extend([offset].into_iter().chain(reserve));
                }
                Some(Placement::Result(number)) => self.words.extend([1, number]),
                Some(Placement::Operand(number)) => self.words.extend([2, number]),
                None => self.words.push(3),
            }
        }
        if op.is_transfer() {
            return self
                .words
                .extend(op.transfer().iter().flat_map(|it| [it.is_async, it.sync.is_some()]).map(usize::from));
        }
        if op.is(Opcode::Weight) {
            return;
        }
        let (blanked, written) = (kind.map(|kind| kind.attributes(op.context())).unwrap_or_default(), op.to_melior());
        let address = |attribute: Attribute<'_>| attribute.to_raw().ptr.addr();
        for (name, attribute) in written.attributes() {
            let name = name.as_string_ref();
            let name = name.as_str().unwrap_or_default();
            if !(Placement::is_in_attribute(name) && is_writer(op)) {
                let blanked = blanked.iter().find(|(own, _)| *own == name).map(|&(_, blanked)| blanked);
                self.words.extend([name.as_ptr().addr(), address(blanked.unwrap_or(attribute))]);
            }
        }
    }
}

impl OpSizes {
    fn of(op: Op<'_>) -> Self {
        let cut = op.transfer().and_then(|transfer| transfer.cut);
        Self {
            types: own_values(op).into_iter().map(Value::ty).collect(),
            kind: op.kind().filter(|kind| !kind.sizes().is_empty()),
            cut: cut.into_iter().flat_map(|cut| cut.blocks.into_iter().chain([cut.block])).collect(),
            placements: op
                .results()
                .into_iter()
                .map(|result| is_writer(op).then(|| Placement::of(result).ok()).flatten())
                .collect(),
        }
    }

    fn replaced(mut self, device: Device, replace: Replace) -> Self {
        let mut sizes: Vec<_> = self.types.iter_mut().flat_map(|ty| &mut ty.shape).chain(&mut self.cut).collect();
        for placement in &mut self.placements {
            if let Some(Placement::Arena { offset, reserve, .. }) = placement {
                sizes.extend([offset].into_iter().chain(reserve));
            }
        }
        sizes.into_iter().for_each(|size| *size = with_numbers(size, false, replace));
        self.kind = self.kind.map(|kind| match kind {
            // A GPU's kernels may have been chosen for how the start is aligned.
            Kind::Slice { axis, start, size, step } if !device.is_gpu() => {
                let (start, size) = (with_numbers(&start, true, replace), with_numbers(&size, false, replace));
                Kind::Slice { axis, start, size, step }
            }
            kind => kind.map_sizes(&mut |size| with_numbers(size, false, replace)),
        });
        self
    }

    fn write(self, op: Op<'_>) -> Result<()> {
        own_values(op).into_iter().zip(&self.types).try_for_each(|(value, ty)| set_type(value, ty))?;
        for (result, placement) in op.results().into_iter().zip(self.placements) {
            placement.inspect(|placement| placement.store(result));
        }
        if let Some(mut transfer) = op.transfer() {
            let sizes = transfer.cut.iter_mut().flat_map(|cut| cut.blocks.iter_mut().chain([&mut cut.block]));
            sizes.zip(self.cut).for_each(|(size, new)| *size = new);
            transfer.store(op);
        }
        self.kind.iter().try_for_each(|kind| set_kind(op, kind))
    }
}

/// Replaces what is added before each division by a number, and with `is_start` each other number but a divisor too.
fn with_numbers(size: &Expr, is_start: bool, replace: Replace) -> Expr {
    match size.node() {
        Node::Int(number) if is_start => replace(*number).unwrap_or_else(|| size.clone()),
        Node::Int(_) | Node::Dim(_) => size.clone(),
        Node::Binary(BinaryOp::FloorDiv, sum, divisor) if divisor.as_int().is_some() => {
            let (rest, added) = match sum.node() {
                Node::Binary(BinaryOp::Add, rest, added) if let Some(added) = added.as_int() => (rest, added),
                _ => (sum, 0),
            };
            let rest = with_numbers(rest, false, replace);
            let added = replace(added).or_else(|| (added != 0).then(|| Expr::int(added)));
            let sum = added.into_iter().fold(rest, |rest, added| Expr::binary(BinaryOp::Add, rest, added));
            Expr::binary(BinaryOp::FloorDiv, sum, divisor.clone())
        }
        Node::Binary(op, left, right) => {
            let is_divisor = matches!(op, BinaryOp::FloorDiv | BinaryOp::Mod);
            let left = with_numbers(left, is_start, replace);
            Expr::binary(*op, left, with_numbers(right, is_start && !is_divisor, replace))
        }
    }
}
