//! An opcode's modifiers. Decoding takes those that it understands, and any that is left is an error.

use crate::error::{Error, Result};
use crate::ptx::{Instruction, Type};

pub struct Opcode<'a> {
    pub name: &'a str,
    modifiers: Vec<&'a str>,
    text: &'a str,
    line: u32,
}

impl<'a> Opcode<'a> {
    pub fn new(instruction: &Instruction<'a>) -> Self {
        let mut words = instruction.opcode.split('.');
        let name = words.next().unwrap_or_default();
        Self { name, modifiers: words.collect(), text: instruction.opcode, line: instruction.line }
    }

    /// Takes the first modifier of which `read` makes something.
    pub fn take<T>(&mut self, read: impl Fn(&'a str) -> Option<T>) -> Option<T> {
        let (index, value) = self.modifiers.iter().enumerate().find_map(|(at, word)| Some((at, read(word)?)))?;
        self.modifiers.remove(index);
        Some(value)
    }

    /// All that are left, as they were written.
    pub fn take_rest(&mut self) -> String {
        std::mem::take(&mut self.modifiers).join(".")
    }

    pub fn one_of(&mut self, choices: &[&str]) -> Option<&'a str> {
        self.take(|word| choices.contains(&word).then_some(word))
    }

    pub fn flag(&mut self, name: &str) -> bool {
        self.one_of(&[name]).is_some()
    }

    pub fn require(&mut self, choices: &[&str]) -> Result<&'a str> {
        self.one_of(choices).map_or_else(|| self.unknown(), Ok)
    }

    /// Takes the next type, which must be one that the instruction allows.
    pub fn ty(&mut self, is_allowed: impl Fn(Type) -> bool) -> Result<Type> {
        self.take(Type::named).filter(|&ty| is_allowed(ty)).map_or_else(|| self.unknown(), Ok)
    }

    pub fn has_float_type(&self) -> bool {
        self.modifiers.iter().any(|word| Type::named(word).is_some_and(Type::is_float))
    }

    pub fn unknown<T>(&self) -> Result<T> {
        Err(Error::invalid_ptx(self.line, format!("unknown instruction `{}`", self.text)))
    }

    pub fn finish(self) -> Result<()> {
        match self.modifiers.first() {
            Some(word) => Err(Error::invalid_ptx(self.line, format!("unknown modifier .{word} in `{}`", self.text))),
            None => Ok(()),
        }
    }
}
