//! Splits a long function into parts of bounded size, which it calls in turn.
//!
//! `convert-scf-to-cf` and LLVM's register allocator both take quadratic time in the length of a function. A value
//! that one part computes and another uses goes through the *frame*, an array of words on the caller's stack.

use std::collections::HashMap;

use dynopt_dialects::ir::{Block, Op, Value};
use melior::ir::attribute::FlatSymbolRefAttribute;

use super::{Code, Num, Reg};

/// A block with more ops than this, counting those inside them, is cut into runs of about this many.
const PART_OPS: usize = 1100;

impl<'c> Code<'c> {
    /// Call it on a finished function whose values are scalars. The preamble stays where it is, so it must hold every
    /// stack allocation.
    ///
    /// The function and its parts are not optimised: they grow with the model, and run once for each call.
    pub fn split_into_parts(&'c self) {
        self.integers.take();
        let frame = self.in_preamble(|| self.stack_words(0));
        let mut splitter = Splitter { code: self, frame, parts: Vec::new() };
        let (body, anchor) = (self.function.blocks()[0], self.anchor.get());
        splitter.cut(body.ops().into_iter().skip_while(|&op| Some(op) != anchor).collect());
        let words = splitter.pass_values_through_frame();
        let allocation = frame.value.producer().expect("an op makes the frame");
        allocation.set_operands(&[self.at((body, Some(allocation)), || self.int(words as i64)).value]);
        for function in splitter.parts.into_iter().chain([self.function]) {
            ["no_inline", "optimize_none"].into_iter().for_each(|flag| function.set(flag, &()));
        }
    }
}

struct Splitter<'c> {
    code: &'c Code<'c>,
    frame: Reg<'c>,
    parts: Vec<Op<'c>>,
}

/// Where a value is defined.
struct Home<'c> {
    /// The frame as that function sees it, which also tells the functions apart.
    frame: Value<'c>,
    /// The first op that may use the value.
    next: Op<'c>,
}

impl<'c> Splitter<'c> {
    /// Takes the ops of a block, its terminator included, and returns how many are left in it at any depth.
    fn cut(&mut self, mut ops: Vec<Op<'c>>) -> usize {
        ops.pop();
        let mut weigh = |op: Op<'c>| 1 + op.blocks().into_iter().map(|inner| self.cut(inner.ops())).sum::<usize>();
        let weights: Vec<_> = ops.iter().map(|&op| weigh(op)).collect();
        let total: usize = weights.iter().sum();
        if total <= PART_OPS {
            return total + 1;
        }
        let (parts_before, mut start, mut weight) = (self.parts.len(), 0, 0);
        for (position, &op) in ops.iter().enumerate() {
            // A pair of a value and its overflow flag does not fit in a word, so it stays with the ops that unpack it.
            if weight >= PART_OPS && op.name() != "llvm.extractvalue" {
                self.move_to_part(&ops[start..position]);
                (start, weight) = (position, 0);
            }
            weight += weights[position];
        }
        self.move_to_part(&ops[start..]);
        self.parts.len() - parts_before + 1
    }

    fn move_to_part(&mut self, ops: &[Op<'c>]) {
        let code = self.code;
        let name = code.new_symbol("part");
        let callee = [("callee", FlatSymbolRefAttribute::new(code.context(), &name).into())];
        self.before(ops[0], || code.call_with(&[self.frame], None, &callee));
        let part = Code::function(code.module, &name, &[Num::Ptr], None, ops[0].location());
        part.finish(None);
        let end = part.function.blocks()[0].terminator().expect("the part has just been finished");
        ops.iter().for_each(|op| op.move_before(end));
        self.parts.push(part.function);
    }

    /// Stores each value that another function uses just after its definition, and loads it where it is needed.
    /// Returns the number of words that this takes.
    fn pass_values_through_frame(&self) -> usize {
        let (mut homes, mut users) = (HashMap::new(), Vec::new());
        let parts = self.parts.iter().map(|&part| (part, part.blocks()[0].arguments()[0]));
        for (function, frame) in parts.chain([(self.code.function, self.frame.value)]) {
            self.find_homes(function.blocks()[0], frame, &mut homes);
            users.extend(function.descendants().into_iter().map(|op| (op, function, frame)));
        }
        let (mut words, mut loaded_on_entry) = (HashMap::new(), HashMap::new());
        for (user, function, frame) in users {
            let mut fetch = |value: Value<'c>| {
                let home = &homes[&value];
                if home.frame == frame {
                    return value;
                }
                if value == self.frame.value {
                    return frame;
                }
                let first_op = || function.blocks()[0].first_op().expect("a part has ops");
                if let Some(constant) = value.producer().filter(|op| op.name() == "arith.constant") {
                    let copy = || self.before(first_op(), || self.copy_of(constant));
                    return *loaded_on_entry.entry((frame, value)).or_insert_with(copy);
                }
                let fresh = words.len() as i64;
                let word = *words.entry(value).or_insert_with(|| {
                    self.before(home.next, || {
                        self.register(home.frame).offset(Num::I64, fresh).store(self.register(value), None)
                    });
                    fresh
                });
                let num = self.register(value).num;
                let load =
                    |op| self.before(op, || self.register(frame).offset(Num::I64, word).load(num, 1, None)).value;
                if home.frame != self.frame.value {
                    return load(user);
                }
                // The outermost function's values are stored before a part starts, so one load serves all its uses.
                *loaded_on_entry.entry((frame, value)).or_insert_with(|| load(first_op()))
            };
            let operands = user.operands();
            let fetched: Vec<_> = operands.iter().map(|&operand| fetch(operand)).collect();
            if fetched != operands {
                user.set_operands(&fetched);
            }
        }
        words.len()
    }

    fn copy_of(&self, constant: Op<'c>) -> Value<'c> {
        let value = [("value", constant.get("value").expect("a constant has a value"))];
        self.code.op("arith.constant", &[], &[constant.result().mlir_type()], &value, 0).result()
    }

    fn find_homes(&self, block: Block<'c>, frame: Value<'c>, homes: &mut HashMap<Value<'c>, Home<'c>>) {
        // What the preamble defines is stored after it, once there is a frame.
        let mut anchor = self.frame.value.producer().filter(|op| op.block() == Some(block)).and_then(Op::next);
        let mut defined = block.arguments();
        for op in block.ops() {
            anchor = anchor.filter(|&anchor| anchor != op);
            if anchor.is_none() {
                homes.extend(defined.drain(..).map(|value| (value, Home { frame, next: op })));
            }
            op.blocks().into_iter().for_each(|inner| self.find_homes(inner, frame, homes));
            defined.extend(op.results());
        }
    }

    fn register(&self, value: Value<'c>) -> Reg<'c> {
        let scalars = [Num::Ptr, Num::I64, Num::I1, Num::I32, Num::I16, Num::I8, Num::F64, Num::F32];
        let num = scalars.into_iter().find(|num| num.to_mlir(self.code.context(), 1) == value.mlir_type());
        Reg { code: self.code, value, num: num.expect("only scalars pass between parts"), lanes: 1 }
    }

    fn before<T>(&self, op: Op<'c>, emit: impl FnOnce() -> T) -> T {
        self.code.location.set(op.location());
        self.code.at((op.block().expect("the op is in a function"), Some(op)), emit)
    }
}
