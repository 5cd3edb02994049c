//! One `dyn.group` as one function, or two. A kernel is called once for each task, on any thread, with an array of
//! words: the call, the number of its first check, its result's address, then each operand's.

mod attention;
mod elements;
mod indexing;
mod loops;
mod matmul;
mod positions;
mod regularity;
mod rows;
mod sequential;
mod tile;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Kind, Result};
use dynopt_passes::VectorUnit;
use dynopt_passes::index::{Indexing, Variation};
use dynopt_shapes::{Expr, Facts};

pub use indexing::index_checks;

use crate::code::{Code, Num, Reg, Sizes};
use crate::services::Services;

/// Words before the operands' addresses.
pub const FIXED_ARGUMENTS: usize = 3;

/// How the host runs a kernel.
#[derive(Clone)]
pub struct Launch {
    pub symbol: String,
    pub schedule: Schedule,
    /// It only copies an operand to the result, which is needless if they share a buffer.
    pub is_copy: bool,
}

/// These may depend on [`Sizes::threads`].
#[derive(Clone)]
pub struct Schedule {
    /// The kernel must not run if this is 0.
    pub elements: Expr,
    pub tasks: Expr,
    pub scratch_bytes: Expr,
}

/// What all kernels of a module share.
pub struct Surroundings<'c> {
    pub module: Op<'c>,
    pub unit: VectorUnit,
    pub dims: Rc<[String]>,
}

struct Kernel<'c> {
    code: &'c Code<'c>,
    facts: &'c Facts,
    unit: VectorUnit,
    group: Op<'c>,
    task: Reg<'c>,
    scratch: Reg<'c>,
    services: Services<'c>,
    first_check: Reg<'c>,
    result: Reg<'c>,
    operands: HashMap<Value<'c>, Reg<'c>>,
    sizes: RefCell<Sizes<'c>>,
    /// By the `id` of their atoms. A consecutive variable is held as its first lane.
    variables: RefCell<Vec<(Reg<'c>, Variation)>>,
}

fn anchor(group: Op<'_>) -> Option<(Op<'_>, Kind)> {
    let is_anchor = |kind: &Kind| {
        matches!(
            kind,
            Kind::Matmul | Kind::Attention(_) | Kind::Scan(_) | Kind::Argsort { .. } | Kind::Scatter { .. }
        )
    };
    group.blocks()[0].ops().into_iter().find_map(|op| Some((op, op.kind().filter(is_anchor)?)))
}

/// A word for what a group does.
pub fn describe(group: Op<'_>) -> String {
    let has = |name| group.blocks()[0].ops().iter().any(|op| op.name() == name);
    let plain = ["dyn.reduce", "dyn.gather", "dyn.concat", "dyn.pad"].into_iter().find(|&name| has(name));
    anchor(group).map_or(plain.unwrap_or("dyn.map")["dyn.".len()..].to_owned(), |(_, kind)| kind.mnemonic())
}

pub fn emit(
    surroundings: &Surroundings<'_>,
    group: Op<'_>,
    facts: &Facts,
    symbol: &str,
) -> Result<Vec<Launch>> {
    check_supported(group)?;
    let launch = |suffix: &str, body: &dyn for<'c> Fn(&Kernel<'c>) -> Result<Schedule>| {
        let symbol = format!("{symbol}{suffix}");
        let code = Code::function(
            surroundings.module,
            &symbol,
            &[Num::Ptr, Num::I64, Num::Ptr],
            None,
            group.location(),
        );
        let schedule = body(&Kernel::start(&code, surroundings, group, facts))?;
        code.finish(None);
        Ok(Launch { symbol, schedule, is_copy: !suffix.is_empty() })
    };
    let main = launch("", &|kernel| match anchor(kernel.group) {
        Some((op, Kind::Matmul)) => matmul::emit(kernel, op),
        Some((op, Kind::Attention(options))) => attention::emit(kernel, op, options),
        Some((op, Kind::Scan(combiner))) => Ok(sequential::scan(kernel, op, combiner)),
        Some((op, Kind::Argsort { descending })) => Ok(sequential::argsort(kernel, op, descending)),
        Some((op, Kind::Scatter { combiner, wrap })) => Ok(indexing::scatter(kernel, op, combiner, wrap)),
        _ => Ok(rows::emit(kernel, kernel.root())),
    });
    if !matches!(anchor(group), Some((_, Kind::Scatter { .. }))) {
        return Ok(vec![main?]);
    }
    let base = launch("_base", &|kernel| {
        Ok(rows::emit(kernel, kernel.root().producer().expect("a scatter").operand(1)))
    });
    Ok(vec![base?, main?])
}

fn check_supported(group: Op<'_>) -> Result<()> {
    for op in group.blocks()[0].ops() {
        let Some(kind) = op.kind() else { continue };
        let computes = match &kind {
            Kind::Map(function) => *function != dynopt_dialects::MapFn::Select,
            Kind::Scatter { combiner, .. } => combiner.is_some(),
            _ => matches!(
                kind,
                Kind::Reduce { .. }
                    | Kind::Scan(_)
                    | Kind::Argsort { .. }
                    | Kind::Matmul
                    | Kind::Attention(_)
            ),
        };
        if computes && op.operand(0).element().is_half() {
            return Err(Diagnostic::error(format!(
                "{} computes on half floats: run --widen-halves first",
                op.name()
            ))
            .at(op.location()));
        }
    }
    Ok(())
}

impl<'c> Kernel<'c> {
    fn start(code: &'c Code<'c>, surroundings: &Surroundings<'_>, group: Op<'c>, facts: &'c Facts) -> Self {
        let [arguments, task, scratch] = code.parameters();
        let services = Services(arguments.get(Num::Ptr, 0));
        let addresses = (FIXED_ARGUMENTS as i64..).map(|word| arguments.get(Num::Ptr, word));
        let kernel = Self {
            code,
            facts,
            unit: surroundings.unit,
            group,
            task,
            scratch,
            services,
            first_check: arguments.get(Num::I64, 1),
            result: arguments.get(Num::Ptr, 2),
            operands: group.blocks()[0].arguments().into_iter().zip(addresses).collect(),
            sizes: RefCell::new(services.sizes(surroundings.dims.clone(), false)),
            variables: RefCell::default(),
        };
        code.end_preamble();
        kernel
    }

    /// The value that the kernel stores.
    fn root(&self) -> Value<'c> {
        self.group.blocks()[0].yielded()[0]
    }

    fn indexing(&self) -> Indexing<'c> {
        Indexing(self.facts)
    }

    fn size(&self, expr: &Expr) -> Reg<'c> {
        self.code.in_preamble(|| self.sizes.borrow_mut().value(expr))
    }

    fn product(&self, sizes: &[Expr]) -> Expr {
        self.facts.simplify(&Expr::product(sizes))
    }

    /// Lanes in a register of this type.
    fn lanes_of(&self, num: Num) -> usize {
        self.unit.bytes / num.bytes() as usize
    }

    fn is_multiple(&self, size: &Expr, of: usize) -> bool {
        self.facts.divides(&Expr::int(of as i64), size)
    }

    fn is_at_most(&self, size: &Expr, limit: i64) -> bool {
        self.facts.holds(&size.at_most(limit))
    }
}

/// For a group that `--fuse` would not have made.
fn unsuitable(op: Op<'_>) -> Diagnostic {
    let message = format!(
        "the operands of {} are not laid out for this CPU: run --fuse with the same --cpu",
        op.name()
    );
    Diagnostic::error(message).at(op.location())
}
