use std::num::NonZeroUsize;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use dynopt_runtime::{CancelToken, Canceller, ErrorCode, Program, RunError, Runner, Tensor};
use dynopt_simulator::in_child;
use serde_json::json;

use crate::support::{tensor, with};
use crate::{int, load, start};

/// The ways in which `counter` never ends.
const ENDLESS: [i64; 5] = [1, 2, 3, 4, 5];

/// Counts the calls that succeed, in its state. The input picks what it does first: nothing (0), a way of never ending,
/// or one task of a second or two (6).
pub fn counter() -> Program {
    let source = "
        #include <time.h>
        static void nothing(const void *args, int64_t task, uint8_t *scratch) {}
        static void from_task(const void *first, int64_t task, uint8_t *scratch) {
            while (task >= (intptr_t)first) memset(scratch, 0, *(volatile size_t *)memset(scratch, 0, 8) + 4096);
        }
        static void failing(const void *raw, int64_t task, uint8_t *scratch) {
            for (const Call *call = raw;;) call->fail(call->context, 0, 0, 0);
        }
        static void slow(const void *raw, int64_t task, uint8_t *scratch) {
            struct timespec start, now;
            clock_gettime(CLOCK_MONOTONIC, &start);
            do clock_gettime(CLOCK_MONOTONIC, &now); while (now.tv_sec - start.tv_sec < 2);
        }
        MAIN {
            OUTPUT(int64_t, calls, 0); OUTPUT(int64_t, result, 1);
            *calls = *result = SCALAR(0) + 1;
            int64_t word;
            switch (SCALAR(1)) {
            case 1: for (;;) READ(&word, calls, 8);
            case 2: PARALLEL(nothing, 0, INT64_MAX, 0, 0); break;
            case 3: PARALLEL(from_task, 0, 1, 4096, 0); break;
            case 4: PARALLEL(from_task, (void *)2, 6, 4096, 0); break;
            case 5: PARALLEL(failing, call, 3, 0, 0); break;
            case 6: PARALLEL(slow, 0, 1, 0, 0); break;
            }
            PARALLEL(nothing, 0, 8, 0, 0);
            return 0;
        }";
    let calls = || tensor("calls", "i64", &[]);
    let fields = json!({
        "inputs": [with(calls(), "state", 0), tensor("way", "i64", &[])],
        "outputs": [with(calls(), "updates", 0), tensor("result", "i64", &[])],
        "checks": [{"message": "no"}],
    });
    let folder = tempfile::tempdir().unwrap();
    let path = crate::support::build(folder.path(), &crate::support::manifest(fields), source, &[&[0; 8]]);
    Program::load(path).unwrap()
}

/// Cancels the token soon after `call` has started.
#[track_caller]
pub fn assert_cancels(call: impl FnOnce(&CancelToken) -> Result<Vec<Tensor>, RunError>) {
    let (token, started) = (CancelToken::new(), Instant::now());
    let outcome = thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_millis(30));
            token.cancel();
        });
        call(&token)
    });
    assert_eq!(outcome.map_err(|error| error.code()), Err(ErrorCode::Cancelled));
    assert!(started.elapsed() < Duration::from_secs(10));
}

#[test]
fn every_kind_of_endless_call_is_cancelled_and_leaves_the_state_alone() {
    let program = counter();
    for threads in [1, 3] {
        let mut session = start(&program, threads);
        for (count, way) in (1..).zip(ENDLESS) {
            assert_cancels(|token| session.run_cancellable(&[int(way)], token));
            assert_eq!(session.run_cancellable(&[int(0)], &CancelToken::new()).unwrap(), [int(count)]);
        }
    }
}

#[test]
fn a_token_that_is_cancelled_already_stops_even_a_short_call() {
    let (mut session, token) = (start(&counter(), 1), CancelToken::new());
    token.cancel();
    assert!(matches!(session.run_cancellable(&[int(0)], &token), Err(RunError::Cancelled)));
    assert_eq!(session.run(&[int(0)]).unwrap(), [int(1)]);
}

#[test]
fn a_long_task_goes_on_after_a_poll_that_makes_a_call_of_its_own() {
    let program = counter();
    let inner = std::cell::RefCell::new(start(&program, 2));
    let poll = || inner.borrow_mut().run(&[int(0)]).is_err();
    assert_eq!(start(&program, 1).run_with(&[int(6)], Canceller::Poll(&poll)).unwrap(), [int(1)]);
    assert_ne!(inner.borrow().state("calls").unwrap(), Some(int(0)));
}

#[test]
fn the_wait_for_a_turn_is_cancelled() {
    let runner = &Runner::new(&counter(), NonZeroUsize::MIN).unwrap();
    let ((tell_borrowed, borrowed), (give_back, returned)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(move || runner.with_session(|_| Ok((tell_borrowed.send(()), returned.recv()))));
        borrowed.recv().unwrap();
        assert_cancels(|token| runner.run_cancellable(&[int(0)], token));
        give_back.send(()).unwrap();
        assert_eq!(runner.run(&[int(0)]).unwrap(), [int(1)]);
    });
}

#[test]
fn a_host_keeps_its_own_handler_for_the_signal() {
    extern "C" fn on_signal(_: i32) {
        std::process::abort();
    }
    in_child(Vec::new(), || {
        let source = "
            #include <unistd.h>
            static void nap(const void *args, int64_t task, uint8_t *scratch) { usleep(500000); }
            MAIN { PARALLEL(nap, 0, 1000, 0, 0); return 0; }";
        let handler = (on_signal as *const ()).addr();
        // SAFETY: the handler may run at any time.
        let install = || unsafe { libc::signal(libc::SIGURG, handler) };
        install();
        let mut session = start(&load(json!({}), source), 2);
        assert_cancels(|token| session.run_cancellable(&[] as &[Tensor], token));
        assert_eq!(install(), handler);
    });
}
