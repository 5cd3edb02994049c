//! A small typed builder for `scf`, `arith`, `vector` and `llvm` ops, so that an emitter reads like its loop nest.
//!
//! Memory is reached through `!llvm.ptr`: offsets are already explicit here, and memref descriptors would only add
//! ops for LLVM to remove again.

mod arithmetic;
mod control;
mod dots;
mod gpu;
mod lanes;
mod memory;
mod outline;
mod sizes;
mod split;
mod tensor_cores;
mod warp_groups;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use dynopt_dialects::Element;
use dynopt_dialects::ir::{Attr, Block, Op, Value};
use melior::Context;
use melior::dialect::llvm;
use melior::ir::attribute::{
    DenseI32ArrayAttribute, FlatSymbolRefAttribute, FloatAttribute, IntegerAttribute, StringAttribute, TypeAttribute,
};
use melior::ir::operation::{Operation, OperationLike};
use melior::ir::r#type::IntegerType;
use melior::ir::{Attribute, BlockLike, Location, Region, RegionLike, Type};

pub use sizes::Sizes;
pub use tensor_cores::Factors;
pub use warp_groups::SharedMatrix;

/// The type of a register, or of each of its lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Num {
    I1,
    I8,
    I16,
    I32,
    I64,
    F16,
    BF16,
    F32,
    F64,
    Ptr,
}

impl Num {
    /// Half floats travel as their bits.
    pub fn of(element: Element) -> Self {
        match element {
            Element::Bool => Self::I1,
            Element::U8 | Element::I8 => Self::I8,
            Element::U16 | Element::I16 | Element::F16 | Element::BF16 => Self::I16,
            Element::U32 | Element::I32 => Self::I32,
            Element::U64 | Element::I64 => Self::I64,
            Element::F32 => Self::F32,
            Element::F64 => Self::F64,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::BF16 | Self::F32 | Self::F64)
    }

    pub fn bits(self) -> u32 {
        match self {
            Self::I1 => 1,
            Self::I8 => 8,
            Self::I16 | Self::F16 | Self::BF16 => 16,
            Self::I32 | Self::F32 => 32,
            Self::I64 | Self::F64 | Self::Ptr => 64,
        }
    }

    pub fn bytes(self) -> i64 {
        self.bits().div_ceil(8).into()
    }

    fn to_mlir(self, context: &Context, lanes: usize) -> Type<'_> {
        let scalar = match self {
            Self::F16 => Type::float16(context),
            Self::BF16 => Type::bfloat16(context),
            Self::F32 => Type::float32(context),
            Self::F64 => Type::float64(context),
            Self::Ptr => llvm::r#type::pointer(context, 0),
            _ => IntegerType::new(context, self.bits()).into(),
        };
        if lanes == 1 { scalar } else { Type::vector(&[lanes as u64], scalar) }
    }
}

/// A scalar, or a vector of `lanes` of them. Where the two meet in an op, the scalar is repeated.
#[derive(Clone, Copy)]
pub struct Reg<'c> {
    pub code: &'c Code<'c>,
    value: Value<'c>,
    pub num: Num,
    pub lanes: usize,
}

/// One function under construction.
pub struct Code<'c> {
    module: Op<'c>,
    function: Op<'c>,
    parameters: RefCell<Vec<Num>>,
    /// The block that is being filled, and the op to insert before, if not at its end.
    position: Cell<(Block<'c>, Option<Op<'c>>)>,
    /// The first op after the function's preamble.
    anchor: Cell<Option<Op<'c>>>,
    /// How many names [`Self::new_symbol`] has given.
    symbols: Cell<usize>,
    /// Integers are a third of all ops unless each is made once, at the start. `None` once the function is being split.
    integers: RefCell<Option<HashMap<(Num, i64), Value<'c>>>>,
    pub location: Cell<Location<'c>>,
}

type Attributes<'a, 'c> = &'a [(&'a str, Attribute<'c>)];

impl<'c> Code<'c> {
    pub fn function(
        module: Op<'c>,
        name: &str,
        parameters: &[Num],
        result: Option<Num>,
        location: Location<'c>,
    ) -> Self {
        let context = module.context();
        let attributes = [
            ("sym_name", StringAttribute::new(context, name).into()),
            ("function_type", signature(context, parameters, result).into()),
        ];
        let function = module.blocks()[0].create(None, "llvm.func", location, &[], &[], &attributes, 1);
        for num in parameters {
            function.blocks()[0].add_argument(num.to_mlir(context, 1), location);
        }
        let position = Cell::new((function.blocks()[0], None));
        Self {
            module,
            function,
            parameters: RefCell::new(parameters.to_vec()),
            position,
            anchor: Cell::new(None),
            symbols: Cell::new(0),
            integers: RefCell::new(Some(HashMap::new())),
            location: Cell::new(location),
        }
    }

