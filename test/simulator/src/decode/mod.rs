//! Gives instructions their meaning, and refuses every one that it does not know in full.

mod bits;
mod compare;
mod control;
mod convert;
mod copies;
mod float;
mod groups;
mod integer;
mod lanewise;
mod matrix;
mod memory;
mod opcode;
mod operands;
mod order;
mod rounding;
mod scope;
mod synchronize;

use std::collections::HashMap;
use std::ptr;

pub(crate) use self::matrix::towards_zero;
use self::opcode::Opcode;
use self::scope::{Binding, Scopes};
use crate::error::{Error, Result};
use crate::launch::{DEFAULT_SHARED_BYTES, MAX_PARAMETER_BYTES, MAX_THREADS, volume};
use crate::machine::Register;
use crate::memory::Layout;
use crate::program::{Action, Condition, Kernel, Special, Step};
use crate::ptx::{Function, Instruction, Module, Operand, Space, Statement, Variable};

const MAX_SHARED_BYTES_OF_SM_90A: usize = 227 << 10;
const MAX_LOCAL_BYTES: usize = 512 << 10;
/// The carry flag, which no instruction names.
const CARRY: Register = Register { row: 0, bits: 1 };

/// `globals` has the addresses of the module's `.global` and `.const` variables.
pub fn kernel<'a>(module: &'a Module<'a>, entry: &'a Function<'a>, globals: &HashMap<&'a str, u64>) -> Result<Kernel> {
    let mut decoder = Decoder::new(module, entry.line);
    decoder.entry(entry, globals).map_err(|error| {
        let message = format!("kernel {}, {}", entry.name, error.message);
        Error { message, ..error }
    })?;
    let Decoder { mut steps, labels, parameters, shared, local, .. } = decoder;
    for step in &mut steps {
        match &mut step.action {
            Action::Branch(target) => *target = labels[*target],
            Action::IndexedBranch { targets, .. } => targets.iter_mut().for_each(|to| *to = labels[*to]),
            _ => {}
        }
    }
    Ok(Kernel {
        name: entry.name.into(),
        ranks: order::ranks(&steps),
        steps,
        register_rows: decoder.rows as usize,
        constants: decoder.constants.into_iter().map(|((_, value), register)| (register, value)).collect(),
        specials: decoder.specials.into_iter().map(|(special, register)| (register, special)).collect(),
        max_threads: entry.max_block.map_or(u64::MAX, volume).min(MAX_THREADS.into()),
        required_block: entry.required_block,
        max_dynamic_shared_bytes: DEFAULT_SHARED_BYTES.saturating_sub(shared.padded_bytes()),
        parameters,
        shared,
        local,
    })
}

struct Decoder<'a> {
    module: &'a Module<'a>,
    /// Until the end, branches name their targets by index into `labels`.
    steps: Vec<Step>,
    labels: Vec<usize>,
    scopes: Scopes<'a>,
    /// By declaration, so that all calls of a function share its storage.
    variables: HashMap<*const Variable<'a>, (Space, u64)>,
    declared_registers: HashMap<*const Statement<'a>, Vec<Register>>,
    /// The functions that are being inlined, each with the label that it returns to.
    calls: Vec<(&'a str, usize)>,
    rows: u32,
    /// By width and value.
    constants: HashMap<(u32, u64), Register>,
    specials: HashMap<Special, Register>,
    parameters: Layout,
    shared: Layout,
    local: Layout,
    /// Of the instruction that is being decoded.
    line: u32,
    guard: Option<Condition>,
}

impl<'a> Decoder<'a> {
    fn new(module: &'a Module<'a>, line: u32) -> Self {
        Self {
            module,
            steps: Vec::new(),
            labels: Vec::new(),
            scopes: Scopes::default(),
            variables: HashMap::new(),
            declared_registers: HashMap::new(),
            calls: Vec::new(),
            rows: CARRY.row + 1,
            constants: HashMap::new(),
            specials: HashMap::new(),
            parameters: Layout::default(),
            shared: Layout::default(),
            local: Layout::default(),
            line,
            guard: None,
        }
    }

    fn entry(&mut self, entry: &'a Function<'a>, globals: &HashMap<&'a str, u64>) -> Result<()> {
        for variable in &self.module.variables {
            if let Some(&address) = globals.get(variable.name) {
                self.variables.insert(variable, (variable.space, address));
            }
        }
        self.scopes.enter();
        for parameter in &entry.parameters {
            let address = self.parameters.add(parameter.bytes, parameter.alignment);
            self.declare(parameter.name, Binding::Variable(Space::Param, address))?;
        }
        self.block(&entry.body)?;
        self.guard = None;
        self.emit(Action::Exit);

        self.line = entry.line;
        let is_sm_90a = self.module.exact_target && self.module.target == 90;
        let limits = [
            (Space::Param, &self.parameters, MAX_PARAMETER_BYTES),
            (Space::Shared, &self.shared, if is_sm_90a { MAX_SHARED_BYTES_OF_SM_90A } else { DEFAULT_SHARED_BYTES }),
            (Space::Local, &self.local, MAX_LOCAL_BYTES),
        ];
        for (space, layout, limit) in limits {
            let bytes = layout.padded_bytes();
            if bytes > limit {
                return self.refuse(format!("{bytes} bytes of {} memory, but at most {limit} fit", space.name()));
            }
        }
        Ok(())
    }

