//! Finds things in a program: the ops that came from a module or a source op, and the matches of a pattern.
//!
//! ```no_run
//! use dynopt::graph::{Graph, Patterns};
//! use dynopt::{Compiler, Options, Source};
//!
//! let mut graph = Graph::new(&Source::file("model.pt2"), &Options::default())?;
//! for linear in graph.module_groups("Linear")? {
//!     println!("{} has {} parameters", linear.module, linear.parameters.len());
//! }
//! graph.replace(&Patterns::new(&Source::file("gelu.mlir"))?)?;
//! let artifact = Compiler::default().compile(&graph.to_source())?;
//! # Ok::<(), dynopt::Error>(())
//! ```

mod groups;
mod nodes;
mod patterns;

use dynopt_dialects::ir::{Op, Printing, print_module, write_bytecode};
use dynopt_dialects::{Diagnostic, Function, verify};
use dynopt_passes::{PassContext, SourceQuery, infer_shapes, simplify, unfuse};

pub use groups::Group;
pub(crate) use groups::find_groups;
pub use nodes::Node;
pub use patterns::{Match, Patterns};

use crate::driver::{Console, Request, on_large_stack, run_embedded};
use crate::{CustomOp, Error, Options, Source, UserPass, pipeline, weights};

/// A program as it was imported or written, with its shapes inferred and its weights at hand.
#[derive(Clone, Debug)]
pub struct Graph(Source);

impl Graph {
    pub fn new(source: &Source, options: &Options) -> Result<Self, Error> {
        with_module(source, options, |module, context| {
            for function in Function::all(module) {
                infer_shapes(function, context)?;
                unfuse(function, context)?;
            }
            Ok(Self::of(module, context, [&source.custom_ops[..], &options.custom_ops].concat()))
        })
    }

    /// One group for each call of a module of this class, such as `Linear` or `torch.nn.Linear`.
    pub fn module_groups(&self, class: &str) -> Result<Vec<Group>, Error> {
        self.with(|module, _| Ok(find_groups(module, &[SourceQuery::Module(class.to_owned())])))
    }

    /// One group for each call of a source op, such as `linear` or `aten.linear.default`.
    pub fn op_groups(&self, name: &str) -> Result<Vec<Group>, Error> {
        self.with(|module, _| Ok(find_groups(module, &[SourceQuery::Op(name.to_owned())])))
    }

    /// Every match, in the order of the program.
    pub fn find(&self, patterns: &Patterns) -> Result<Vec<Match>, Error> {
        self.with(|module, _| patterns.find(module))
    }

    /// Replaces each match that has a replacement and no [obstacle](Match::obstacle), and returns their number.
    pub fn replace(&mut self, patterns: &Patterns) -> Result<usize, Error> {
        self.edit(|function, context| patterns.replace(function, context))
    }

    /// Merges equal ops and drops needless views, so that one pattern fits more ways of writing a model.
    pub fn simplify(&mut self) -> Result<(), Error> {
        self.edit(|function, context| simplify(function, context).map(|()| 0)).map(drop)
    }

    /// Its IR, in which values have the names that [`Node::value`] gives.
    pub fn text(&self) -> Result<String, Error> {
        self.with(|module, _| print_module(module, Printing::default()))
    }

    /// For [`Compiler`](crate::Compiler).
    pub fn to_source(&self) -> Source {
        self.0.clone()
    }

    fn of(module: Op<'_>, context: &PassContext, custom_ops: Vec<CustomOp>) -> Self {
        module.unset(weights::ATTRIBUTE);
        let mut source = Source::bytes(write_bytecode(module));
        source.weights = context.weights.clone();
        source.custom_ops = custom_ops;
        Self(source)
    }

    fn with<T: Send>(&self, work: impl FnOnce(Op<'_>, &mut PassContext) -> Outcome<T> + Send) -> Result<T, Error> {
        with_module(&self.0, &Options::default(), work)
    }

    /// Adds up what `change` returns. After an error, the graph is as it was.
    fn edit(
        &mut self,
        change: impl Fn(Function<'_>, &mut PassContext) -> Outcome<usize> + Send + Sync,
    ) -> Result<usize, Error> {
        let count;
        (*self, count) = self.with(|module, context| {
            let count =
                Function::all(module).into_iter().map(|function| change(function, context)).sum::<Outcome<_>>()?;
            verify(module)?;
            Ok((Self::of(module, context, self.0.custom_ops.clone()), count))
        })?;
        Ok(count)
    }
}

impl Patterns {
    /// Refuses a replacement that does not fit wherever its pattern does.
    pub fn new(source: &Source) -> Result<Self, Error> {
        let read = on_large_stack(|| source.read()).flatten().map_err(|error| to_error(&error, None))?;
        on_large_stack(|| Self::read(&read)).flatten().map_err(|error| to_error(&error, Some(&read)))
    }

    /// A pass with this name that makes the replacements, for [`Options::pass`].
    pub fn into_pass(self, name: &str) -> UserPass {
        UserPass::new(name, "Replace the matches of patterns", move |function, context| {
            unfuse(function, context)?;
            self.replace(function, context).map(drop)
        })
    }
}

type Outcome<T> = Result<T, Diagnostic>;

/// Reads the program afresh, so that no handle into MLIR outlives a call.
fn with_module<T: Send>(
    source: &Source,
    options: &Options,
    work: impl FnOnce(Op<'_>, &mut PassContext) -> Outcome<T> + Send,
) -> Result<T, Error> {
    // Weights are read only for a request that would run a pass.
    let pipelines = vec![pipeline::UNFUSE.name.to_owned()];
    let request = Request { options: options.clone(), pipelines, ..Request::default() };
    let (mut work, mut outcome) = (Some(work), None);
    run_embedded(&request, || source.read(), &mut |module, shared, _| {
        let mut context = PassContext { weights: shared.weights.clone(), ..PassContext::default() };
        outcome = work.take().map(|work| work(module, &mut context));
        false
    })?;
    outcome.expect("a program that has been read reaches the gate").map_err(|error| to_error(&error, None))
}

fn to_error(error: &Diagnostic, source: Option<&crate::source::Source>) -> Error {
    let (mut printed, mut message) = (std::io::sink(), Vec::new());
    let mut console = Console::new(&mut printed, &mut message, false);
    if let Some((source, text)) = source.and_then(|source| Some((source, source.text()?))) {
        console.add_source(&source.name, text);
    }
    console.report(error);
    Error::of_fault(error.fault, String::from_utf8_lossy(&message).trim_end())
}