    pub fn module(&self) -> Op<'c> {
        self.module
    }

    /// A name for a function or variable that belongs to this function.
    fn new_symbol(&self, kind: &str) -> String {
        let owner: String = self.function.get("sym_name").unwrap_or_default();
        format!("{owner}_{kind}{}", self.symbols.replace(self.symbols.get() + 1))
    }

    fn context(&self) -> &'c Context {
        self.module.context()
    }

    pub fn parameters<const N: usize>(&'c self) -> [Reg<'c>; N] {
        let arguments = self.function.blocks()[0].arguments();
        std::array::from_fn(|number| Reg {
            code: self,
            value: arguments[number],
            num: self.parameters.borrow()[number],
            lanes: 1,
        })
    }

    /// Adds to the parameters of a function that returns nothing.
    pub fn add_parameter(&'c self, num: Num) -> Reg<'c> {
        self.parameters.borrow_mut().push(num);
        self.function
            .set("function_type", &Attribute::from(signature(self.context(), &self.parameters.borrow(), None)));
        let value = self.function.blocks()[0].add_argument(num.to_mlir(self.context(), 1), self.location.get());
        Reg { code: self, value, num, lanes: 1 }
    }

    /// Ends the preamble. [`Self::in_preamble`] may still add to it.
    pub fn end_preamble(&'c self) {
        self.anchor.set(self.new_integer(Num::I64, 0).value.producer());
    }

    /// Emits ops that run once, at the start of the function.
    pub fn in_preamble<T>(&self, emit: impl FnOnce() -> T) -> T {
        match self.anchor.get() {
            Some(anchor) => self.at((self.function.blocks()[0], Some(anchor)), emit),
            None => emit(),
        }
    }

    fn at<T>(&self, position: (Block<'c>, Option<Op<'c>>), emit: impl FnOnce() -> T) -> T {
        let saved = self.position.replace(position);
        let result = emit();
        self.position.set(saved);
        result
    }

    pub fn finish(&self, result: Option<Reg<'c>>) {
        self.op("llvm.return", result.as_slice(), &[], &[], 0);
    }

    fn op(
        &self,
        name: &str,
        operands: &[Reg<'c>],
        results: &[Type<'c>],
        attributes: Attributes<'_, 'c>,
        regions: usize,
    ) -> Op<'c> {
        let (block, before) = self.position.get();
        let operands: Vec<_> = operands.iter().map(|operand| operand.value).collect();
        block.create(before, name, self.location.get(), &operands, results, attributes, regions)
    }

    fn compute(
        &'c self,
        name: &str,
        operands: &[Reg<'c>],
        num: Num,
        lanes: usize,
        attributes: Attributes<'_, 'c>,
    ) -> Reg<'c> {
        let op = self.op(name, operands, &[num.to_mlir(self.context(), lanes)], attributes, 0);
        Reg { code: self, value: op.result(), num, lanes }
    }

    /// An op that gives an i64 and a flag.
    fn compute_with_flag(
        &'c self,
        name: &str,
        operands: &[Reg<'c>],
        attributes: Attributes<'_, 'c>,
    ) -> (Reg<'c>, Reg<'c>) {
        let fields = [Num::I64, Num::I1].map(|num| num.to_mlir(self.context(), 1));
        let op = self.op(name, operands, &[llvm::r#type::r#struct(self.context(), &fields, false)], attributes, 0);
        let pair = Reg { value: op.result(), ..operands[0] };
        (self.field(pair, 0, Num::I64), self.field(pair, 1, Num::I1))
    }

    fn field(&'c self, fields: Reg<'c>, number: i64, num: Num) -> Reg<'c> {
        let position = [("position", self.attribute(Box::<[i64]>::from([number])))];
        self.compute("llvm.extractvalue", &[fields], num, 1, &position)
    }

    pub fn int(&'c self, value: i64) -> Reg<'c> {
        self.integer(Num::I64, value)
    }

    pub fn flag(&'c self, value: bool) -> Reg<'c> {
        self.integer(Num::I1, value.into())
    }

    /// The value wraps to the type.
    pub fn integer(&'c self, num: Num, value: i64) -> Reg<'c> {
        let mut integers = self.integers.borrow_mut();
        let Some(integers) = integers.as_mut() else { return self.new_integer(num, value) };
        let entry = self.function.blocks()[0];
        let at_start = || self.at((entry, entry.first_op()), || self.new_integer(num, value)).value;
        Reg { code: self, value: *integers.entry((num, value)).or_insert_with(at_start), num, lanes: 1 }
    }

    fn new_integer(&'c self, num: Num, value: i64) -> Reg<'c> {
        let spare = 64 - num.bits();
        let attribute = IntegerAttribute::new(num.to_mlir(self.context(), 1), value << spare >> spare);
        self.compute("arith.constant", &[], num, 1, &[("value", attribute.into())])
    }

    pub fn number(&'c self, num: Num, value: f64) -> Reg<'c> {
        if num == Num::Ptr {
            return self.compute("llvm.mlir.zero", &[], num, 1, &[]);
        }
        if !num.is_float() {
            return self.integer(num, value as i64);
        }
        let attribute = FloatAttribute::new(self.context(), num.to_mlir(self.context(), 1), value);
        self.compute("arith.constant", &[], num, 1, &[("value", attribute.into())])
    }

    pub fn address_of(&'c self, function: &str) -> Reg<'c> {
        let name = FlatSymbolRefAttribute::new(self.context(), function).into();
        self.compute("llvm.mlir.addressof", &[], Num::Ptr, 1, &[("global_name", name)])
    }

    /// Calls one of LLVM's intrinsics, whose result is like its first operand.
    fn intrinsic(&'c self, name: &str, operands: &[Reg<'c>]) -> Reg<'c> {
        self.intrinsic_giving(name, operands, operands[0].num, operands[0].lanes)
    }

    fn intrinsic_giving(&'c self, name: &str, operands: &[Reg<'c>], num: Num, lanes: usize) -> Reg<'c> {
        let attributes =
            [&self.call_layout(operands)[..], &[("intrin", self.attribute(format!("llvm.{name}")))]].concat();
        self.compute("llvm.call_intrinsic", operands, num, lanes, &attributes)
    }

    /// Whether the module has a function of this name. One that was slow to find moves to the front of the module, as
    /// many kernels ask for the same few.
    pub fn knows(&self, function: &str) -> bool {
        const SLOW_SEARCH: usize = 64;
        let first = self.module.blocks()[0].first_op();
        let mut ops = std::iter::successors(first, |op| op.next()).enumerate();
        let found = ops.find(|(_, op)| op.get::<String>("sym_name").is_some_and(|name| name == function));
        if let (Some((SLOW_SEARCH.., op)), Some(first)) = (found, first) {
            op.move_before(first);
        }
        found.is_some()
    }

    /// Calls a function of the module, or else of the C library.
    pub fn call(&'c self, function: &str, arguments: &[Reg<'c>], result: Option<Num>) -> Option<Reg<'c>> {
        if !self.knows(function) {
            let parameters: Vec<_> = arguments.iter().map(|argument| argument.num).collect();
            let (context, location) = (self.context(), Location::unknown(self.context()));
            let (name, signature) = (StringAttribute::new(context, function), signature(context, &parameters, result));
            append(self.module, llvm::func(context, name, signature, Region::new(), &[], location));
        }
        self.call_with(arguments, result, &[("callee", FlatSymbolRefAttribute::new(self.context(), function).into())])
    }

    pub fn call_pointer(&'c self, function: Reg<'c>, arguments: &[Reg<'c>], result: Option<Num>) -> Option<Reg<'c>> {
        self.call_with(&[&[function], arguments].concat(), result, &[])
    }

    fn call_with(&'c self, operands: &[Reg<'c>], result: Option<Num>, callee: Attributes<'_, 'c>) -> Option<Reg<'c>> {
        let attributes = [callee, &self.call_layout(operands)].concat();
        let Some(num) = result else {
            self.op("llvm.call", operands, &[], &attributes, 0);
            return None;
        };
        Some(self.compute("llvm.call", operands, num, 1, &attributes))
    }

    /// Says that all of a call's operands are arguments.
    fn call_layout(&self, operands: &[Reg<'c>]) -> [(&'static str, Attribute<'c>); 2] {
        let list = |numbers: &[i32]| Attribute::from(DenseI32ArrayAttribute::new(self.context(), numbers));
        [("operandSegmentSizes", list(&[operands.len() as i32, 0])), ("op_bundle_sizes", list(&[]))]
    }

    fn attribute(&self, value: impl Attr<'c>) -> Attribute<'c> {
        value.write(self.context())
    }

    fn i32_attribute(&self, value: i64) -> Attribute<'c> {
        IntegerAttribute::new(Num::I32.to_mlir(self.context(), 1), value).into()
    }
}

fn signature<'c>(context: &'c Context, parameters: &[Num], result: Option<Num>) -> TypeAttribute<'c> {
    let parameters: Vec<_> = parameters.iter().map(|num| num.to_mlir(context, 1)).collect();
    let result = result.map_or(llvm::r#type::void(context), |num| num.to_mlir(context, 1));
    TypeAttribute::new(llvm::r#type::function(result, &parameters, false))
}

fn append<'c>(module: Op<'c>, op: Operation<'c>) {
    let module_op = module.to_melior();
    let block = module_op.first_region().and_then(|region| region.first_block()).expect("a module has a body");
    block.append_operation(op);
}
