//! Calls a loaded program, without the GIL.

use std::borrow::Borrow;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use dynopt_runtime::{BorrowedTensor, Canceller, Program, RunError, Session, Tensor, contain_panic};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::custom::{self, CustomOp};
use crate::dlpack::{Exported, Input, Lent};
use crate::error::{raised, with_code};
use crate::interrupt::polling_signals;
use crate::openmp::OpenMp;

/// A name, a dtype and a shape.
type Described = (String, String, Vec<String>);

#[pyclass(frozen, module = "dynopt._native")]
pub struct Runner {
    runner: dynopt_runtime::Runner,
    cores: NonZeroUsize,
    /// The positions of the user's inputs that a call changes.
    updated: Vec<usize>,
}

impl Runner {
    pub fn new(program: &Program, custom_ops: &[PyRef<'_, CustomOp>]) -> PyResult<Self> {
        let program = program.with_custom_ops(&custom::definitions(custom_ops));
        let runner = dynopt_runtime::Runner::new(&program, NonZeroUsize::MIN).map_err(raised)?;
        let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        Ok(Self::of(runner, cores))
    }

    fn of(runner: dynopt_runtime::Runner, cores: NonZeroUsize) -> Self {
        let manifest = runner.program().manifest();
        let among_users = |input: usize| manifest.inputs[..input].iter().filter(|it| it.state.is_none()).count();
        let updated = manifest.results().filter_map(|(_, output)| output.updates.map(among_users)).collect();
        Self { runner, cores, updated }
    }

    fn with_session<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut Session, Canceller) -> Result<PyResult<T>, RunError> + Send,
    ) -> PyResult<T> {
        let outcome = polling_signals(py, |canceller| {
            contain_panic(|| self.runner.with_session_unless(canceller, |session| work(session, canceller)))
        })?;
        outcome.map_err(RunError::Panic).flatten().map_err(|error| custom::reraised(py, error))?
    }
}

