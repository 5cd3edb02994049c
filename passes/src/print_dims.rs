//! Remarks on each value: which of its axes are dynamic and why, or for a scalar whether it is dynamic.

use std::collections::HashSet;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Function, Kind, Result, Scope, Severity, walk};
use dynopt_shapes::{Expr, Facts};

use crate::PassContext;
use crate::dims::{InputAxis, input_axes};

pub fn print_dims(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let mut printer = Printer { axes: input_axes(function), static_scalars: HashSet::new() };
    let mut remark = |value: Value<'_>, text: String| {
        let remark = Diagnostic { severity: Severity::Remark, ..Diagnostic::error(text) };
        context.diagnostics.push(remark.at(value.location()));
    };
    let entry = Scope::at_entry(function)?;
    for (index, input) in function.inputs().into_iter().enumerate() {
        remark(input, format!("{}: {}", function.input_name(index), printer.describe(input, &entry.facts)));
    }
    walk(function, &mut |op, scope| {
        if printer.gives_static_scalar(op, &scope.facts) {
            printer.static_scalars.insert(op.result());
        }
        for result in op.results() {
            remark(result, printer.describe(result, &scope.facts));
        }
        Ok(())
    })
}

struct Printer<'c> {
    axes: Vec<InputAxis>,
    static_scalars: HashSet<Value<'c>>,
}

impl<'c> Printer<'c> {
    fn gives_static_scalar(&self, op: Op<'c>, facts: &Facts) -> bool {
        match op.kind() {
            Some(Kind::Size(size)) => !facts.is_dynamic(&size),
            Some(kind) if kind.is_pure() && op.result().rank() == 0 => {
                op.operands().iter().all(|operand| self.static_scalars.contains(operand))
            }
            _ => false,
        }
    }

    fn describe(&self, value: Value<'c>, facts: &Facts) -> String {
        let ty = value.ty();
        if ty.shape.is_empty() {
            let flag = if self.static_scalars.contains(&value) { "static" } else { "dynamic" };
            return format!("{ty} is a {flag} scalar");
        }
        let dynamic = ty.shape.iter().enumerate().filter(|(_, size)| facts.is_dynamic(size));
        let axes: Vec<_> = dynamic.map(|(axis, size)| format!("axis {axis} from {}", self.origins(size))).collect();
        if axes.is_empty() { format!("{ty} is static") } else { format!("{ty} is dynamic: {}", axes.join("; ")) }
    }

    fn origins(&self, size: &Expr) -> String {
        let mut origins = Vec::new();
        for dim in size.dims() {
            let carriers = self.axes.iter().filter(|axis| axis.size.dims().contains(&dim));
            let carriers: Vec<_> = carriers.map(InputAxis::to_string).collect();
            let found = if carriers.is_empty() { vec![format!("data ({dim})")] } else { carriers };
            let new: Vec<_> = found.into_iter().filter(|origin| !origins.contains(origin)).collect();
            origins.extend(new);
        }
        origins.join(", ")
    }
}
