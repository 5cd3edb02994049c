//! A kernel in the form in which it runs.

use crate::machine::{Mask, Register, Registers, WARP};
use crate::memory::Layout;
use crate::ptx::Space;

pub struct Kernel {
    pub(crate) name: String,
    /// Calls are inlined, and the last step is an exit.
    pub(crate) steps: Vec<Step>,
    /// Of a warp's diverged lanes, those at the step with the lowest rank run first.
    pub(crate) ranks: Vec<usize>,
    pub(crate) register_rows: usize,
    /// Literals and special registers live in registers that are filled before a warp starts.
    pub(crate) constants: Vec<(Register, u64)>,
    pub(crate) specials: Vec<(Register, Special)>,
    pub(crate) parameters: Layout,
    pub(crate) shared: Layout,
    pub(crate) local: Layout,
    pub(crate) max_threads: u64,
    pub(crate) required_block: Option<[u32; 3]>,
    pub(crate) max_dynamic_shared_bytes: usize,
}

pub(crate) struct Step {
    pub line: u32,
    pub guard: Option<Condition>,
    pub action: Action,
}

#[derive(Clone, Copy)]
pub(crate) struct Condition {
    pub predicate: Register,
    pub negated: bool,
}

/// An instruction that touches nothing but the registers of the given lanes.
pub(crate) type Compute = Box<dyn Fn(&mut Registers, Mask) + Send>;

pub(crate) enum Action {
    Compute(Compute),
    Access(Box<Access>),
    Copy(CopyStep),
    Group(GroupStep),
    /// The next steps are an `.aligned` instruction, which all 32 lanes must execute together.
    WholeWarp,
    Branch(usize),
    IndexedBranch {
        index: Register,
        targets: Vec<usize>,
    },
    Collective(Box<Collective>),
    Barrier(Option<Box<BarrierReduction>>),
    Fence,
    Trap,
    Exit,
}

/// In bytes, for one lane.
pub(crate) const WIDEST_ACCESS: usize = 16;

pub(crate) struct Access {
    /// None for a generic address.
    pub space: Option<Space>,
    pub address: Address,
    pub element_bytes: usize,
    /// One register for each element that is loaded or stored, or for the result of an atomic.
    pub values: Vec<Register>,
    pub kind: AccessKind,
}

#[derive(Clone, Copy)]
pub(crate) struct Address {
    pub base: Register,
    pub offset: u64,
}

impl Address {
    #[inline(always)]
    pub fn resolve(self, registers: &Registers) -> [u64; WARP] {
        let (mut addresses, kept) = (registers.read_raw(self.base), u64::MAX >> (64 - self.base.bits));
        for address in &mut addresses {
            *address = address.wrapping_add(self.offset) & kept;
        }
        addresses
    }
}

pub(crate) enum CopyStep {
    Start(Box<AsyncCopy>),
    Commit,
    Wait { newest: u64 },
}

pub(crate) struct AsyncCopy {
    pub to: Address,
    pub from: Address,
    pub bytes: usize,
    /// How many of the bytes are read. The rest become zeros.
    pub read: Register,
}

pub(crate) enum GroupStep {
    Start(Box<GroupProduct>),
    Commit,
    Wait { newest: u64 },
}

pub(crate) struct GroupProduct {
    pub sums: Vec<Register>,
    /// Of the left operand and the right one: where it is, and whether its lines run across the sum.
    pub descriptors: [Register; 2],
    pub transposes: [bool; 2],
    pub thread: Register,
    pub is_bf16: bool,
}

pub(crate) enum AccessKind {
    Load { signed: bool, non_coherent: bool, is_atomic: bool },
    Store { is_atomic: bool },
    Atomic { operands: [Register; 2], update: Update },
}

/// The new value of an atomic's target, from the old value, the two operands and the space.
pub(crate) type Update = Box<dyn Fn(u64, [u64; 2], Space) -> u64 + Send>;

impl AccessKind {
    /// Atomic accesses do not race with each other.
    pub fn is_atomic(&self) -> bool {
        match *self {
            Self::Load { is_atomic, .. } | Self::Store { is_atomic } => is_atomic,
            Self::Atomic { .. } => true,
        }
    }
}

impl Access {
    pub fn bytes(&self) -> usize {
        self.element_bytes * self.values.len()
    }
}

/// An instruction at which the lanes in `members` wait for each other.
pub(crate) struct Collective {
    pub members: Register,
    pub kind: CollectiveKind,
}

pub(crate) enum CollectiveKind {
    Shuffle(Shuffle),
    Vote { result: Register, condition: Condition, tally: Tally },
    Reduce { result: Register, value: Register, combine: fn(u32, u32) -> u32 },
    Synchronize,
}

pub(crate) struct Shuffle {
    pub mode: ShuffleMode,
    pub result: Register,
    pub in_range: Option<Register>,
    pub value: Register,
    pub lane: Register,
    pub bounds: Register,
}

#[derive(Clone, Copy)]
pub(crate) enum ShuffleMode {
    Up,
    Down,
    Butterfly,
    Index,
}

/// The result of a vote, from the threads that said yes and all that voted: as masks within a warp, and as
/// counts across a block.
pub(crate) type Tally = fn(u32, u32) -> u32;

pub(crate) struct BarrierReduction {
    pub result: Register,
    pub condition: Condition,
    pub tally: Tally,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Special {
    Thread(usize),
    BlockSize(usize),
    Block(usize),
    GridSize(usize),
    Lane,
    LowerLanes,
}
