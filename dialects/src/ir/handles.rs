//! `Op`, `Value` and `Block`. Each holds a non-null pointer into a live module, which is all that the calls need.

use std::fmt;
use std::hash::{Hash, Hasher};

use melior::ir::operation::{OperationBuilder, OperationLike, OperationRef};
use melior::ir::{Attribute, AttributeLike, Identifier, Location, Module, Region, RegionLike, Type, TypeLike};
use melior::{Context, StringRef};
use mlir_sys as sys;

use super::Attr;
use super::attributes::raw_bytes;
use crate::{Diagnostic, Fault, Result};

macro_rules! handle {
    ($name:ident, $raw:ty) => {
        #[derive(Clone, Copy)]
        pub struct $name<'c> {
            raw: $raw,
            context: &'c Context,
        }

        impl<'c> $name<'c> {
            fn wrap(raw: $raw, context: &'c Context) -> Option<Self> {
                (!raw.ptr.is_null()).then_some(Self { raw, context })
            }

            pub fn context(self) -> &'c Context {
                self.context
            }
        }

        impl PartialEq for $name<'_> {
            fn eq(&self, other: &Self) -> bool {
                self.raw.ptr == other.raw.ptr
            }
        }

        impl Eq for $name<'_> {}

        impl Hash for $name<'_> {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.raw.ptr.hash(state);
            }
        }

        impl fmt::Debug for $name<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({:?})", stringify!($name), self.raw.ptr)
            }
        }
    };
}

handle!(Op, sys::MlirOperation);
handle!(Value, sys::MlirValue);
handle!(Block, sys::MlirBlock);

/// Calls the C API with handles, under the invariant at the top of this file.
macro_rules! call {
    ($function:ident($($argument:expr),*)) => {
        // SAFETY: handles point into a live module, and indices come from the matching count.
        unsafe { sys::$function($($argument),*) }
    };
}

unsafe extern "C" {
    fn dynoptPark(op: sys::MlirOperation);
    fn dynoptFreeParked(context: sys::MlirContext) -> sys::MlirOperation;
}

/// Runs a pass, and then frees the ops that have been erased. The caller must hold no handle to one, and a user's pass
/// can keep none, since it must work for any lifetime.
pub fn holding_erased<T>(module: Op<'_>, pass: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: the context is live, and the glue frees nothing that a live op uses.
    let free = || Op::wrap(unsafe { dynoptFreeParked(module.context.to_raw()) }, module.context);
    // After a panic too, no erased op may be left as a user of the module's values.
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(pass));
    let user = free();
    let outcome = outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    let Some(user) = user else { return Ok(outcome) };
    let error = Diagnostic::error(format!("{} uses a value of an op that was erased", user.name()));
    Err(error.at(user.location()).due_to(Fault::Compiler))
}

impl<'c> Op<'c> {
    pub fn of_module(context: &'c Context, module: &'c Module<'c>) -> Self {
        Self { raw: call!(mlirModuleGetOperation(module.to_raw())), context }
    }

    pub fn to_melior(self) -> OperationRef<'c, 'c> {
        // SAFETY: the op is live.
        unsafe { OperationRef::from_raw(self.raw) }
    }

    /// A number that no other live op has.
    pub fn id(self) -> usize {
        self.raw.ptr as usize
    }

