//! Builds a program op by op, for compilers that target dynopt.

mod control;
mod ops;
mod size;

use dynopt_dialects::ir::{self, Op, new_context};
use dynopt_dialects::{Builder as IrBuilder, Diagnostic, DimDeclaration, Function, Kind, TensorType, Weights, verify};
use dynopt_lowering::{dtype, element};
use dynopt_runtime::fork::{ForkGuard, unguarded};
use dynopt_runtime::{CustomOp, DType, ErrorCode, Tensor, contain_panic};
use dynopt_shapes::{Expr, is_dim_name};
use melior::ir::{Location, Module};

pub use ops::Fold;
pub use size::{Claim, Limits, Size};

use crate::embed::Source;
use crate::error::Error;
use crate::weights::to_array;
use crate::worker::{on_large_stack, quietly};

/// A program that is being built. Each method adds to it, and checks types and sizes at once. Nothing broadcasts or
/// changes its element type by itself.
///
/// An error names the line that made the call, and is final: every later call gives it again.
pub struct Builder<'g> {
    function: Function<'g>,
    inner: IrBuilder<'g>,
    /// `inner` does not know yet of the latest dims and inputs.
    is_stale: bool,
    /// The numbers of the regions around the builder, outermost first. The function's body is number 0.
    open_regions: Vec<usize>,
    regions_made: usize,
    results: Vec<(ir::Value<'g>, Role)>,
    weights: Weights,
    custom_ops: Vec<CustomOp>,
    failure: Option<Error>,
}

enum Role {
    Output(String),
    Update { input: usize },
}

/// A tensor of a [`Builder`].
#[derive(Clone, Copy)]
pub struct Value<'g> {
    value: ir::Value<'g>,
    region: usize,
}

impl Value<'_> {
    pub fn dtype(self) -> DType {
        dtype(self.value.element())
    }

    pub fn shape(self) -> Vec<Size> {
        self.value.shape().into_iter().map(Size::of).collect()
    }
}

impl std::fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Value({})", self.value.ty())
    }
}

impl<'g> Builder<'g> {
    /// The program that `describe` builds. That runs on another thread, whose stack suits the compiler.
    pub fn build(describe: impl FnOnce(&mut Builder<'_>) -> Result<(), Error> + Send) -> Result<Source, Error> {
        let work = || {
            let _guard = ForkGuard::new();
            let context = new_context();
            let owner = Module::new(Location::unknown(&context));
            let module = Op::of_module(&context, &owner);
            let mut builder = Builder::new(module).map_err(Error::of_diagnostic)?;
            let panicked = |panic| Error::new(ErrorCode::Misuse, format!("building the program panicked: {panic}"));
            unguarded(|| contain_panic(|| describe(&mut builder))).map_err(panicked)??;
            builder.finish(module)
        };
        on_large_stack(|| quietly(|| Ok(work()))).map_err(Error::of_diagnostic)?
    }

    fn new(module: Op<'g>) -> Result<Self, Diagnostic> {
        let function = Function::create(module, "main", module.location());
        function.set_dims(&Default::default());
        let (results, weights, custom_ops, failure) = Default::default();
        let inner = IrBuilder::new(function)?;
        Ok(Self {
            function,
            inner,
            is_stale: false,
            open_regions: vec![0],
            regions_made: 1,
            results,
            weights,
            custom_ops,
            failure,
        })
    }

    fn finish(self, module: Op<'g>) -> Result<Source, Error> {
        self.failure.map_or(Ok(()), Err)?;
        self.function.finish(&self.results.iter().map(|&(value, _)| value).collect::<Vec<_>>());
        for (number, (_, role)) in self.results.iter().enumerate() {
            match role {
                Role::Output(name) => self.function.set_result_attribute(number, Function::NAME, name),
                Role::Update { input } => {
                    self.function.set_result_attribute(number, Function::UPDATES, &(*input as i64))
                }
            }
        }
        self.function.update_signature();
        ir::verify_structure(module).and_then(|()| verify(module)).map_err(Error::of_diagnostic)?;
        let mut source = Source::of_module(module).named("<builder>");
        (source.weights, source.custom_ops) = (self.weights, self.custom_ops);
        Ok(source)
    }

    /// Declares a dim. The shapes of the inputs must determine it.
    #[track_caller]
    pub fn dim(&mut self, name: &str, limits: Limits) -> Result<Size, Error> {
        self.declare(|builder| {
            if !is_dim_name(name) {
                return Err(Diagnostic::error(format!("{name:?} cannot name a dim")));
            }
            let declaration = DimDeclaration { constraint: limits.constraint()?, example: None };
            if builder.function.dim(name).is_some() {
                return Err(Diagnostic::error(format!("there is already a dim called {name}")));
            }
            builder.function.set_dim(name, &declaration);
            Ok(Size::of(Expr::dim(name)))
        })
    }

    /// Adds an input. A call gives them in the order in which they were added.
    #[track_caller]
    pub fn input(&mut self, name: &str, dtype: DType, shape: &[Size]) -> Result<Value<'g>, Error> {
        self.declare(|builder| builder.add_input(name, &TensorType::new(element(dtype), exprs(shape)?)))
    }

