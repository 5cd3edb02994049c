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

use dynopt_dialects::ir::{Op, Printing, print_module};
use dynopt_dialects::{Diagnostic, Function, verify};
use dynopt_passes::manager::UserPass;
use dynopt_passes::{PassContext, SourceQuery, infer_shapes, simplify, unfuse};
use dynopt_runtime::CustomOp;

pub use groups::Group;
pub(crate) use groups::find_groups;
pub use nodes::Node;
pub use patterns::{Match, Patterns};

use crate::compile::configure;
use crate::embed::Source;
use crate::embed::host::{self, Task};
use crate::error::Error;
use crate::options::Options;
use crate::read::read;
use crate::weights;

/// A program as it was imported or written, with its shapes inferred and its weights at hand.
#[derive(Clone, Debug)]
pub struct Graph(Source);

impl Graph {
    pub fn new(source: &Source, options: &Options) -> Result<Self, Error> {
        let custom_ops = [&source.custom_ops[..], &options.custom_ops].concat();
        with_module(source, options, |module, context| {
            for function in Function::all(module) {
                infer_shapes(function, context)?;
                unfuse(function, context)?;
            }
            Ok(Self::of(module, context, custom_ops))
        })
    }

    /// One group for each call of a module of this class, such as `Linear` or `torch.nn.Linear`.
    pub fn module_groups(&self, class: &str) -> Result<Vec<Group>, Error> {
        self.groups(SourceQuery::Module(class.to_owned()))
    }

    /// One group for each call of a source op, such as `linear` or `aten.linear.default`.
    pub fn op_groups(&self, name: &str) -> Result<Vec<Group>, Error> {
        self.groups(SourceQuery::Op(name.to_owned()))
    }

    /// Every match, in the order of the program.
    pub fn find(&self, patterns: &Patterns) -> Result<Vec<Match>, Error> {
        let patterns = patterns.clone();
        self.with(move |module, _| patterns.find(module))
    }

    /// Replaces each match that has a replacement and no [obstacle](Match::obstacle), and returns their number.
    pub fn replace(&mut self, patterns: &Patterns) -> Result<usize, Error> {
        let patterns = patterns.clone();
        self.edit(move |function, context| patterns.replace(function, context))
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
        let mut source = Source::of_module(module);
        source.weights = context.weights.clone();
        source.custom_ops = custom_ops;
        Self(source)
    }

    fn groups(&self, query: SourceQuery) -> Result<Vec<Group>, Error> {
        self.with(|module, _| Ok(find_groups(module, &[query])))
    }

    fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(Op<'_>, &mut PassContext) -> Outcome<T> + Send + 'static,
    ) -> Result<T, Error> {
        with_module(&self.0, &Options::default(), work)
    }

    /// Adds up what `change` returns. After an error, the graph is as it was.
    fn edit(
        &mut self,
        change: impl Fn(Function<'_>, &mut PassContext) -> Outcome<usize> + Send + 'static,
    ) -> Result<usize, Error> {
        let custom_ops = self.0.custom_ops.clone();
        let count;
        (*self, count) = self.with(move |module, context| {
            let count =
                Function::all(module).into_iter().map(|function| change(function, context)).sum::<Outcome<_>>()?;
            verify(module)?;
            Ok((Self::of(module, context, custom_ops), count))
        })?;
        Ok(count)
    }
}

impl Patterns {
    /// Refuses a replacement that does not fit wherever its pattern does.
    pub fn new(source: &Source) -> Result<Self, Error> {
        host::run(source, &Options::default(), None, |task| Self::read(task.source)).map(|(patterns, _)| patterns)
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
fn with_module<T: Send + 'static>(
    source: &Source,
    options: &Options,
    work: impl FnOnce(Op<'_>, &mut PassContext) -> Outcome<T> + Send + 'static,
) -> Result<T, Error> {
    let with_program = |Task { context, source, options, shared, .. }: Task<'_>| {
        configure(source, options, shared)?;
        let program = read(context, source, options, shared)?.with_weights(source, shared)?;
        work(program.module(), &mut PassContext { weights: shared.weights.clone(), ..PassContext::default() })
    };
    host::run(source, options, None, with_program).map(|(made, _)| made)
}
