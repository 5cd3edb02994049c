//! A program made of some of another's ops. A value that they read and do not compute becomes an input, and one that
//! only the other ops read becomes a result.

use std::collections::{BTreeSet, HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Element, Function, Opcode, Result, TensorType, walk};
use dynopt_passes::mentioned_dims;
use dynopt_shapes::{Expr, unsolvable_dims};

pub(super) struct Original<'c> {
    pub function: Function<'c>,
    /// The ops to choose from. Weights, constants and terminators come with the ops that need them.
    pub ops: Vec<Op<'c>>,
    defined_dims: HashMap<Op<'c>, Vec<String>>,
}

/// An input that the caller of an excerpt gives.
pub(super) struct Input<'c> {
    pub name: String,
    pub value: Value<'c>,
    /// The value of the original that it stands for. With none, it is only there to give a dim its size.
    pub original: Option<Value<'c>>,
}

fn is_literal(op: Op<'_>) -> bool {
    op.is(Opcode::Weight) || op.is(Opcode::Constant)
}

fn is_terminator(op: Op<'_>) -> bool {
    op.block().and_then(|block| block.terminator()) == Some(op)
}

/// The values that an op defines, for its users and in its regions.
fn values_of(op: Op<'_>) -> Vec<Value<'_>> {
    op.blocks().into_iter().flat_map(|block| block.arguments()).chain(op.results()).collect()
}

fn sizes_of(value: Value<'_>) -> Vec<Expr> {
    TensorType::as_written(value.mlir_type()).into_iter().flat_map(|(_, sizes)| sizes).flatten().collect()
}

impl<'c> Original<'c> {
    pub fn new(function: Function<'c>) -> Result<Self> {
        let mut defined_dims = HashMap::new();
        walk(function, &mut |op, scope| {
            defined_dims.insert(op, scope.dims_defined_by(op));
            Ok(())
        })?;
        let ops = function.op().descendants().into_iter().filter(|&op| !is_literal(op) && !is_terminator(op));
        Ok(Self { function, ops: ops.collect(), defined_dims })
    }

    /// Adds the excerpt to an empty module. It may be invalid.
    pub fn excerpt(&self, chosen: &[Op<'c>], module: Op<'c>) -> Result<Vec<Input<'c>>> {
        let source = self.function.op();
        let copy = module.blocks()[0].insert_copy(None, source);
        let pairs: Vec<_> = source.descendants().into_iter().zip(copy.descendants()).collect();
        let all_values = |op: Op<'c>| std::iter::once(op).chain(op.descendants()).flat_map(values_of);
        let originals: HashMap<_, _> = all_values(copy).zip(all_values(source)).collect();

        let function = Function::create(module, "main", source.location());
        function.finish(&[]);
        let (end, scrap) = (function.body().ops()[0], copy.blocks()[0].terminator().expect("it is verified"));
        let chosen: HashSet<_> = chosen.iter().copied().collect();
        let is_kept = |op: Op<'c>| is_terminator(op) || is_literal(op) || chosen.contains(&op);
        copy.blocks()[0].ops().into_iter().filter(|&op| op != scrap).for_each(|op| op.move_before(end));
        for &(original, op) in &pairs {
            // A group cannot read the function's inputs, so it is whole or it is undone.
            let is_broken = original.is(Opcode::Group) && !original.descendants().into_iter().all(is_kept);
            if is_broken || !is_kept(original) {
                spill_regions(op);
                op.move_before(scrap);
            }
        }
        let mut inputs = self.add_inputs(function, &originals);
        copy.erase();
        let unused = |op: &Op<'c>| is_literal(*op) && !op.result().is_used();
        function.op().descendants().into_iter().filter(unused).for_each(Op::erase);
        self.add_results(function, end, &originals);
        let defined = chosen.iter().filter_map(|op| self.defined_dims.get(op)).flatten().cloned().collect();
        inputs.extend(self.declare_dims(function, &defined)?);
        function.update_signature();
        Ok(inputs)
    }

    fn add_inputs(&self, function: Function<'c>, originals: &HashMap<Value<'c>, Value<'c>>) -> Vec<Input<'c>> {
        let ops = function.op().descendants();
        let own: HashSet<_> = ops.iter().copied().flat_map(values_of).collect();
        let (mut inputs, mut added) = (Vec::new(), HashMap::new());
        for op in ops {
            let mut operands = op.operands();
            for operand in operands.iter_mut().filter(|operand| !own.contains(operand)) {
                let original = originals[operand];
                *operand = *added.entry(original).or_insert_with(|| {
                    let value = function.body().add_argument(original.mlir_type(), original.location());
                    let index = function.inputs().len() - 1;
                    let former = self.function.inputs().iter().position(|&input| input == original);
                    let name = former.map_or_else(
                        || self.free_name(format!("cut{index}")),
                        |former| self.function.input_name(former),
                    );
                    function.set_input_attribute(index, Function::NAME, &name);
                    match former.and_then(|former| self.function.input_attribute::<String>(former, Function::STATE)) {
                        Some(key) => function.set_input_attribute(index, Function::STATE, &key),
                        None => inputs.push(Input { name, value, original: Some(original) }),
                    }
                    value
                });
            }
            op.set_operands(&operands);
        }
        inputs
    }

    fn add_results(&self, function: Function<'c>, end: Op<'c>, originals: &HashMap<Value<'c>, Value<'c>>) {
        let returned = self.function.results();
        let is_result = |value: &Value<'c>| {
            let original = originals[value];
            returned.contains(&original) || (original.is_used() && !value.is_used())
        };
        let results: Vec<_> = function.body().ops().into_iter().flat_map(Op::results).filter(is_result).collect();
        end.set_operands(&results);
        let updated_input = |result: &Value<'c>| {
            let former = returned.iter().position(|&value| value == originals[result])?;
            let name =
                self.function.input_name(self.function.result_attribute::<i64>(former, Function::UPDATES)? as usize);
            // State that grows has become an ordinary input.
            let input = (0..function.inputs().len()).find(|&index| function.input_name(index) == name)?;
            (function.inputs()[input].mlir_type() == result.mlir_type()).then_some(input)
        };
        for (index, input) in results.iter().enumerate().filter_map(|(index, it)| Some((index, updated_input(it)?))) {
            function.set_result_attribute(index, Function::UPDATES, &(input as i64));
        }
    }

    /// Keeps what the original says of the dims that are left, and adds an input for each that no other gives.
    fn declare_dims(&self, function: Function<'c>, defined: &BTreeSet<String>) -> Result<Vec<Input<'c>>> {
        let sizes: Vec<_> = function.inputs().into_iter().flat_map(sizes_of).collect();
        let in_inputs: BTreeSet<_> = sizes.iter().flat_map(Expr::dims).collect();
        let mut free: BTreeSet<_> = function.op().descendants().into_iter().flat_map(mentioned_dims).collect();
        free.retain(|dim| !defined.contains(dim));
        if let Some(dim) = in_inputs.intersection(defined).next() {
            return Err(Diagnostic::error(format!("an input would need {dim} before it is defined")));
        }
        let missing = &(&free - &in_inputs) | &unsolvable_dims(&sizes);
        free.extend(in_inputs);

        let mut dims = self.function.dims()?;
        dims.retain(|name, _| free.contains(name) || defined.contains(name));
        function.set_dims(&dims);
        let mut assumptions = self.function.assumptions()?;
        assumptions.retain(|claim| claim.dims().iter().all(|dim| free.contains(dim)));
        if !assumptions.is_empty() {
            function.set_assumptions(&assumptions);
        }
        let carrier = |dim: String| {
            let (name, ty) =
                (self.free_name(format!("size_{dim}")), TensorType::new(Element::Bool, vec![Expr::dim(&dim)]));
            Input { value: function.add_input(&name, &ty, function.op().location()), name, original: None }
        };
        Ok(missing.into_iter().map(carrier).collect())
    }

    fn free_name(&self, mut name: String) -> String {
        while (0..self.function.inputs().len()).any(|index| self.function.input_name(index) == name) {
            name.push('_');
        }
        name
    }
}

/// Moves the ops in an op's regions to before it. Those of a group stay connected.
fn spill_regions(op: Op<'_>) {
    for block in op.blocks() {
        if op.is(Opcode::Group) {
            block.arguments().into_iter().zip(op.operands()).for_each(|(inner, outer)| inner.replace_uses_with(outer));
            op.results().into_iter().zip(block.yielded()).for_each(|(outer, inner)| outer.replace_uses_with(inner));
        }
        block.ops().into_iter().filter(|&inner| !is_terminator(inner)).for_each(|inner| inner.move_before(op));
    }
}
