//! Branches and calls. A call is decoded by decoding the function's body in its place.

use std::mem;

use super::Decoder;
use super::opcode::Opcode;
use super::scope::{Binding, Scopes};
use crate::error::Result;
use crate::program::{Action, Condition};
use crate::ptx::{Operand, Space, Type};

impl<'a> Decoder<'a> {
    pub(super) fn control(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        opcode.flag("uni");
        let action = match (opcode.name, operands) {
            ("bra", [Operand::Name(label)]) => Action::Branch(self.label(label)?),
            ("brx", [index, Operand::Name(table)]) if let Some(Binding::Targets(labels)) = self.scopes.find(table) => {
                opcode.require(&["idx"])?;
                let targets = labels.iter().map(|label| self.label(label)).collect::<Result<_>>()?;
                Action::IndexedBranch { index: self.source(index, Type::U32)?, targets }
            }
            ("ret", []) => self.calls.last().map_or(Action::Exit, |&(_, after)| Action::Branch(after)),
            ("exit", []) => Action::Exit,
            ("trap", []) => Action::Trap,
            ("call", [Operand::List(results), Operand::Name(name), Operand::List(arguments)]) => {
                return self.call(name, results, arguments);
            }
            ("call", [Operand::List(results), Operand::Name(name)]) => return self.call(name, results, &[]),
            ("call", [Operand::Name(name), Operand::List(arguments)]) => {
                return self.call(name, &[], arguments);
            }
            ("call", [Operand::Name(name)]) => return self.call(name, &[], &[]),
            (name, _) => return self.refuse(format!("`{name}` has the wrong operands")),
        };
        self.emit(action);
        Ok(())
    }

    fn call(&mut self, name: &'a str, results: &[Operand<'a>], arguments: &[Operand<'a>]) -> Result<()> {
        let Some(callee) = self.module.functions.iter().find(|found| found.name == name && !found.is_entry) else {
            return self.refuse(format!("the function `{name}` is not defined"));
        };
        if self.calls.iter().any(|&(caller, _)| caller == name) {
            return self.refuse(format!("`{name}` is recursive, which is not supported"));
        }
        if (results.len(), arguments.len()) != (callee.results.len(), callee.parameters.len()) {
            return self.refuse(format!("the call does not fit the parameters of `{name}`"));
        }
        let mut scopes = Scopes::default();
        scopes.enter();
        for (formal, actual) in callee.results.iter().zip(results).chain(callee.parameters.iter().zip(arguments)) {
            let Some((Space::Local, address)) = self.variable(actual) else {
                return self.refuse(format!("{actual:?} is not a .param variable"));
            };
            scopes.declare(formal.name, Binding::Variable(Space::Local, address));
        }

        let after = self.new_label();
        if let Some(guard) = self.guard {
            self.guard = Some(Condition { negated: !guard.negated, ..guard });
            self.emit(Action::Branch(after));
        }
        let callers_scopes = mem::replace(&mut self.scopes, scopes);
        self.calls.push((name, after));
        self.block(&callee.body)?;
        self.calls.pop();
        self.scopes = callers_scopes;
        self.place(after);
        Ok(())
    }
}
