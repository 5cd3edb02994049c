use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Barrier;
use std::time::{Duration, Instant};
use std::{fs, thread};

use dynopt_runtime::{DType, Program, Runner, Session, Tensor};
use dynopt_simulator::in_child;
use serde_json::json;

use crate::support::{dim, tensor, with};
use crate::{assert_fails, int, load, start, values};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every request goes to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Asks for the given bytes of arena, scratch and output. Returns the arena's address and the output, in
/// whose first byte it counts the calls that have used that memory.
fn requesting() -> Program {
    let source = "
        static void nothing(const void *args, int64_t task, uint8_t *scratch) {}
        MAIN {
            RESERVE(uint8_t, arena, 3, SCALAR(0));
            memset(arena, 1, SCALAR(0));
            PARALLEL(nothing, 0, 2, SCALAR(1), 0);
            call->dims[0] = SCALAR(2);
            OUTPUT(int64_t, address, 0); OUTPUT(uint8_t, out, 1);
            *address = (intptr_t)arena;
            for (int64_t at = 0; at < SCALAR(2); at += 4096) out[at]++;
            return 0;
        }";
    let fields = json!({
        "dims": [with(dim("k", "dynamic"), "data_dependent", true)],
        "inputs": (["arena", "scratch", "output"].map(|name| tensor(name, "i64", &[]))),
        "outputs": [tensor("address", "i64", &[]), tensor("big", "u8", &["k"])],
    });
    load(fields, source)
}

fn requester() -> Session {
    start(&requesting(), 2)
}

fn resident_mebibytes() -> usize {
    fs::read_to_string("/proc/self/statm").unwrap().split(' ').nth(1).unwrap().parse::<usize>().unwrap() >> 8
}

#[test]
fn arenas_are_aligned_and_kept() {
    let mut session = requester();
    let mut address = |bytes| values(&session.run(&[bytes, 0, 0].map(int)).unwrap()[0])[0];
    for bytes in [0, 1, 5000, 5 << 20] {
        let first = address(bytes);
        assert!(first != 0 && first % 64 == 0);
        assert_eq!([address(0), address(bytes)], [first; 2]);
    }
}

#[test]
fn impossible_sizes_are_errors_that_the_session_survives() {
    let mut session = requester();
    let cases = [
        ([-1, 0, 0], "working memory for these inputs: its size overflows"),
        ([i64::MAX, 0, 0], "its size overflows"),
        ([1 << 46, 0, 0], "needs 64.0 TiB of memory, but only"),
        ([0, -1, 0], "its size overflows"),
        ([0, i64::MAX, 0], "its size overflows"),
        ([0, 1 << 45, 0], "needs 64.0 TiB of memory, but only"),
        ([0, 0, 1 << 46], "'big': cannot allocate uint8 [70368744177664]: it needs 64.0 TiB"),
        ([0, 0, -5], "axis 0 of output 'big', k, has no valid size"),
    ];
    for (sizes, expected) in cases {
        assert_fails(session.run(&sizes.map(int)), expected);
        assert_eq!(session.run(&[9, 9, 9].map(int)).unwrap()[1].shape(), [9]);
    }
    assert_fails(Tensor::zeros(DType::F32, vec![1 << 40, 0, 1 << 40]), "its size overflows");
}

#[test]
fn an_output_is_reused_only_once_it_is_dropped() {
    let mut session = requester();
    let mut call = || session.run(&[0, 0, 8 << 20].map(int)).unwrap().remove(1);
    let held = call();
    assert_eq!(call().bytes()[0], 1);
    assert_eq!(call().bytes()[0], 2);
    drop(session);
    assert_eq!(held.bytes()[0], 1);
}

#[test]
fn the_steady_state_allocates_only_the_list_of_results_and_their_shapes() {
    let mut session = requester();
    let inputs = [5000, 5000, 5000].map(int);
    session.run(&inputs).unwrap();
    let before = ALLOCATIONS.get();
    session.run(&inputs).unwrap();
    assert_eq!(ALLOCATIONS.get() - before, 2);
}

#[test]
fn memory_that_a_trace_of_varying_sizes_returns_to_is_kept() {
    let mut session = requester();
    for round in 1..=8 {
        assert_eq!(session.run(&[0, 0, 16 << 20].map(int)).unwrap()[1].bytes()[0], round);
        (0..200).for_each(|size| drop(session.run(&[size, size, 9].map(int)).unwrap()));
    }
}

#[test]
fn a_burst_is_given_back_after_some_small_calls() {
    in_child(Vec::new(), || {
        let (runner, all_borrowed) = (Runner::new(&requesting(), 1.try_into().unwrap()).unwrap(), Barrier::new(3));
        let before = resident_mebibytes();
        let large = |session: &mut Session| {
            all_borrowed.wait();
            session.run(&[16 << 20, 0, 16 << 20].map(int))
        };
        thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(|| drop(runner.with_session(large).unwrap())))));
        assert!(resident_mebibytes() >= before + 90);
        (0..800).for_each(|_| drop(runner.run(&[9, 9, 9].map(int)).unwrap()));
        assert!(resident_mebibytes() < before + 12);
    });
}

#[test]
fn an_idle_session_gives_back_its_memory_and_the_monitor_ends() {
    in_child(Vec::new(), || {
        let count_threads = || fs::read_dir("/proc/self/task").unwrap().count();
        let mut session = requester();
        let (before, threads_before) = (resident_mebibytes(), count_threads());
        let mut call = || session.run(&[20 << 20, 0, 20 << 20].map(int)).unwrap();
        let held = call();
        drop(call());
        assert!(resident_mebibytes() >= before + 58);
        let deadline = Instant::now() + Duration::from_secs(60);
        while count_threads() > threads_before && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(50));
        }
        assert_eq!((count_threads(), held[1].bytes()[0]), (threads_before, 1));
        drop(held);
        assert!(resident_mebibytes() < before + 12);
        assert_eq!(call()[1].bytes()[0], 1);
    });
}
