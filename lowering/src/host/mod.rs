//! The entry function: it computes sizes, makes checks, reserves memory and launches kernels.
//!
//! It has no early exit. A flag, `ok`, is cleared by the first failure, and everything that touches memory or calls
//! the runtime is done only while it is set. It is emitted as one function, which is then split if it is long.

mod control_flow;
pub mod custom;
mod formats;
pub mod interface;
mod launches;
mod sources;
pub mod state;
mod transfers;
pub mod types;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;

use dynopt_dialects::dist::WAIT;
use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Kind, Opcode, Result, Scope, pure_kind};
use dynopt_passes::memory::{Deferral, appended_result, first_unused_arena};
use dynopt_runtime::{Manifest, abi, manifest};
use dynopt_shapes::{Claim, Expr};
use rpds::HashTrieSet;

use self::interface::WeightLayout;
use self::sources::source_of;
use crate::code::{Code, Num, Reg, Sizes};
use crate::kernels::{Launch, Surroundings};
use crate::services::Services;

/// A CUDA kernel takes at most 4 KiB of arguments.
const MOST_WORDS: usize = 512;

/// What holds for the whole function.
struct Host<'c> {
    code: &'c Code<'c>,
    function: Function<'c>,
    /// Its position among the entries.
    position: usize,
    surroundings: Surroundings<'c>,
    services: Services<'c>,
    /// Room for the arguments of any kernel.
    arguments: Reg<'c>,
    /// The number of each of the function's inputs.
    inputs: HashMap<Value<'c>, usize>,
    weights: HashMap<Value<'c>, u64>,
    /// The buffers of all other values. Like the arenas, each belongs to one block, and is not asked for outside it.
    buffers: RefCell<HashMap<Value<'c>, Reg<'c>>>,
    arenas: RefCell<HashMap<i64, Reg<'c>>>,
    /// For the scratch of GPU kernels.
    scratch_arena: OnceCell<Result<i64>>,
    /// How many groups so far wait for the outcome of the call.
    deferred_groups: Cell<usize>,
    /// The number of each scratch that those groups ask for, from 1.
    deferred_scratch: RefCell<HashMap<(Op<'c>, Expr), i64>>,
    /// How many transfers have been started so far. The manifest lists them in that order.
    transfers: Cell<usize>,
    /// The number of each async transfer, by the value that it returns.
    started: RefCell<HashMap<Value<'c>, usize>>,
    manifest: RefCell<Manifest>,
    kernels: RefCell<HashMap<Vec<usize>, Vec<Launch>>>,
}

/// What holds at one point of a block. An inner block starts from a copy, so each part must be cheap to clone.
struct Flow<'h, 'c> {
    host: &'h Host<'c>,
    scope: Scope,
    /// The op after which `scope` last changed. Equal groups share a kernel only under equal facts.
    facts_since: Option<Op<'c>>,
    sizes: Sizes<'c>,
    /// Sizes that are known not to overflow while `ok` is set.
    sound_sizes: HashTrieSet<Expr>,
    ok: Reg<'c>,
    results: Results<'c>,
    /// The buffers of the block's results, by number, once they are known.
    result_buffers: HashMap<usize, Reg<'c>>,
}

/// Where a block's results go.
#[derive(Clone, Copy)]
enum Results<'c> {
    Outputs,
    /// Each in an arena of its own, counting from this one. The block's terminator gives their shapes.
    Arenas(i64, Op<'c>),
    /// They are in `result_buffers` from the start, or there are none.
    Given,
}

