//! `dynopt_program` and `dynopt_results`

use std::ffi::{CString, c_char, c_int, c_void};
use std::num::NonZeroUsize;

use dynopt_runtime::foreign::View;
use dynopt_runtime::{
    CancelToken, Canceller, DeviceTensor, ElementType, InputError, Placed, Program, Ranks, RunError, Runner, Session,
    Tensor,
};

use crate::arguments::{Out, Text, array, device_tensor, offer, required, tensor};
use crate::handles::{Handle, Object, create};
use crate::ops::Ops;
use crate::status::{Failure, Result, c_string, status_of};

pub struct Loaded {
    runner: Runner,
    inputs: Vec<Port>,
    results: Vec<Port>,
    entries: Vec<CString>,
    states: Vec<CString>,
}

/// An input or a result, in the form that C reads.
struct Port {
    name: CString,
    dtype: ElementType,
    shape: Vec<i64>,
}

pub enum Results {
    Host(Vec<Tensor>),
    Device(Vec<DeviceTensor>),
}

impl Object for Loaded {
    const NAME: &str = "dynopt_program";
}

impl Object for Results {
    const NAME: &str = "dynopt_results";
}

impl Loaded {
    fn new(program: Program, ops: Handle<Ops>, threads: usize) -> Result<Self> {
        let program = if ops.is_null() { program } else { program.with_custom_ops(&ops.get()?.to_vec()) };
        let cores = || std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        Ok(Self::of(Runner::new(&program, NonZeroUsize::new(threads).unwrap_or_else(cores))?))
    }

    /// # Safety
    ///
    /// If `count` is right, `views` must point to that many, each of which suits `read`.
    unsafe fn read_inputs<T>(
        &self,
        views: *const View,
        count: usize,
        read: unsafe fn(&View, &str) -> Result<T>,
    ) -> Result<Vec<T>> {
        // A wrong count says nothing of how many views can be read.
        if count != self.inputs.len() {
            return Err(RunError::from(InputError::Count { expected: self.inputs.len(), given: count }).into());
        }
        // SAFETY: the caller vouches for the views.
        unsafe {
            let views = array(views, count, "the array of inputs")?.iter().enumerate();
            views.map(|(number, view)| read(view, &format!("input {number}"))).collect()
        }
    }

    fn of(runner: Runner) -> Self {
        let program = runner.program().clone();
        let manifest = program.manifest();
        let inputs = manifest.user_inputs().map(|input| (&input.name, input.element_type(), &input.shape));
        let results = manifest.results().map(|(_, result)| (&result.name, result.element_type(), &result.shape));
        let mut ports = inputs.chain(results).map(|(name, dtype, shape)| Port {
            name: c_string(name),
            dtype,
            shape: shape.iter().map(|size| size.as_int().unwrap_or(-1)).collect(),
        });
        Self {
            runner,
            inputs: ports.by_ref().take(manifest.user_inputs().count()).collect(),
            results: ports.collect(),
            entries: program.entries().map(c_string).collect(),
            states: program.states().map(|state| c_string(&state.name)).collect(),
        }
    }
}

fn item<'a, T>(items: &'a [T], index: usize, what: &str) -> Result<&'a T> {
    items.get(index).ok_or_else(|| Failure::misuse(format!("there is no {what} {index}: there are {}", items.len())))
}

