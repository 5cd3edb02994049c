//! The syntax of PTX. Instructions get their meaning in `decode`.

mod declaration;
mod statement;
mod token;

pub use declaration::parse;

pub struct Module<'a> {
    pub version: (u32, u32),
    /// 80 for `sm_80`.
    pub target: u32,
    /// A target such as `sm_90a` runs on no later device.
    pub exact_target: bool,
    pub variables: Vec<Variable<'a>>,
    pub functions: Vec<Function<'a>>,
}

#[derive(Default)]
pub struct Function<'a> {
    pub name: &'a str,
    pub line: u32,
    pub is_entry: bool,
    pub results: Vec<Variable<'a>>,
    pub parameters: Vec<Variable<'a>>,
    pub max_block: Option<[u32; 3]>,
    pub required_block: Option<[u32; 3]>,
    pub body: Vec<Statement<'a>>,
}

pub struct Variable<'a> {
    pub name: &'a str,
    pub space: Space,
    pub alignment: usize,
    pub bytes: usize,
    /// An array with no size, which only dynamic shared memory can be.
    pub is_dynamic: bool,
    /// The leading bytes; the rest are zero.
    pub initial: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Global,
    Const,
    Shared,
    Local,
    Param,
}

impl Space {
    pub const ALL: [Self; 5] = [Self::Global, Self::Const, Self::Shared, Self::Local, Self::Param];

    pub fn name(self) -> &'static str {
        match self {
            Self::Global => "global",
            Self::Const => "const",
            Self::Shared => "shared",
            Self::Local => "local",
            Self::Param => "param",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|space| space.name() == name)
    }
}

pub enum Statement<'a> {
    Label(&'a str),
    BranchTargets {
        name: &'a str,
        labels: Vec<&'a str>,
    },
    /// With a count, `name` is the prefix of that many numbered registers.
    Registers {
        name: &'a str,
        bits: u32,
        count: Option<u32>,
    },
    Variable(Variable<'a>),
    Block(Vec<Statement<'a>>),
    Instruction(Instruction<'a>),
}

pub struct Instruction<'a> {
    pub line: u32,
    pub guard: Option<Operand<'a>>,
    /// With its modifiers, as in `ld.global.b32`.
    pub opcode: &'a str,
    pub operands: Vec<Operand<'a>>,
}

#[derive(Debug)]
pub enum Operand<'a> {
    Name(&'a str),
    /// `!p`
    Not(&'a str),
    Integer(u64),
    /// The bits of `0f3F800000`.
    Single(u32),
    /// The bits of `0d3FF0000000000000`.
    Double(u64),
    /// `[base+offset]`
    Address(Box<Operand<'a>>, u64),
    /// `{a, b}`
    Vector(Vec<Operand<'a>>),
    /// `(a, b)`
    List(Vec<Operand<'a>>),
    /// `d|p`
    Pair(Box<[Operand<'a>; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Predicate,
    Bits,
    Unsigned,
    Signed,
    Float,
    BrainFloat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub class: Class,
    /// Of one element.
    pub bits: u32,
    /// Two elements in one register, as in `f16x2`.
    pub is_pair: bool,
}

impl Type {
    pub const PREDICATE: Self = Self::new(Class::Predicate, 1);
    pub const U32: Self = Self::new(Class::Unsigned, 32);
    pub const U64: Self = Self::new(Class::Unsigned, 64);
    pub const F16: Self = Self::new(Class::Float, 16);
    pub const BF16: Self = Self::new(Class::BrainFloat, 16);
    pub const F32: Self = Self::new(Class::Float, 32);
    pub const F64: Self = Self::new(Class::Float, 64);

    pub const fn new(class: Class, bits: u32) -> Self {
        Self { class, bits, is_pair: false }
    }

    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "pred" => Self::PREDICATE,
            "b8" | "b16" | "b32" | "b64" => Self::new(Class::Bits, name[1..].parse().ok()?),
            "u8" | "u16" | "u32" | "u64" => Self::new(Class::Unsigned, name[1..].parse().ok()?),
            "s8" | "s16" | "s32" | "s64" => Self::new(Class::Signed, name[1..].parse().ok()?),
            "f16" | "f32" | "f64" => Self::new(Class::Float, name[1..].parse().ok()?),
            "bf16" => Self::BF16,
            "f16x2" => Self { is_pair: true, ..Self::F16 },
            "bf16x2" => Self { is_pair: true, ..Self::BF16 },
            "s16x2" | "u16x2" => Self { is_pair: true, ..Self::named(&name[..3])? },
            _ => return None,
        })
    }

    pub fn register_bits(self) -> u32 {
        if self.is_pair { 2 * self.bits } else { self.bits }
    }

    pub fn bytes(self) -> usize {
        self.register_bits() as usize / 8
    }

    pub fn element(self) -> Self {
        Self::new(self.class, self.bits)
    }

    pub fn is_float(self) -> bool {
        matches!(self.class, Class::Float | Class::BrainFloat)
    }

    pub fn is_integer(self) -> bool {
        matches!(self.class, Class::Signed | Class::Unsigned)
    }

    pub fn is_signed(self) -> bool {
        self.class == Class::Signed
    }

    /// The integer that the low bits of a register stand for.
    pub fn value(self, raw: u64) -> i128 {
        let unused = 64 - self.bits;
        if self.is_signed() { ((raw << unused) as i64 >> unused).into() } else { (raw << unused >> unused).into() }
    }

    /// The nearest integer that the type can hold.
    pub fn saturate(self, value: i128) -> i128 {
        let count = 1 << self.bits;
        if self.is_signed() { value.clamp(-count / 2, count / 2 - 1) } else { value.clamp(0, count - 1) }
    }
}
