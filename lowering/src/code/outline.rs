//! Long computations that are emitted once in a module, and called.

use melior::dialect::llvm;
use melior::ir::attribute::{FlatSymbolRefAttribute, TypeAttribute};
use melior::ir::{Attribute, Location};

use super::{Code, Reg};

impl<'c> Code<'c> {
    /// Calls the module's function of this name, which takes scalars and returns nothing. The first call makes it.
    pub fn call_shared<const N: usize>(
        &'c self,
        name: &str,
        arguments: [Reg<'c>; N],
        body: impl for<'f> FnOnce([Reg<'f>; N]),
    ) {
        if !self.knows(name) {
            let (types, location) = (arguments.map(|argument| argument.num), Location::unknown(self.context()));
            let function = Code::function(self.module, name, &types, None, location);
            body(function.parameters());
            function.finish(None);
        }
        self.call(name, &arguments, None);
    }

    /// Calls `body` as a function of the module. The operands and the result have one element type, and there
    /// is one function for each name, element type and number of lanes.
    pub fn outlined(
        &'c self,
        name: &str,
        operands: &[Reg<'c>],
        body: impl for<'f> FnOnce(&[Reg<'f>]) -> Reg<'f>,
    ) -> Reg<'c> {
        let (num, context) = (operands[0].num, self.context());
        let lanes = operands.iter().fold(1, |lanes, operand| lanes.max(operand.lanes));
        let name = format!("{name}_{num:?}x{lanes}").to_lowercase();
        if !self.knows(&name) {
            let (location, value_type) = (Location::unknown(context), num.to_mlir(context, lanes));
            let code = Code::function(self.module, &name, &[], None, location);
            let signature = llvm::r#type::function(value_type, &vec![value_type; operands.len()], false);
            code.function.set("function_type", &Attribute::from(TypeAttribute::new(signature)));
            let entry = code.function.blocks()[0];
            let parameter = |_| Reg { code: &code, value: entry.add_argument(value_type, location), num, lanes };
            code.finish(Some(body(&operands.iter().map(parameter).collect::<Vec<_>>())));
        }
        let arguments: Vec<_> = operands.iter().map(|operand| operand.splat(lanes)).collect();
        let [segments, bundles] = self.call_layout(&arguments);
        let callee = ("callee", FlatSymbolRefAttribute::new(context, &name).into());
        self.compute("llvm.call", &arguments, num, lanes, &[callee, segments, bundles])
    }
}
