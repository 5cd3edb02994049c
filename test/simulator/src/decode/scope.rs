//! What names mean in nested blocks.

use std::collections::HashMap;

use crate::machine::Register;
use crate::ptx::Space;

#[derive(Clone, Copy)]
pub enum Binding<'a> {
    Register(Register),
    /// With its address in that space.
    Variable(Space, u64),
    Label(usize),
    Targets(&'a [&'a str]),
}

#[derive(Default)]
pub struct Scopes<'a>(Vec<Scope<'a>>);

#[derive(Default)]
struct Scope<'a> {
    names: HashMap<&'a str, Binding<'a>>,
    numbered: HashMap<&'a str, Vec<Register>>,
}

impl<'a> Scopes<'a> {
    pub fn enter(&mut self) {
        self.0.push(Scope::default());
    }

    pub fn leave(&mut self) {
        self.0.pop();
    }

    /// False if the innermost scope has the name already.
    pub fn declare(&mut self, name: &'a str, binding: Binding<'a>) -> bool {
        self.innermost().names.insert(name, binding).is_none()
    }

    pub fn declare_numbered(&mut self, prefix: &'a str, registers: Vec<Register>) {
        self.innermost().numbered.insert(prefix, registers);
    }

    pub fn find(&self, name: &str) -> Option<Binding<'a>> {
        let prefix = name.trim_end_matches(|last: char| last.is_ascii_digit());
        let number = name[prefix.len()..].parse::<usize>().ok();
        self.0.iter().rev().find_map(|scope| {
            let numbered = || scope.numbered.get(prefix)?.get(number?).copied().map(Binding::Register);
            numbered().or_else(|| scope.names.get(name).copied())
        })
    }

    fn innermost(&mut self) -> &mut Scope<'a> {
        self.0.last_mut().expect("declarations are made inside a function")
    }
}