    pub fn name(self) -> &'c str {
        let identifier = call!(mlirOperationGetName(self.raw));
        let name = call!(mlirIdentifierStr(identifier));
        // SAFETY: the context owns the name.
        str::from_utf8(unsafe { raw_bytes(name) }).unwrap_or("?")
    }

    pub fn location(self) -> Location<'c> {
        self.to_melior().location()
    }

    pub fn set_location(self, location: Location<'c>) {
        call!(mlirOperationSetLocation(self.raw, location.to_raw()));
    }

    pub fn operands(self) -> Vec<Value<'c>> {
        let operand = |index| Value::wrap(call!(mlirOperationGetOperand(self.raw, index)), self.context);
        (0..call!(mlirOperationGetNumOperands(self.raw))).filter_map(operand).collect()
    }

    pub fn operand(self, index: usize) -> Value<'c> {
        let raw = (index < self.operand_count()).then(|| call!(mlirOperationGetOperand(self.raw, index as isize)));
        raw.and_then(|raw| Value::wrap(raw, self.context))
            .unwrap_or_else(|| panic!("{} has no operand {index}", self.name()))
    }

    pub fn operand_count(self) -> usize {
        call!(mlirOperationGetNumOperands(self.raw)) as usize
    }

    pub fn set_operands(self, operands: &[Value<'c>]) {
        let raw: Vec<_> = operands.iter().map(|operand| operand.raw).collect();
        call!(mlirOperationSetOperands(self.raw, raw.len() as isize, raw.as_ptr()));
    }

    pub fn results(self) -> Vec<Value<'c>> {
        let result = |index| Value { raw: call!(mlirOperationGetResult(self.raw, index)), context: self.context };
        (0..call!(mlirOperationGetNumResults(self.raw))).map(result).collect()
    }

    /// The first result.
    pub fn result(self) -> Value<'c> {
        self.results()[0]
    }

    /// The blocks of all its regions, in order.
    pub fn blocks(self) -> Vec<Block<'c>> {
        let blocks_of = |index| {
            let region = call!(mlirOperationGetRegion(self.raw, index));
            let first = Block::wrap(call!(mlirRegionGetFirstBlock(region)), self.context);
            std::iter::successors(first, |block| Block::wrap(call!(mlirBlockGetNextInRegion(block.raw)), self.context))
        };
        (0..call!(mlirOperationGetNumRegions(self.raw))).flat_map(blocks_of).collect()
    }

    /// Every op inside this one, each before the ops inside it.
    pub fn descendants(self) -> Vec<Op<'c>> {
        let children = self.blocks().into_iter().flat_map(Block::ops);
        children.flat_map(|child| std::iter::once(child).chain(child.descendants())).collect()
    }

    /// The block that holds it; only a top-level module has none.
    pub fn block(self) -> Option<Block<'c>> {
        Block::wrap(call!(mlirOperationGetBlock(self.raw)), self.context)
    }

    pub fn next(self) -> Option<Op<'c>> {
        Op::wrap(call!(mlirOperationGetNextInBlock(self.raw)), self.context)
    }

    /// `None` if the attribute is missing or of another kind.
    pub fn get<T: Attr<'c>>(self, name: &str) -> Option<T> {
        let raw = call!(mlirOperationGetAttributeByName(self.raw, StringRef::new(name).to_raw()));
        // SAFETY: a non-null attribute belongs to the op's context.
        (!raw.ptr.is_null()).then(|| unsafe { Attribute::from_raw(raw) }).and_then(T::read)
    }

    pub fn has(self, name: &str) -> bool {
        self.get::<Attribute>(name).is_some()
    }

    pub fn set(self, name: &str, value: &impl Attr<'c>) {
        let attribute = value.write(self.context).to_raw();
        call!(mlirOperationSetAttributeByName(self.raw, StringRef::new(name).to_raw(), attribute));
    }

    pub fn unset(self, name: &str) {
        call!(mlirOperationRemoveAttributeByName(self.raw, StringRef::new(name).to_raw()));
    }

    /// # Panics
    /// If either op is the outermost module, or if `other` is inside this op.
    pub fn move_before(self, other: Op<'c>) {
        assert!(self.block().is_some() && other.block().is_some(), "the outermost module has no neighbours");
        let parent = |op: &Op<'c>| Op::wrap(call!(mlirOperationGetParentOperation(op.raw)), self.context);
        let is_inside = std::iter::successors(parent(&other), parent).any(|outer| outer == self);
        assert!(!is_inside, "{} cannot move into itself", self.name());
        call!(mlirOperationMoveBefore(self.raw, other.raw));
    }

    /// Takes the op out of the program. It loses its operands, but handles to it and to what it holds stay valid.
    ///
    /// # Panics
    /// If a result is still used, or if it is the outermost module.
    pub fn erase(self) {
        assert!(self.results().iter().all(|result| !result.is_used()), "{} is still used", self.name());
        assert!(self.block().is_some(), "the outermost module cannot be erased");
        // SAFETY: the op is live, and in a block.
        unsafe { dynoptPark(self.raw) };
    }
}

