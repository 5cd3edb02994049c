//! Artifacts for several ranks, and the library on real MPI processes. `test/ranks` covers the primitives.

use std::ffi::c_int;
use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::time::Duration;
use std::{env, ptr, thread};

use dynopt_runtime::{Manifest, Part, Program, RankError, Ranks, Session, Tensor, write_ranks};
use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_NOW};
use serde_json::{Value, json};

use crate::cancel::assert_cancels;
use crate::support::{self, dim, tensor, with};
use crate::{assert_fails, int, ints, values};

const ARTIFACT: &str = "DYNOPT_TEST_ARTIFACT";
const LIMIT: Duration = Duration::from_secs(60);
const WEIGHT_BYTES: usize = 1 << 20;
const NO_INPUTS: &[Tensor] = &[];

fn shift(from: usize, to: usize, rank: usize) -> Value {
    let side = if rank == from { "operand" } else { "whole" };
    let transfer = json!({
        "primitive": "move", "sources": [from], "destinations": [to], "dtype": "i64",
        "operand": null, "whole": null, "learns": [],
    });
    with(transfer, side, json!(["n"]))
}

/// Rank 0 sends `x` out twice and counts its calls. Rank 1 adds its first weight to the first copy and sends that
/// back. If `x[0]` is 13, rank 1 fails without taking the second copy. If it is 14, it just leaves that out. If it is 15, it never
/// ends a kernel.
fn manifests() -> [Manifest; 2] {
    let synced = |rank| with(shift(0, 1, rank), "sync", json!({"dims": [], "informed": []}));
    let first = json!({
        "dims": [dim("n", "min(1)")],
        "inputs": [tensor("x", "i64", &["n"]), with(tensor("calls", "i64", &[]), "state", 0)],
        "outputs": [tensor("y", "i64", &["n"]), with(tensor("calls", "i64", &[]), "updates", 1)],
        "transfers": [synced(0), shift(1, 0, 0), shift(0, 1, 0)],
    });
    let second = json!({
        "dims": [with(dim("n", "min(1)"), "data_dependent", true)],
        "checks": [{"message": "{value} is unlucky"}],
        "transfers": [with(synced(1), "learns", json!(["n"])), shift(1, 0, 1), shift(0, 1, 1)],
    });
    [first, second].map(support::manifest)
}

const SOURCES: [&str; 2] = [
    "MAIN {
        OUTPUT(int64_t, y, 0); OUTPUT(int64_t, calls, 1);
        *calls = SCALAR(1) + 1;
        SYNC(0); START(0, call->inputs[0], 0); START(1, 0, y); START(2, call->inputs[0], 0);
        WAIT(2); WAIT(1); WAIT(0);
        return 0;
    }",
    "static void endless(const void *args, int64_t task, uint8_t *scratch) { for (;;); }
    MAIN {
        SYNC(0);
        int64_t n = call->dims[0];
        RESERVE(int64_t, x, 0, 16 * n);
        START(0, 0, x); WAIT(0);
        int64_t first = x[0];
        if (first == 15) PARALLEL(endless, 0, 1, 0, 0);
        for (int64_t i = 0; i < n; i++) x[i] += *(const int64_t *)call->weights;
        START(1, x, 0); WAIT(1);
        if (first == 13) { call->fail(call->context, 0, first, 0); return 1; }
        if (first != 14) { START(2, 0, x + n); WAIT(2); }
        return 0;
    }",
];

fn build(folder: &Path) -> PathBuf {
    let (manifests, code) = (manifests(), SOURCES.map(|source| support::compile(folder, source)));
    let weights = [0i64, 1000].map(|value| value.to_ne_bytes().repeat(WEIGHT_BYTES / 8));
    let weights = weights.each_ref().map(|bytes| [&bytes[..]]);
    let parts = [0, 1].map(|rank| Part { manifest: &manifests[rank], code: &code[rank], weights: &weights[rank] });
    write_ranks(&mut File::create(folder.join("model.dynx")).unwrap(), &parts).unwrap();
    folder.join("model.dynx")
}

/// Runs the current test again as two ranks, each of which calls `work` with the artifact.
fn on_two_ranks(work: impl FnOnce(&Path)) {
    const PASSED: &str = "this rank passed";
    if let Some(artifact) = env::var_os(ARTIFACT) {
        work(Path::new(&artifact));
        return println!("{PASSED}");
    }
    let folder = tempfile::tempdir().unwrap();
    let mut mpirun = Command::new("mpirun");
    mpirun.args(["--allow-run-as-root", "--oversubscribe", "--timeout", "200", "-n", "2"]);
    // Some tests end without finalising MPI, as they must after a time limit has run out.
    let unfinalized = ["orte_allowed_exit_without_sync", "1"];
    for setting in
        [["pml", "ob1"], ["btl", "self,vader"], ["plm", "isolated"], ["oob_tcp_if_include", "lo"], unfinalized]
    {
        mpirun.arg("--mca").args(setting);
    }
    mpirun.arg(env::current_exe().unwrap()).args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    let done =
        mpirun.env(ARTIFACT, build(folder.path())).stdin(process::Stdio::null()).output().expect("mpirun is installed");
    let printed = String::from_utf8_lossy(&done.stdout) + String::from_utf8_lossy(&done.stderr);
    assert!(done.status.success() && printed.matches(PASSED).count() == 2, "{printed}");
}

