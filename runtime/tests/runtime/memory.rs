use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use dynopt_runtime::{DType, Session, Tensor};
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
fn requester() -> Session {
    let source = "
        static void nothing(const void *args, int64_t task, uint8_t *scratch) {}
        MAIN {
            RESERVE(uint8_t, arena, 3, SCALAR(0));
            memset(arena, 1, SCALAR(0));
            PARALLEL(nothing, 0, 2, SCALAR(1), 0);
            call->dims[0] = SCALAR(2);
            OUTPUT(int64_t, address, 0); OUTPUT(uint8_t, out, 1);
            *address = (intptr_t)arena;
            if (SCALAR(2)) out[0]++;
            return 0;
        }";
    let fields = json!({
        "dims": [with(dim("k", "dynamic"), "data_dependent", true)],
        "inputs": (["arena", "scratch", "output"].map(|name| tensor(name, "i64", &[]))),
        "outputs": [tensor("address", "i64", &[]), tensor("big", "u8", &["k"])],
    });
    start(&load(fields, source), 2)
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