    /// Adds a claim about the dims of the inputs so far, which every call must meet.
    #[track_caller]
    pub fn assume(&mut self, claim: Claim) -> Result<(), Error> {
        self.declare(|builder| {
            builder.function.set_assumptions(&[builder.function.assumptions()?, vec![claim.claim()?]].concat());
            builder.refresh()
        })
    }

    /// A copy of `value`, which the artifact will hold. Unlike a [`constant`](Self::constant), it may be large.
    #[track_caller]
    pub fn weight(&mut self, key: &str, value: &Tensor) -> Result<Value<'g>, Error> {
        self.op([], |builder, []| {
            let TensorType { element, shape } = builder.add_weight(key, value)?;
            builder.inner.build(Kind::Weight { key: key.to_owned(), element, shape }, &[])
        })
    }

    /// A tensor that a session keeps from one call to the next. See [`update`](Self::update).
    #[track_caller]
    pub fn state(&mut self, name: &str, initial: &Tensor) -> Result<Value<'g>, Error> {
        self.declare(|builder| {
            let ty = builder.add_weight(name, initial)?;
            let input = builder.add_input(name, &ty)?;
            builder.function.set_input_attribute(
                builder.function.body().argument_count() - 1,
                Function::STATE,
                &name.to_owned(),
            );
            Ok(input)
        })
    }

    /// State with no initial value, whose dynamic sizes may change from call to call. It starts empty along the axes
    /// that its [`update`](Self::update) changes, and otherwise as zeros.
    #[track_caller]
    pub fn blank_state(&mut self, name: &str, dtype: DType, shape: &[Size]) -> Result<Value<'g>, Error> {
        self.declare(|builder| {
            let input = builder.add_input(name, &TensorType::new(element(dtype), exprs(shape)?))?;
            builder.function.set_input_attribute(builder.function.body().argument_count() - 1, Function::STATE, &());
            Ok(input)
        })
    }

    /// Adds a result. A call returns them in the order in which they were added.
    #[track_caller]
    pub fn output(&mut self, name: &str, value: Value<'g>) -> Result<(), Error> {
        self.attempt(|builder| builder.add_result(value, Role::Output(name.to_owned())))
    }

    /// Gives a [`state`](Self::state) the value that it will have in the next call.
    #[track_caller]
    pub fn update(&mut self, state: Value<'g>, value: Value<'g>) -> Result<(), Error> {
        self.attempt(|builder| {
            let is_state = |&input: &usize| builder.function.is_state(input);
            let input = builder.function.inputs().iter().position(|&input| input == state.value).filter(is_state);
            let input = input.ok_or_else(|| Diagnostic::error("only state can be updated"))?;
            builder.add_result(value, Role::Update { input })
        })
    }

    fn add_input(&mut self, name: &str, ty: &TensorType) -> Result<Value<'g>, Diagnostic> {
        TensorType::from_mlir(ty.to_mlir(self.function.op().context()))?;
        let input = self.function.add_input(name, ty, self.inner.location);
        // Any other size could be negative, which is an error now.
        if !ty.shape.iter().all(|size| size.as_dim().is_some() || size.as_int().is_some_and(|size| size >= 0)) {
            self.refresh()?;
        }
        Ok(self.wrap(input))
    }

    fn add_weight(&mut self, key: &str, value: &Tensor) -> Result<TensorType, Diagnostic> {
        let array = to_array(value);
        let ty = TensorType::of_array(&array);
        match self.weights.insert(key.to_owned(), array) {
            Some(_) => Err(Diagnostic::error(format!("there is already a weight or state called {key}"))),
            None => Ok(ty),
        }
    }

    fn add_result(&mut self, value: Value<'g>, role: Role) -> Result<(), Diagnostic> {
        self.check_outermost()?;
        self.results.push((self.unwrap(value)?, role));
        Ok(())
    }

    fn check_outermost(&self) -> Result<(), Diagnostic> {
        match self.open_regions[..] {
            [_] => Ok(()),
            _ => Err(Diagnostic::error("a branch or a loop cannot add a dim, input, state, assumption or result")),
        }
    }

    /// Changes what is known at the function's entry, and so at every op since.
    #[track_caller]
    fn declare<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T, Diagnostic>) -> Result<T, Error> {
        self.at_caller(|builder| {
            builder.check_outermost()?;
            builder.is_stale = true;
            change(builder)
        })
    }

    /// This takes time in proportion to the program, so it waits until a run of declarations has ended.
    fn refresh(&mut self) -> Result<(), Diagnostic> {
        if std::mem::take(&mut self.is_stale) {
            let location = self.inner.location;
            self.inner = IrBuilder::new(self.function)?;
            self.inner.location = location;
            self.function.body().ops().into_iter().try_for_each(|op| self.inner.scope.advance(op))?;
        }
        Ok(())
    }

    #[track_caller]
    fn op<const N: usize>(
        &mut self,
        operands: [Value<'g>; N],
        build: impl FnOnce(&mut Self, [ir::Value<'g>; N]) -> Result<ir::Value<'g>, Diagnostic>,
    ) -> Result<Value<'g>, Error> {
        self.attempt(|builder| {
            builder.unwrap_all(&operands)?;
            let result = build(builder, operands.map(|operand| operand.value))?;
            Ok(builder.wrap(result))
        })
    }

    #[track_caller]
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Diagnostic>) -> Result<T, Error> {
        self.at_caller(|builder| builder.refresh().and_then(|()| work(builder)))
    }

    #[track_caller]
    fn at_caller<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Diagnostic>) -> Result<T, Error> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let _guard = ForkGuard::new();
        let (context, caller) = (self.function.op().context(), std::panic::Location::caller());
        let location = Location::new(context, caller.file(), caller.line() as usize, caller.column() as usize);
        self.inner.location = location;
        work(self).map_err(|error| self.failure.get_or_insert_with(|| Error::of_diagnostic(error.at(location))).clone())
    }

    fn wrap(&self, value: ir::Value<'g>) -> Value<'g> {
        Value { value, region: self.open_regions.last().copied().unwrap_or(0) }
    }

    fn unwrap(&self, value: Value<'g>) -> Result<ir::Value<'g>, Diagnostic> {
        let is_visible = self.open_regions.contains(&value.region);
        is_visible.then_some(value.value).ok_or_else(|| Diagnostic::error("a value is used outside its branch or loop"))
    }

    fn unwrap_all(&self, values: &[Value<'g>]) -> Result<Vec<ir::Value<'g>>, Diagnostic> {
        values.iter().map(|&value| self.unwrap(value)).collect()
    }
}

fn exprs(shape: &[Size]) -> Result<Vec<Expr>, Diagnostic> {
    shape.iter().map(Size::expr).collect()
}