impl Port {
    fn describe(&self, name: Out<'_, *const c_char>, ty: Out<'_, View>) {
        offer(name, self.name.as_ptr());
        offer(ty, View::of_type(self.dtype, &self.shape));
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_load(
    path: Text,
    ops: Handle<Ops>,
    threads: usize,
    out: Out<'_, Handle<Loaded>>,
) -> c_int {
    create(out, || Loaded::new(Program::load(path.path()?)?, ops, threads))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_load_on(
    path: Text,
    ranks: Handle<Ranks>,
    ops: Handle<Ops>,
    threads: usize,
    out: Out<'_, Handle<Loaded>>,
) -> c_int {
    create(out, || {
        let ranks = ranks.get()?;
        Loaded::new(Program::load_on(path.path()?, &ranks)?, ops, ranks.claim_cores(NonZeroUsize::new(threads)).get())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_program_load_bytes(
    bytes: *const u8,
    length: usize,
    ops: Handle<Ops>,
    threads: usize,
    out: Out<'_, Handle<Loaded>>,
) -> c_int {
    // SAFETY: the header asks for that many bytes.
    create(out, || Loaded::new(Program::from_bytes(unsafe { array(bytes, length, "the artifact") }?)?, ops, threads))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_entry_count(program: Handle<Loaded>, count: Out<'_, usize>) -> c_int {
    status_of(|| program.get().map(|program| offer(count, program.entries.len())))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_entry_name(
    program: Handle<Loaded>,
    index: usize,
    name: Out<'_, *const c_char>,
) -> c_int {
    status_of(|| item(&program.get()?.entries, index, "entry").map(|entry| offer(name, entry.as_ptr())))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_entry(program: Handle<Loaded>, name: Text, out: Out<'_, Handle<Loaded>>) -> c_int {
    create(out, || Ok(Loaded::of(program.get()?.runner.entry(name.text("the entry's name")?)?)))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_new_session(program: Handle<Loaded>, out: Out<'_, Handle<Loaded>>) -> c_int {
    create(out, || Ok(Loaded::of(program.get()?.runner.new_session()?)))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_counts(
    program: Handle<Loaded>,
    inputs: Out<'_, usize>,
    results: Out<'_, usize>,
) -> c_int {
    status_of(|| {
        let program = program.get()?;
        offer(inputs, program.inputs.len());
        offer(results, program.results.len());
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_input(
    program: Handle<Loaded>,
    index: usize,
    name: Out<'_, *const c_char>,
    ty: Out<'_, View>,
) -> c_int {
    status_of(|| item(&program.get()?.inputs, index, "input").map(|input| input.describe(name, ty)))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_result(
    program: Handle<Loaded>,
    index: usize,
    name: Out<'_, *const c_char>,
    ty: Out<'_, View>,
) -> c_int {
    status_of(|| item(&program.get()?.results, index, "result").map(|result| result.describe(name, ty)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_program_run(
    program: Handle<Loaded>,
    inputs: *const View,
    count: usize,
    out: Out<'_, Handle<Results>>,
) -> c_int {
    // SAFETY: the header asks the same of both.
    unsafe { dynopt_program_run_cancellable(program, inputs, count, Handle::NULL, out) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_program_run_cancellable(
    program: Handle<Loaded>,
    inputs: *const View,
    count: usize,
    token: Handle<CancelToken>,
    out: Out<'_, Handle<Results>>,
) -> c_int {
    create(out, || {
        let program = program.get()?;
        let token = (!token.is_null()).then(|| token.get()).transpose()?;
        // SAFETY: the header asks for that many views, and of each what this needs.
        let tensors = unsafe { program.read_inputs(inputs, count, tensor) }?;
        Ok(Results::Host(match token {
            Some(token) => program.runner.run_cancellable(&tensors, &token),
            None => program.runner.run(&tensors),
        }?))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_program_run_on_device(
    program: Handle<Loaded>,
    inputs: *const View,
    count: usize,
    stream: *mut c_void,
    token: Handle<CancelToken>,
    out: Out<'_, Handle<Results>>,
) -> c_int {
    create(out, || {
        let (program, token) = (program.get()?, (!token.is_null()).then(|| token.get()).transpose()?);
        // SAFETY: the header asks for that many views of device memory.
        let tensors = unsafe { program.read_inputs(inputs, count, device_tensor) }?;
        let (inputs, token): (Vec<_>, _) = (tensors.iter().map(Placed::Device).collect(), token.as_deref());
        // SAFETY: the header asks for a stream.
        let run = |session: &mut Session| unsafe { session.run_on_device(&inputs, stream.expose_provenance(), token) };
        Ok(Results::Device(program.runner.with_session_unless(token.map_or(Canceller::Never, Canceller::Token), run)?))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_reset_state(program: Handle<Loaded>) -> c_int {
    status_of(|| Ok(program.get()?.runner.with_session(Session::reset_state)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_state_count(program: Handle<Loaded>, count: Out<'_, usize>) -> c_int {
    status_of(|| program.get().map(|program| offer(count, program.states.len())))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_state_name(
    program: Handle<Loaded>,
    index: usize,
    name: Out<'_, *const c_char>,
) -> c_int {
    status_of(|| item(&program.get()?.states, index, "state").map(|state| offer(name, state.as_ptr())))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_program_state(program: Handle<Loaded>, name: Text, out: Out<'_, Handle<Results>>) -> c_int {
    create(out, || {
        let name = name.text("the state's name")?;
        let copy = program.get()?.runner.with_session(|session| session.state(name))?;
        let copy =
            copy.ok_or_else(|| Failure::misuse(format!("there is no state called '{}'", name.escape_debug())))?;
        Ok(Results::Host(vec![copy]))
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_program_set_state(program: Handle<Loaded>, name: Text, value: Option<&View>) -> c_int {
    status_of(|| {
        let name = name.text("the state's name")?;
        // SAFETY: the header asks of the view what this needs.
        let value = unsafe { tensor(required(value, "the value")?, "the value") }?;
        Ok(program.get()?.runner.with_session(|session| session.set_state(name, &value))?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_results_get(results: Handle<Results>, index: usize, out: Out<'_, View>) -> c_int {
    status_of(|| {
        required(out, "the place for the tensor")?.write(match &*results.get()? {
            Results::Host(tensors) => View::of(item(tensors, index, "result")?),
            Results::Device(tensors) => View::on_device(item(tensors, index, "result")?),
        });
        Ok(())
    })
}