impl<'c> Value<'c> {
    pub fn mlir_type(self) -> Type<'c> {
        let raw = call!(mlirValueGetType(self.raw));
        // SAFETY: every value has a type, which its context owns.
        unsafe { Type::from_raw(raw) }
    }

    pub fn set_mlir_type(self, ty: Type<'c>) {
        call!(mlirValueSetType(self.raw, ty.to_raw()));
    }

    pub fn location(self) -> Location<'c> {
        let raw = call!(mlirValueGetLocation(self.raw));
        // SAFETY: every value has a location, which its context owns.
        unsafe { Location::from_raw(raw) }
    }

    /// The op that computes it; `None` for a block argument.
    pub fn producer(self) -> Option<Op<'c>> {
        let is_result = call!(mlirValueIsAOpResult(self.raw));
        is_result.then(|| Op { raw: call!(mlirOpResultGetOwner(self.raw)), context: self.context })
    }

    /// One entry for each use, in no useful order.
    pub fn users(self) -> Vec<Op<'c>> {
        let mut users = Vec::new();
        let mut operand = call!(mlirValueGetFirstUse(self.raw));
        while !operand.ptr.is_null() {
            users.push(Op { raw: call!(mlirOpOperandGetOwner(operand)), context: self.context });
            operand = call!(mlirOpOperandGetNextUse(operand));
        }
        users
    }

    pub fn is_used(self) -> bool {
        !call!(mlirValueGetFirstUse(self.raw)).ptr.is_null()
    }

    pub fn replace_uses_with(self, replacement: Value<'c>) {
        call!(mlirValueReplaceAllUsesOfWith(self.raw, replacement.raw));
    }
}

impl<'c> Block<'c> {
    pub fn ops(self) -> Vec<Op<'c>> {
        std::iter::successors(self.first_op(), |op| op.next()).collect()
    }

    pub fn first_op(self) -> Option<Op<'c>> {
        Op::wrap(call!(mlirBlockGetFirstOperation(self.raw)), self.context)
    }

    pub fn terminator(self) -> Option<Op<'c>> {
        Op::wrap(call!(mlirBlockGetTerminator(self.raw)), self.context)
    }

    /// The operands of its terminator.
    pub fn yielded(self) -> Vec<Value<'c>> {
        self.terminator().map(Op::operands).unwrap_or_default()
    }

    pub fn parent(self) -> Op<'c> {
        Op::wrap(call!(mlirBlockGetParentOperation(self.raw)), self.context).expect("blocks are made inside ops")
    }

    pub fn arguments(self) -> Vec<Value<'c>> {
        let argument = |index| Value { raw: call!(mlirBlockGetArgument(self.raw, index)), context: self.context };
        (0..call!(mlirBlockGetNumArguments(self.raw))).map(argument).collect()
    }

    pub fn argument_count(self) -> usize {
        call!(mlirBlockGetNumArguments(self.raw)) as usize
    }

    pub fn add_argument(self, ty: Type<'c>, location: Location<'c>) -> Value<'c> {
        Value { raw: call!(mlirBlockAddArgument(self.raw, ty.to_raw(), location.to_raw())), context: self.context }
    }

    /// Makes an op before `before`, or at the end. Each of its `regions` gets one empty block.
    #[expect(clippy::too_many_arguments, reason = "these are the parts of an op")]
    pub fn create(
        self,
        before: Option<Op<'c>>,
        name: &str,
        location: Location<'c>,
        operands: &[Value<'c>],
        results: &[Type<'c>],
        attributes: &[(&str, Attribute<'c>)],
        regions: usize,
    ) -> Op<'c> {
        // SAFETY: the operands are live values.
        let operands: Vec<_> = operands.iter().map(|value| unsafe { melior::ir::Value::from_raw(value.raw) }).collect();
        let attributes: Vec<_> =
            attributes.iter().map(|&(name, value)| (Identifier::new(self.context, name), value)).collect();
        let region = |_| {
            let region = Region::new();
            region.append_block(melior::ir::Block::new(&[]));
            region
        };
        let operation = OperationBuilder::new(name, location)
            .add_operands(&operands)
            .add_results(results)
            .add_attributes(&attributes)
            .add_regions_vec((0..regions).map(region).collect())
            .build()
            .expect("building fails only when it infers types");
        self.adopt(before, operation.into_raw())
    }

    /// Copies an op, with the same operands, before `before` or to the end.
    pub fn insert_copy(self, before: Option<Op<'c>>, op: Op<'c>) -> Op<'c> {
        self.adopt(before, call!(mlirOperationClone(op.raw)))
    }

    fn adopt(self, before: Option<Op<'c>>, raw: sys::MlirOperation) -> Op<'c> {
        assert!(
            before.is_none_or(|before| before.block() == Some(self)),
            "the op to insert before is in another block"
        );
        match before {
            Some(before) => call!(mlirBlockInsertOwnedOperationBefore(self.raw, before.raw, raw)),
            None => call!(mlirBlockAppendOwnedOperation(self.raw, raw)),
        }
        Op { raw, context: self.context }
    }
}