fn start(artifact: &Path, limit: Duration) -> (Ranks, Session) {
    let ranks = Ranks::join(limit).unwrap();
    let session = Session::new(&Program::load_on(artifact, &ranks).unwrap(), NonZeroUsize::MIN).unwrap();
    (ranks, session)
}

/// Too long for MPI to send before it is asked for.
fn long_input(first: i64) -> Tensor {
    ints(&[50_000], &(first..first + 50_000).collect::<Vec<_>>())
}

fn check_call(session: &mut Session, first: i64) {
    assert_eq!(values(&session.run(&[long_input(first)]).unwrap()[0]), values(&long_input(first + 1000)));
}

#[test]
fn ranks_go_on_after_a_failed_call_with_their_state_as_it_was() {
    on_two_ranks(|artifact| {
        let (ranks, mut session) = start(artifact, LIMIT);
        if ranks.rank() == 0 {
            check_call(&mut session, 1);
            assert_fails(session.run(&[long_input(13)]), "stopped because rank 1 failed: 13 is unlucky");
            assert_fails(session.run(&[long_input(14)]), "a message was sent that none expected");
            assert_fails(session.run(&[int(1)]), "must have rank 1");
            check_call(&mut session, 2);
            assert_eq!(values(&session.state("calls").unwrap().unwrap()), [2]);
            assert_eq!(session.traffic()[1].received.bytes, 800_000);
            check_call(&mut Session::new(session.program(), NonZeroUsize::MIN).unwrap(), 3);
        } else {
            assert!(session.run(NO_INPUTS).unwrap().is_empty());
            assert_eq!(session.serve(LIMIT).unwrap_err().to_string(), "13 is unlucky");
            assert_fails(session.serve(LIMIT), "a message was sent that none expected");
            assert_fails(session.serve(LIMIT), "stopped because rank 0 failed: input 'x' has rank 0");
            session.serve(LIMIT).unwrap();
        }
        let inputs = Vec::from_iter((ranks.rank() == 0).then(|| long_input(1)));
        ranks.finish().unwrap();
        assert_fails(session.run(&inputs), "have finished");
    });
}

#[test]
fn cancelling_a_rank_that_waits_stops_one_that_computes() {
    on_two_ranks(|artifact| {
        let (ranks, mut session) = start(artifact, LIMIT);
        if ranks.rank() == 0 {
            assert_cancels(|token| session.run_cancellable(&[long_input(15)], token));
            check_call(&mut session, 1);
            assert_eq!(values(&session.state("calls").unwrap().unwrap()), [1]);
        } else {
            assert_fails(session.serve(LIMIT), "stopped because rank 0 failed: the call was cancelled");
            session.serve(LIMIT).unwrap();
        }
        ranks.finish().unwrap();
    });
}

#[test]
fn a_rank_keeps_its_weights_when_the_file_is_truncated() {
    on_two_ranks(|artifact| {
        let (ranks, mut session) = start(artifact, LIMIT);
        if ranks.rank() == 0 {
            fs::write(artifact, "").unwrap();
            check_call(&mut session, 1);
        }
        session.serve(LIMIT).unwrap();
        ranks.finish().unwrap();
    });
}

#[test]
fn a_rank_maps_only_its_own_weights() {
    on_two_ranks(|artifact| {
        // SAFETY: this process runs only this test, which has started no thread yet.
        unsafe { env::set_var("DYNOPT_MAP_ARTIFACTS", "1") };
        let (ranks, _session) = start(artifact, LIMIT);
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let length = |line: &str| {
            let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
            usize::from_str_radix(end, 16).unwrap() - usize::from_str_radix(start, 16).unwrap()
        };
        let mapped: usize = maps.lines().filter(|line| line.ends_with("model.dynx")).map(length).sum();
        assert!((WEIGHT_BYTES..WEIGHT_BYTES * 5 / 4).contains(&mapped), "{mapped} bytes are mapped");
        ranks.finish().unwrap();
    });
}

#[test]
fn a_host_that_started_mpi_keeps_it() {
    on_two_ranks(|artifact| {
        // SAFETY: this is Open MPI, and the types are those of its functions.
        let (_library, init, finalize) = unsafe {
            let library = Library::open(Some("libmpi.so.40"), RTLD_NOW | RTLD_GLOBAL).unwrap();
            let init: unsafe extern "C" fn(*mut c_int, *mut u8) -> c_int = *library.get(b"MPI_Init").unwrap();
            let finalize: unsafe extern "C" fn() -> c_int = *library.get(b"MPI_Finalize").unwrap();
            (library, init, finalize)
        };
        // SAFETY: nothing else in this process has initialised MPI.
        assert_eq!(unsafe { init(ptr::null_mut(), ptr::null_mut()) }, 0);
        for first in [1, 2] {
            let (ranks, mut session) = start(artifact, LIMIT);
            assert_fails(thread::spawn(|| Ranks::join(LIMIT)).join().unwrap(), "initialised for one thread only");
            if ranks.rank() == 0 {
                check_call(&mut session, first)
            } else {
                session.serve(LIMIT).unwrap()
            }
            ranks.finish().unwrap();
        }
        // SAFETY: MPI is running. If the runtime had finalised it, this would end the process.
        assert_eq!(unsafe { finalize() }, 0);
        assert_eq!(Ranks::join(LIMIT).err(), Some(RankError::Closed));
    });
}

