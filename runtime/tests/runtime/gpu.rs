//! Programs for a GPU, with hand-written PTX.

use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use dynopt_runtime::{CustomOp, LoadError, Program, RunError, Session};
use dynopt_simulator::{Direction, Driver, Event, Settings, in_child};
use serde_json::{Value, json};

use crate::cancel::assert_cancels;
use crate::fork::succeeds_in_a_fork;
use crate::support::{self, accumulator, dim, tensor, with};
use crate::{assert_fails, int, ints, start, values};

pub const PTX: &str = include_str!("gather.ptx");
const TABLE: [i64; 4] = [10, 20, 30, 40];

pub fn on_any_gpu(test: impl FnOnce()) {
    in_child(Driver::any().environment(), test);
}

pub fn simulated(settings: Settings, test: impl FnOnce()) {
    in_child(Driver::stand_in(settings).environment(), test);
}

fn log() -> String {
    fs::read_to_string(env::var_os("DYNOPT_SIM_LOG").unwrap()).unwrap()
}

/// What the simulated driver is asked to do during `action`.
pub fn events(action: impl FnOnce()) -> Vec<Event> {
    let earlier = log().len();
    action();
    log()[earlier..].lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn syncs(events: &[Event]) -> usize {
    events.iter().filter(|&event| *event == Event::Sync).count()
}

pub fn bytes_copied(events: &[Event], way: Direction) -> usize {
    let size = |event: &Event| match *event {
        Event::Copy { direction, bytes } if direction == way => bytes,
        _ => 0,
    };
    events.iter().map(size).sum()
}

/// The weights are `TABLE`. Kernel 0 is `gather(to, table, limit, indices, count, fault)`.
pub fn load(ptx: &str, fields: Value, source: &str) -> Result<Program, LoadError> {
    let gpu = json!({"sm": 75, "ptx": ptx});
    let target = json!({"arch": env::consts::ARCH, "cpu": "generic", "features": [], "gpu": gpu});
    let fields = with(with(fields, "target", target), "kernels", json!([{"name": "gather"}]));
    let checks = json!([{"message": "the host says no"}, {"message": "index {value} is not below {limit}"}]);
    let manifest = support::manifest(with(fields, "checks", checks));
    let source = format!(
        "#define GATHER(to, table, limit, indices, count) LAUNCH(0, 2, 32, (uint64_t)(to), (uint64_t)(table), \
            limit, (uint64_t)(indices), count, (uint64_t)call->fault)
        MAIN {{ {source} return 0; }}"
    );
    let folder = tempfile::tempdir().unwrap();
    let weights = TABLE.map(i64::to_le_bytes);
    Program::load(support::build(folder.path(), &manifest, &source, &[weights.as_flattened()]))
}

pub fn vector_to_vector() -> Value {
    let (x, y) = (tensor("x", "i64", &["n"]), tensor("y", "i64", &["n"]));
    json!({"dims": [dim("n", "dynamic")], "inputs": [x], "outputs": [y]})
}

/// Looks `x` up in the weights, by way of an arena. The host fails afterwards if there are 13 indices.
pub fn lookup(ptx: &str) -> Result<Program, LoadError> {
    let source = "
        int64_t n = call->dims[0];
        RESERVE(void, arena, 0, 8 * n); OUTPUT(void, y, 0);
        GATHER(arena, call->weights, 4, call->inputs[0], n);
        COPY(y, arena, 8 * n);
        if (n == 13) { call->fail(call->context, 0, 0, 0); return 1; }";
    load(ptx, vector_to_vector(), source)
}

pub fn run(session: &mut Session, x: &[i64]) -> Result<Vec<i64>, RunError> {
    session.run(&[ints(&[x.len()], x)]).map(|results| values(&results[0]))
}

/// The state `order` starts as the weights, and each call permutes it by `x`. The result is the old state.
fn shuffler() -> Program {
    let order = || tensor("order", "i64", &["4"]);
    let fields = json!({
        "inputs": [with(order(), "state", 0), tensor("x", "i64", &["4"])],
        "outputs": [with(order(), "updates", 0), tensor("old", "i64", &["4"])],
    });
    let source = "
        OUTPUT(void, order, 0); OUTPUT(void, old, 1);
        GATHER(order, call->inputs[0], 4, call->inputs[1], 4);
        COPY(old, call->inputs[0], 32);";
    load(PTX, fields, source).unwrap()
}

#[test]
fn sizes_may_grow_shrink_and_be_empty_on_any_thread() {
    on_any_gpu(|| {
        let mut session = start(&lookup(PTX).unwrap(), 1);
        for count in [0, 3, 200, 0, 1, 201, 1000] {
            let x: Vec<i64> = (0..count).map(|at| at * at / 3 % 4).collect();
            let y = thread::scope(|scope| scope.spawn(|| run(&mut session, &x).unwrap()).join().unwrap());
            assert_eq!(y, x.iter().map(|&index| TABLE[index as usize]).collect::<Vec<_>>());
        }
    });
}

#[test]
fn a_bad_index_fails_only_its_own_call_and_comes_before_a_later_failure_on_the_host() {
    on_any_gpu(|| {
        let mut session = start(&lookup(PTX).unwrap(), 1);
        assert_fails(run(&mut session, &[0, -7, 1]), "index -7 is not below 4");
        assert_eq!(run(&mut session, &[3]).unwrap(), [40]);
        assert_fails(run(&mut session, &[9; 13]), "index 9 is not below 4");
        assert_fails(run(&mut session, &[0; 13]), "the host says no");
        assert_eq!(run(&mut session, &[2]).unwrap(), [30]);
    });
}

#[test]
fn state_belongs_to_a_session_and_changes_only_on_success() {
    on_any_gpu(|| {
        let program = shuffler();
        let [mut session, mut other] = [(); 2].map(|()| start(&program, 1));
        assert_eq!(run(&mut session, &[1, 2, 3, 0]).unwrap(), TABLE);
        assert_fails(run(&mut session, &[0, 0, 0, 4]), "index 4 is not below 4");
        assert_eq!(run(&mut session, &[1, 2, 3, 0]).unwrap(), [20, 30, 40, 10]);
        assert_eq!(run(&mut other, &[0; 4]).unwrap(), TABLE);
        assert_eq!(session.state("order").unwrap(), Some(ints(&[4], &[30, 40, 10, 20])));
        session.set_state("order", &ints(&[4], &[1, 2, 3, 4])).unwrap();
        assert_eq!(run(&mut session, &[0; 4]).unwrap(), [1, 2, 3, 4]);
        session.reset_state().unwrap();
        assert_eq!(run(&mut session, &[0; 4]).unwrap(), TABLE);
    });
}

#[test]
fn a_read_sees_earlier_kernels_and_their_failures() {
    on_any_gpu(|| {
        let fields = json!({
            "dims": [with(dim("k", "dynamic"), "data_dependent", true)],
            "inputs": [tensor("x", "i64", &[])],
            "outputs": [tensor("y", "i64", &["k"])],
        });
        let source = "
            RESERVE(void, size, 0, 8);
            GATHER(size, call->weights, 4, call->inputs[0], 1);
            READ(call->dims, size, 8);
            call->dims[0] /= 10;
            OUTPUT(void, y, 0);
            COPY(y, call->weights, 8 * call->dims[0]);";
        let mut session = start(&load(PTX, fields, source).unwrap(), 1);
        assert_eq!(session.run(&[int(2)]).unwrap(), [ints(&[3], &TABLE[..3])]);
        assert_fails(session.run(&[int(5)]), "index 5 is not below 4");
        assert_eq!(session.run(&[int(0)]).unwrap(), [ints(&[1], &TABLE[..1])]);
    });
}

#[test]
fn an_arena_may_grow_under_a_queued_kernel() {
    on_any_gpu(|| {
        let source = "
            RESERVE(void, indices, 0, 8); OUTPUT(void, y, 0);
            COPY(indices, call->inputs[0], 8);
            GATHER(y, call->weights, 4, indices, 1);
            RESERVE(void, larger, 0, 1 << 20);";
        assert_eq!(run(&mut start(&load(PTX, vector_to_vector(), source).unwrap(), 1), &[1]).unwrap(), [20]);
    });
}

#[test]
fn the_steady_state_waits_once_and_moves_only_inputs_and_results() {
    simulated(Settings::default(), || {
        let mut sessions = Vec::new();
        let loading = events(|| {
            let program = shuffler();
            sessions.extend([(); 2].map(|()| start(&program, 1)));
        });
        assert_eq!(bytes_copied(&loading, Direction::HostToDevice), size_of_val(&TABLE));

        let mut call = || drop(run(&mut sessions[0], &[3, 2, 1, 0]).unwrap());
        call();
        let steady = events(|| (0..3).for_each(|_| call()));
        assert!(!steady.iter().any(|event| matches!(event, Event::Allocate { .. } | Event::Free { .. })));
        assert_eq!(syncs(&steady), 3);
        assert_eq!(bytes_copied(&steady, Direction::HostToDevice), 3 * 32);
        // The result, and the three words that tell of a failed check.
        assert_eq!(bytes_copied(&steady, Direction::DeviceToHost), 3 * (32 + 24));
    });
}

#[test]
fn kernels_are_profiled_and_all_memory_is_given_back() {
    simulated(Settings::default(), || {
        let life = events(|| {
            let mut session = start(&lookup(PTX).unwrap(), 1);
            session.start_profile();
            [1, 50].into_iter().for_each(|count| drop(run(&mut session, &vec![0; count]).unwrap()));
            assert_eq!((session.profile()[0].launches, session.profile()[0].tasks), (2, 4));
        });
        let change = |event: &Event| match *event {
            Event::Allocate { bytes } => bytes as i64,
            Event::Free { bytes } => -(bytes as i64),
            _ => 0,
        };
        assert!(life.iter().any(|event| change(event) > 0));
        assert_eq!(life.iter().map(change).sum::<i64>(), 0);
    });
}

#[test]
fn an_idle_session_keeps_only_its_state() {
    simulated(Settings::default(), || {
        let order = || tensor("order", "i64", &["4"]);
        let fields = json!({
            "dims": [dim("n", "dynamic")],
            "inputs": [with(order(), "state", 0), tensor("x", "i64", &["n"])],
            "outputs": [with(order(), "updates", 0), tensor("y", "i64", &["n"])],
        });
        let source = "
            RESERVE(void, arena, 0, 8 * call->dims[0]); OUTPUT(void, order, 0); OUTPUT(void, y, 1);
            COPY(order, call->inputs[1], 32); COPY(y, call->inputs[0], 32);";
        let mut session = start(&load(PTX, fields, source).unwrap(), 1);
        run(&mut session, &[7; 10_000]).unwrap();
        let freed = serde_json::to_string(&Event::Free { bytes: 80_000 }).unwrap();
        let are_all_freed = |_| {
            thread::sleep(Duration::from_millis(100));
            log().matches(&freed).count() == 3
        };
        assert!((0..600).any(are_all_freed));
        assert_eq!(run(&mut session, &[0; 4]).unwrap(), [7; 4]);
    });
}

#[test]
fn an_endless_loop_of_kernels_is_cancelled() {
    on_any_gpu(|| {
        let source = "
            OUTPUT(void, y, 0);
            int64_t first;
            do { GATHER(y, call->weights, 4, call->inputs[0], call->dims[0]); READ(&first, y, 8); } while (first == 10);";
        let mut session = start(&load(PTX, vector_to_vector(), source).unwrap(), 1);
        assert_cancels(|token| session.run_cancellable(&[ints(&[1], &[0])], token));
        assert_eq!(run(&mut session, &[1, 0]).unwrap(), [20, 10]);
    });
}

#[test]
fn too_little_memory_fails_the_call_but_not_the_session() {
    simulated(Settings { memory: 1 << 20, ..Settings::default() }, || {
        let mut session = start(&lookup(PTX).unwrap(), 1);
        let expected = "cannot allocate 2.0 MiB of GPU memory for input 'x'";
        assert_fails(run(&mut session, &vec![0; 1 << 18]), expected);
        assert_fails(run(&mut session, &vec![0; 3 << 15]), "of GPU memory for intermediate values");
        // This fits only if the input of the failed call has been freed.
        assert_eq!(run(&mut session, &vec![1; 20_000]).unwrap(), vec![20; 20_000]);
    });
}

#[test]
fn bad_kernels_and_launches_are_errors() {
    simulated(Settings::default(), || {
        assert_fails(lookup("not PTX"), "the NVIDIA driver refuses its PTX");
        assert_fails(lookup(&PTX.replace("gather", "other")), "cannot load kernel gather");
        let fails = |source, expected| {
            assert_fails(run(&mut start(&load(PTX, vector_to_vector(), source).unwrap(), 1), &[1]), expected);
        };
        fails("LAUNCH(0, 0, 32, 0);", "launched 0 blocks of 32 threads");
        fails("LAUNCH(1, 1, 32, 0);", "named kernel 1");
        fails("LAUNCH(0, 1, 2048, 0, 0, 0, 0, 0, 0);", "cannot launch kernel gather");
        fails("PARALLEL(0, 0, 1, 0, 0);", "ran a CPU kernel on a GPU");
        fails("OUTPUT(void, y, 0); GATHER(0, call->weights, 4, call->inputs[0], 1);", "CUDA error 700");
    });
}

#[test]
fn no_gpu_is_an_error() {
    let settings = Settings { no_device: true, ..Settings::default() };
    simulated(settings, || assert_fails(lookup(PTX), "but the driver finds none"));
}

#[test]
fn an_old_gpu_is_an_error() {
    let settings = Settings { capability: 70, ..Settings::default() };
    simulated(settings, || assert_fails(lookup(PTX), "is sm_70; compile it again with an older Options::target"));
}

#[test]
fn a_driver_that_is_older_than_the_ptx_is_an_error() {
    simulated(Settings { driver_version: 11040, ..Settings::default() }, || {
        let newer = PTX.replace(".version 7.0", ".version 8.0");
        assert_fails(lookup(&newer), "too old: it is for CUDA 11.4, and cannot read PTX 8.0");
    });
}

/// A folder with a library that has no functions.
fn empty_library(name: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-x", "c", "/dev/null", "-o"]).arg(folder.path().join(name));
    assert!(cc.status().unwrap().success());
    folder
}

#[test]
fn a_driver_that_lacks_a_function_is_an_error() {
    let folder = empty_library("libcuda.so.1");
    let environment = vec![("LD_LIBRARY_PATH", folder.path().into())];
    in_child(environment, || assert_fails(lookup(PTX), "too old: it lacks cu"));
}

#[test]
fn the_toolkits_stub_does_not_hide_the_driver() {
    let (stubs, driver) = (empty_library("libcuda.so"), Driver::stand_in(Settings::default()));
    let mut environment = driver.environment();
    let (_, path) = environment.iter_mut().find(|(name, _)| *name == "LD_LIBRARY_PATH").unwrap();
    *path = format!("{}:{}", stubs.path().display(), path.display()).into();
    in_child(environment, || assert_eq!(run(&mut start(&lookup(PTX).unwrap(), 1), &[1]).unwrap(), [20]));
}

#[test]
fn the_host_and_its_custom_ops_keep_their_own_context() {
    fn assert_no_context() {
        assert_eq!(cudarc::driver::result::ctx::get_current(), Ok(None));
    }
    on_any_gpu(|| {
        let site = json!({
            "name": "look", "annotation": "-> ", "keywords": [], "inputs": [], "results": [], "arenas": [], "defines": [],
        });
        let source = "
            if (call->custom(call->context, 0, 0)) return 1;
            OUTPUT(void, y, 0); GATHER(y, call->weights, 4, call->inputs[0], call->dims[0]);";
        let look = CustomOp::new("look").function(|_| {
            assert_no_context();
            Ok(Vec::new())
        });
        let program = load(PTX, with(vector_to_vector(), "custom_calls", json!([site])), source).unwrap();
        let mut session = start(&program.with_custom_ops(&[look]), 1);
        assert_eq!(run(&mut session, &[1]).unwrap(), [20]);
        assert_fails(run(&mut session, &[9]), "index 9");
        drop((shuffler(), session));
        assert_no_context();
    });
}

#[test]
fn a_forked_child_is_told_to_spawn_and_leaves_the_driver_alone() {
    let printed = in_child(Driver::stand_in(Settings::default()).environment(), || {
        cudarc::driver::result::init().unwrap();
        let program = Program::load(accumulator(tempfile::tempdir().unwrap().path())).unwrap();
        assert!(succeeds_in_a_fork(|| assert_fails(lookup(PTX), "'spawn'")));
        eprint!("the runtime has started the driver;");
        let mut session = Some(start(&lookup(PTX).unwrap(), 1));
        assert!(succeeds_in_a_fork(|| {
            assert_fails(run(&mut session.take().unwrap(), &[1]), "'spawn'");
            assert_fails(lookup(PTX), "'spawn'");
            start(&program, 1).run(&[int(1)]).unwrap();
        }));
        assert_eq!(run(session.as_mut().unwrap(), &[1]).unwrap(), [20]);
    });
    assert!(printed.is_none_or(|printed| printed.ends_with("the runtime has started the driver;")));
}

#[test]
fn no_driver_is_an_error() {
    // SAFETY: the driver is safe to load.
    let has_driver = unsafe { cudarc::driver::sys::is_culib_present() };
    let message = lookup(PTX).err().map(|error| error.to_string()).unwrap_or_default();
    assert_eq!(message.contains("no driver (libcuda.so.1) was found"), !has_driver, "{message}");
}

#[test]
fn a_program_for_the_cpu_never_loads_the_driver() {
    simulated(Settings::default(), || {
        let is_loaded = || fs::read_to_string("/proc/self/maps").unwrap().contains("libdynopt_simulator");
        let program = Program::load(accumulator(tempfile::tempdir().unwrap().path())).unwrap();
        start(&program, 1).run(&[int(1)]).unwrap();
        assert!(!is_loaded());
        lookup(PTX).unwrap();
        assert!(is_loaded());
    });
}