/// Adds the entry function and its kernels to the module.
pub fn emit<'c>(
    (position, function): (usize, Function<'c>),
    surroundings: Surroundings<'c>,
    layout: &WeightLayout<'c>,
    manifest: Manifest,
) -> Result<Manifest> {
    let symbol = abi::entry_symbol(position);
    let code = Code::function(surroundings.module, &symbol, &[Num::Ptr], Some(Num::I32), function.op().location());
    let [call] = code.parameters();
    let services = Services(call);
    let sizes = services.sizes(surroundings.dims.clone(), true);
    let host = Host {
        code: &code,
        function,
        position,
        surroundings,
        services,
        arguments: code.stack_words(MOST_WORDS),
        inputs: function.inputs().into_iter().zip(0..).collect(),
        weights: layout.offsets.iter().map(|(&value, &offset)| (value, offset)).collect(),
        buffers: RefCell::default(),
        arenas: RefCell::default(),
        scratch_arena: OnceCell::new(),
        deferred_groups: Cell::new(0),
        deferred_scratch: RefCell::default(),
        transfers: Cell::new(0),
        started: RefCell::default(),
        manifest: RefCell::new(manifest),
        kernels: RefCell::default(),
    };
    code.end_preamble();
    let mut flow = Flow {
        host: &host,
        scope: Scope::at_entry(function)?,
        facts_since: None,
        sizes,
        sound_sizes: HashTrieSet::new(),
        ok: code.flag(true),
        results: Results::Outputs,
        result_buffers: HashMap::new(),
    };
    flow.run(function.body())?;
    code.finish(Some((!flow.ok).resize(Num::I32, true)));
    code.split_into_parts();
    Ok(host.manifest.take())
}

impl<'c> Host<'c> {
    /// That of a deferred group is its own, so that nothing can move it before the group has run. Those of its
    /// kernels that ask for the same `bytes` share it, at whichever sizes each runs.
    fn scratch_arena(&self, group: Op<'c>, bytes: &Expr) -> Result<i64> {
        let shared = self.scratch_arena.get_or_init(|| first_unused_arena(self.function)).clone()?;
        let numbers = &mut self.deferred_scratch.borrow_mut();
        let next = numbers.len() as i64 + 1;
        Ok(shared + Deferral::of(group).map_or(0, |_| *numbers.entry((group, bytes.clone())).or_insert(next)))
    }

    fn add_check(&self, op: Op<'_>, message: String, claim: Option<Claim>) -> i64 {
        let checks = &mut self.manifest.borrow_mut().checks;
        checks.push(manifest::Check { message, claim, location: source_of(op) });
        checks.len() as i64 - 1
    }
}

/// Users' text must not be taken for the runtime's placeholders.
fn literal(text: &str) -> String {
    text.replace("{value}", "{ value }").replace("{limit}", "{ limit }")
}