#[pymethods]
impl Runner {
    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf, custom_ops: Vec<PyRef<'_, CustomOp>>) -> PyResult<Self> {
        Self::new(&py.detach(|| Program::load(path)).map_err(raised)?, &custom_ops)
    }

    /// The artifact as it was loaded.
    fn bytes(&self) -> PyResult<&[u8]> {
        let refuse = || {
            with_code(
                dynopt_runtime::ErrorCode::Ranks,
                "a rank has only its own part of a loaded program, so it cannot copy it",
            )
        };
        self.runner.program().bytes().ok_or_else(refuse)
    }

    /// Whether it is one rank's part of a program.
    fn is_part(&self) -> bool {
        self.runner.program().is_part()
    }

    fn nesting(&self) -> Option<&str> {
        self.runner.program().metadata().nesting.as_deref()
    }

    fn notes(&self) -> Option<&str> {
        self.runner.program().notes()
    }

    /// That of its own entry.
    fn name(&self) -> &str {
        self.runner.program().entry_name()
    }

    fn entries(&self) -> Vec<&str> {
        self.runner.program().entries().collect()
    }

    fn entry(&self, name: &str) -> PyResult<Self> {
        Ok(Self::of(self.runner.entry(name).map_err(raised)?, self.cores))
    }

    fn new_session(&self, py: Python<'_>) -> PyResult<Self> {
        Ok(Self::of(py.detach(|| self.runner.new_session()).map_err(raised)?, self.cores))
    }

    /// Among all the inputs and all the outputs, the positions of those that are state.
    fn state_positions(&self) -> (Vec<usize>, Vec<usize>) {
        let manifest = self.runner.program().manifest();
        let is_state = |input: usize| manifest.inputs[input].state.is_some();
        let outputs =
            (0..manifest.outputs.len()).filter(|&index| manifest.outputs[index].updates.is_some_and(is_state));
        ((0..manifest.inputs.len()).filter(|&input| is_state(input)).collect(), outputs.collect())
    }

    /// Each input that a caller gives, with the bits of its default.
    fn inputs(&self) -> Vec<(Described, Option<u64>)> {
        let inputs = self.runner.program().manifest().user_inputs();
        inputs.map(|input| (describe(&input.name, input.element_type(), &input.shape), input.default)).collect()
    }

    /// Each result, with the name of the input whose new value it is.
    fn outputs(&self) -> Vec<(Described, Option<String>)> {
        let manifest = self.runner.program().manifest();
        let outputs = manifest.results().map(|(_, output)| {
            let updated = output.updates.map(|input| manifest.inputs[input].name.clone());
            (describe(&output.name, output.element_type(), &output.shape), updated)
        });
        outputs.collect()
    }

    /// `beside_pytorch` asks for PyTorch's threads, where they can be had. Each input that the program updates must be
    /// writable. Its new value is `None` if that has been written where the input lies.
    fn run(
        &self,
        py: Python<'_>,
        inputs: Vec<Bound<'_, PyCapsule>>,
        threads: Option<NonZeroUsize>,
        beside_pytorch: bool,
    ) -> PyResult<Vec<Option<Exported>>> {
        let threads = threads.unwrap_or(self.cores);
        let inputs = inputs.iter().map(Lent::of).collect::<PyResult<Vec<_>>>()?;
        // Within a parallel region, a custom op's own use of PyTorch would get one thread.
        let shares = beside_pytorch && threads.get() > 1 && self.runner.program().manifest().custom_calls.is_empty();
        let openmp = shares.then(OpenMp::of_pytorch).flatten();
        // SAFETY: they go only to this program.
        let borrow = || inputs.iter().map(|input| unsafe { input.tensor_for(Some(self.runner.program())) }).collect();
        let results = self.with_session(py, |session, canceller| match borrow() {
            Ok::<Vec<_>, _>(mut tensors) => {
                // SAFETY: the package checks that these are writable. As with any op in place, no other thread may use
                // them meanwhile.
                self.updated
                    .iter()
                    .filter(|&&input| input < inputs.len())
                    .for_each(|&input| unsafe { BorrowedTensor::lend_for_writing(&mut tensors, input) });
                call(session, &tensors, threads, openmp, canceller).map(Ok)
            }
            Err(error) => Ok(Err(error)),
        })?;
        let ordinary = results.len() - self.updated.len();
        let export = |(position, result): (usize, Tensor)| {
            (position < ordinary || result.element_count() > 0).then(|| result.into())
        };
        Ok(results.into_iter().enumerate().map(export).collect())
    }

    /// The results stay on the GPU. `stream` is the caller's, which the call runs after.
    fn run_on_device(
        &self,
        py: Python<'_>,
        inputs: Vec<Bound<'_, PyCapsule>>,
        stream: usize,
    ) -> PyResult<Vec<Exported>> {
        let inputs = inputs.iter().map(|capsule| Lent::of(capsule)?.input()).collect::<PyResult<Vec<_>>>()?;
        let inputs: Vec<_> = inputs.iter().map(Input::placed).collect();
        // SAFETY: the package passes only the default stream, or PyTorch's current one.
        let run = |session: &mut Session, canceller: Canceller| unsafe {
            session.run_on_device_with(&inputs, stream, canceller)
        };
        let results = self.with_session(py, |session, canceller| run(session, canceller).map(Ok))?;
        let gpu = self.runner.program().gpu_number().expect("it has run on one");
        Ok(results.into_iter().map(|result| Exported::on_gpu(result, gpu)).collect())
    }

    fn state(&self, py: Python<'_>, name: &str) -> PyResult<Option<Exported>> {
        Ok(self.with_session(py, |session, _| session.state(name).map(Ok))?.map(Exported::from))
    }

    fn state_names(&self) -> Vec<&str> {
        self.runner.program().states().map(|state| state.name.as_str()).collect()
    }

    /// Each state that this rank holds, and for a part of one, the shape of the whole and where the part starts.
    fn state_pieces(&self) -> Vec<(Described, Option<[Vec<usize>; 2]>)> {
        let states = self.runner.program().states();
        let place =
            |state: &dynopt_runtime::manifest::Input| state.form.piece.clone().map(|piece| [piece.whole, piece.start]);
        states.map(|state| (describe(&state.name, state.element_type(), &state.shape), place(state))).collect()
    }

    fn set_state(&self, py: Python<'_>, name: &str, value: Bound<'_, PyCapsule>) -> PyResult<()> {
        let value = Lent::of(&value)?.tensor()?;
        self.with_session(py, |session, _| session.set_state(name, value.borrow()).map(Ok))
    }

    fn reset_state(&self, py: Python<'_>) -> PyResult<()> {
        self.with_session(py, |session, _| session.reset_state().map(Ok))
    }
}

fn describe(name: &str, dtype: dynopt_runtime::ElementType, shape: &[dynopt_shapes::Expr]) -> Described {
    (name.to_owned(), dtype.to_string(), shape.iter().map(ToString::to_string).collect())
}

fn call(
    session: &mut Session,
    inputs: &[BorrowedTensor<'_>],
    threads: NonZeroUsize,
    openmp: Option<&OpenMp>,
    canceller: Canceller,
) -> Result<Vec<Tensor>, RunError> {
    if let Some(openmp) = openmp
        && let Some(guests) = session.invite_guests(threads)?
    {
        // SAFETY: the session has just been given this many threads, and it is ours alone.
        return unsafe { openmp.run(&guests, threads, || session.run_with(inputs, canceller)) };
    }
    session.use_threads(threads)?;
    session.run_with(inputs, canceller)
}