#[test]
fn any_thread_may_call_when_the_runtime_started_mpi() {
    on_two_ranks(|artifact| {
        let (ranks, mut session) = start(artifact, LIMIT);
        let mut level = 0;
        // SAFETY: MPI is running, and this is the type of its function.
        unsafe {
            Library::this().get::<unsafe extern "C" fn(&mut c_int) -> c_int>(b"MPI_Query_thread").unwrap()(&mut level)
        };
        assert_eq!(level, 3, "MPI_THREAD_MULTIPLE");
        let take_part = || if ranks.rank() == 0 { check_call(&mut session, 1) } else { session.serve(LIMIT).unwrap() };
        thread::scope(|scope| scope.spawn(take_part).join().unwrap());
        ranks.finish().unwrap();
    });
}

#[test]
fn a_rank_that_finishes_early_fails_the_call() {
    on_two_ranks(|artifact| {
        let (ranks, mut session) = start(artifact, LIMIT);
        let problem = "rank 0 is in a call, and rank 1 is finishing";
        if ranks.rank() == 0 {
            assert_fails(session.run(&[long_input(1)]), problem);
            ranks.finish().unwrap();
        } else {
            assert_fails(ranks.finish(), problem);
        }
    });
}

#[test]
fn finishing_has_a_time_limit() {
    on_two_ranks(|artifact| {
        let (ranks, _session) = start(artifact, Duration::from_secs(3));
        let sign = artifact.with_extension("gave-up");
        if ranks.rank() == 0 {
            assert_fails(ranks.finish(), "rank 1 did not answer within the time limit of 3 s");
            fs::write(&sign, "").unwrap();
        }
        while !sign.exists() {
            thread::sleep(Duration::from_millis(10));
        }
    });
}

#[test]
fn joining_needs_a_launcher() {
    assert_eq!(Ranks::join(LIMIT).err(), Some(RankError::NotLaunched));
}

#[test]
fn equal_sections_are_stored_once() {
    let (manifest, code) = (support::manifest(json!({})), vec![7; 100_000]);
    let weights = [1, 1, 2].map(|byte| vec![byte; WEIGHT_BYTES]);
    let weights = weights.each_ref().map(|bytes| [&bytes[..]]);
    let mut file = Vec::new();
    write_ranks(&mut file, &weights.each_ref().map(|weights| Part { manifest: &manifest, code: &code, weights }))
        .unwrap();
    assert!((0..10_000).contains(&(file.len() - 2 * WEIGHT_BYTES - code.len())));
}

#[test]
fn a_damaged_index_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let intact = fs::read(build(folder.path())).unwrap();
    assert_fails(Program::from_bytes(&intact), "compiled for 2 ranks, but 1 is running");
    assert_fails(Program::from_bytes(&intact[..intact.len() - 1]), "truncated");
    assert_fails(Program::from_bytes(&[&intact[..], b"\n"].concat()), "do not add up");
    for position in 16..32 + 2 * 72 + 8 {
        let mut damaged = intact.clone();
        damaged[position] ^= 0x80;
        let message = Program::from_bytes(&damaged).err().unwrap().to_string();
        assert!(message.contains("corrupt") || message.contains("truncated"), "{position}: {message}");
    }
}

#[test]
fn an_inconsistent_transfer_is_refused() {
    let write = |changes: Value| {
        let mut transfer = shift(0, 1, 1);
        transfer.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let [first, mut second] = manifests();
        second.transfers = vec![serde_json::from_value(transfer).unwrap()];
        let part = |manifest| Part { manifest, code: &[], weights: &[&[0; 8]] };
        write_ranks(&mut Vec::new(), &[part(&first), part(&second)])
    };
    write(json!({})).unwrap();
    let gather =
        |axis: usize, sizes: &[&str]| json!({"primitive": "rdgather", "joined": {"axis": axis, "sizes": sizes}});
    for (changes, rule) in [
        (json!({"sources": [2]}), "name only ranks that exist"),
        (json!({"destinations": [0]}), "include this rank"),
        (json!({"destinations": [1, 0]}), "have one destination"),
        (json!({"primitive": "all_reduce"}), "have the same sources and destinations"),
        (json!({"primitive": "rvgather", "dtype": "f16"}), "add f32"),
        (json!({"whole": null}), "have the whole shape"),
        (json!({"whole": ["m"]}), "uses 'm'"),
        (json!({"learns": ["n"]}), "learn dims only from shape messages"),
        (gather(1, &["n"]), "name an axis that exists"),
        (gather(0, &[]), "have a size for each source"),
    ] {
        assert_fails(write(changes), rule);
    }
}