impl<'c> Flow<'_, 'c> {
    fn run(&mut self, block: Block<'c>) -> Result<()> {
        for op in block.ops() {
            self.host.code.location.set(op.location());
            self.lower(op).map_err(|error| error.at(op.location()))?;
            if op.is(Opcode::Assert) || !self.scope.dims_defined_by(op).is_empty() {
                self.facts_since = Some(op);
            }
            self.scope.advance(op)?;
        }
        Ok(())
    }

    #[allow(unreachable_patterns, reason = "a few pure ops stand outside groups")]
    fn lower(&mut self, op: Op<'c>) -> Result<()> {
        match op.kind() {
            None if op.name() == WAIT => self.wait(op),
            None if let Some(transfer) = op.transfer() => self.start_transfer(op, &transfer)?,
            None | Some(Kind::Yield | Kind::Weight { .. } | Kind::Constant { .. }) => {}
            Some(Kind::Reshape(_)) => self.set_buffers([(op.result(), self.buffer(op.input()))]),
            Some(Kind::Group) => self.launch_group(op)?,
            Some(Kind::Assert { claim, message }) => self.check_claim(op, claim, &message),
            Some(Kind::Require { message }) => {
                let holds = self.read_scalar(op.input());
                self.check(holds, self.host.add_check(op, literal(&message), None), None);
            }
            Some(Kind::Item { dim, max }) => {
                let value = self.read_scalar(op.input());
                self.define(op, &dim, value);
                if let Some(max) = max {
                    self.check_claim(op, Expr::dim(&dim).at_most(max), "a data-dependent size is too large");
                }
            }
            Some(Kind::If { claim }) => self.branch(op, claim)?,
            Some(Kind::While) => self.repeat(op)?,
            Some(Kind::Custom(custom)) => self.call_custom(op, &custom)?,
            Some(Kind::Concat { .. }) if appended_result(op).is_some() => self.append(op)?,
            Some(pure_kind!()) => {
                return Err(Diagnostic::error(format!("{} is in no group: run --fuse first", op.name())));
            }
        }
        Ok(())
    }

    fn buffer(&self, value: Value<'c>) -> Reg<'c> {
        let Host { services, inputs, weights, buffers, .. } = self.host;
        let input = || inputs.get(&value).map(|&number| services.input(number));
        let weight = || services.weights().offset(Num::I8, weights[&value] as i64);
        buffers.borrow().get(&value).copied().or_else(input).unwrap_or_else(weight)
    }

    fn set_buffers(&self, buffers: impl IntoIterator<Item = (Value<'c>, Reg<'c>)>) {
        self.host.buffers.borrow_mut().extend(buffers);
    }

    /// Calls a service, which tells whether it went well, unless something has failed already.
    fn attempt(&mut self, service: impl FnOnce() -> Reg<'c>) {
        self.ok = self.host.code.when_or(self.ok, self.ok, service);
    }

    fn read_scalar(&mut self, scalar: Value<'c>) -> Reg<'c> {
        let (host, num, buffer) = (self.host, Num::of(scalar.element()), self.buffer(scalar));
        host.arguments.set(0, host.code.int(0));
        self.attempt(|| host.services.read(host.arguments, buffer, host.code.int(num.bytes())));
        host.arguments.get(num, 0)
    }

    fn check(&mut self, holds: Reg<'c>, check: i64, value: Option<Reg<'c>>) {
        let code = self.host.code;
        code.when(self.ok & !holds, || {
            self.host.services.fail(code.int(check), value.unwrap_or_else(|| code.int(0)), code.int(0))
        });
        self.ok = self.ok & holds;
    }

    fn check_claim(&mut self, op: Op<'c>, claim: Claim, why: &str) {
        let holds = self.sizes.holds(&claim);
        self.check(
            holds,
            self.host.add_check(op, format!("{}: {claim} does not hold", literal(why)), Some(claim)),
            None,
        );
    }

    fn define(&mut self, op: Op<'c>, dim: &str, value: Reg<'c>) {
        let constraint = self.scope.declared(dim);
        let holds =
            value.ge(constraint.min) & value.le(constraint.max.unwrap_or(i64::MAX)) & (value % constraint.mul).eq(0);
        let rule = if constraint == Default::default() { "min(0)".to_owned() } else { constraint.to_string() };
        let message = format!("the data-dependent size {dim} is {{value}}, which breaks its constraint, {rule}");
        self.check(holds, self.host.add_check(op, message, None), Some(value));
        self.sizes.define(dim, value);
    }

    /// The value of a size. The run fails if it cannot be computed.
    fn sound_size(&mut self, op: Op<'c>, size: &Expr) -> Reg<'c> {
        let computed = self.sizes.size(size);
        if let Some(fault) = computed.fault.filter(|_| !self.sound_sizes.contains(size)) {
            self.sound_sizes.insert_mut(size.clone());
            let message = "a size overflows 64 bits or divides by zero".to_owned();
            let dims = size.dims().into_iter().filter(|dim| self.scope.is_bound(dim));
            let involved = Claim::And(dims.map(|dim| Expr::dim(&dim).at_least(0)).collect());
            self.check(!fault, self.host.add_check(op, message, Some(involved)), None);
        }
        computed.value
    }

    /// Asks the runtime for memory, which fails the run if there is none.
    fn allocate(&mut self, ask: impl FnOnce() -> Reg<'c>) -> Reg<'c> {
        let buffer = self.host.code.when_or(self.ok, self.host.code.number(Num::Ptr, 0.0), ask);
        self.ok = !buffer.is_null();
        buffer
    }

    fn reserve(&mut self, op: Op<'c>, arena: i64, bytes: &Expr) -> Reg<'c> {
        let (services, bytes) = (self.host.services, self.sound_size(op, bytes));
        self.allocate(|| services.reserve(arena, bytes))
    }
}