    fn block(&mut self, statements: &'a [Statement<'a>]) -> Result<()> {
        self.scopes.enter();
        for statement in statements {
            if let Statement::Label(name) = statement {
                let label = self.new_label();
                self.declare(name, Binding::Label(label))?;
            }
        }
        statements.iter().try_for_each(|statement| self.statement(statement))?;
        self.scopes.leave();
        Ok(())
    }

    fn statement(&mut self, statement: &'a Statement<'a>) -> Result<()> {
        match statement {
            Statement::Label(name) => self.label(name).map(|label| self.place(label)),
            Statement::BranchTargets { name, labels } => self.declare(name, Binding::Targets(labels)),
            &Statement::Registers { name, bits, count } => {
                let place = ptr::from_ref(statement);
                if !self.declared_registers.contains_key(&place) {
                    let registers = (0..count.unwrap_or(1)).map(|_| self.new_register(bits)).collect();
                    self.declared_registers.insert(place, registers);
                }
                let registers = self.declared_registers[&place].clone();
                if count.is_none() {
                    return self.declare(name, Binding::Register(registers[0]));
                }
                self.scopes.declare_numbered(name, registers);
                Ok(())
            }
            Statement::Variable(variable) => {
                let (space, address) = self.address_of(variable);
                self.declare(variable.name, Binding::Variable(space, address))
            }
            Statement::Block(statements) => self.block(statements),
            Statement::Instruction(instruction) => self.instruction(instruction),
        }
    }

    /// The `.param` variables through which a call passes its arguments live in local memory.
    fn address_of(&mut self, variable: &'a Variable<'a>) -> (Space, u64) {
        *self.variables.entry(variable).or_insert_with(|| match variable.space {
            Space::Shared if variable.is_dynamic => (Space::Shared, self.shared.add_dynamic()),
            Space::Shared => (Space::Shared, self.shared.add(variable.bytes, variable.alignment)),
            _ => (Space::Local, self.local.add(variable.bytes, variable.alignment)),
        })
    }

    fn instruction(&mut self, instruction: &'a Instruction<'a>) -> Result<()> {
        self.line = instruction.line;
        self.guard = instruction.guard.as_ref().map(|guard| self.condition(guard)).transpose()?;
        let mut opcode = Opcode::new(instruction);
        self.dispatch(&mut opcode, &instruction.operands)?;
        opcode.finish()
    }

    fn dispatch(&mut self, opcode: &mut Opcode<'_>, operands: &'a [Operand<'a>]) -> Result<()> {
        match opcode.name {
            "ld" | "st" => self.load_or_store(opcode, operands),
            "atom" | "red" => self.atomic(opcode, operands),
            "cvta" | "isspacep" => self.generic_address(opcode, operands),
            "cp" => self.copy_async(opcode, operands),
            "mma" => self.multiply_matrices(opcode, operands),
            "wgmma" => self.multiply_in_group(opcode, operands),
            "ldmatrix" => self.load_matrices(opcode, operands),
            "cvt" => self.convert(opcode, operands),
            "setp" => self.compare(opcode, operands),
            "selp" => self.select(opcode, operands),
            "testp" => self.classify(opcode, operands),
            "mov" => self.copy(opcode, operands),
            "and" | "or" | "xor" | "not" => self.logic(opcode, operands),
            "shl" | "shr" | "shf" => self.shift(opcode, operands),
            "popc" | "clz" | "brev" | "bfind" => self.scan_bits(opcode, operands),
            "bfe" | "bfi" | "prmt" => self.rearrange_bits(opcode, operands),
            "bra" | "brx" | "call" | "ret" | "exit" | "trap" => self.control(opcode, operands),
            "bar" | "barrier" => self.barrier(opcode, operands),
            "membar" | "fence" => self.fence(opcode, operands),
            "shfl" | "vote" | "redux" => self.collective(opcode, operands),
            _ if opcode.has_float_type() => self.float(opcode, operands),
            _ => self.integer(opcode, operands),
        }
    }

    fn emit(&mut self, action: Action) {
        self.steps.push(Step { line: self.line, guard: self.guard, action });
    }

    fn new_register(&mut self, bits: u32) -> Register {
        let register = Register { row: self.rows, bits };
        self.rows += bits.div_ceil(32);
        register
    }

    fn new_label(&mut self) -> usize {
        self.labels.push(0);
        self.labels.len() - 1
    }

    fn place(&mut self, label: usize) {
        self.labels[label] = self.steps.len();
    }

    fn declare(&mut self, name: &'a str, binding: Binding<'a>) -> Result<()> {
        if self.scopes.declare(name, binding) { Ok(()) } else { self.refuse(format!("`{name}` is declared twice")) }
    }

    fn require_target(&self, least: u32, what: &str) -> Result<()> {
        if self.module.target >= least { Ok(()) } else { self.refuse(format!("{what} needs sm_{least}")) }
    }

    fn refuse<T>(&self, message: impl std::fmt::Display) -> Result<T> {
        Err(Error::invalid_ptx(self.line, message))
    }
}
