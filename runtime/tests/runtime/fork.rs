//! Each test has a process of its own, since a fork would copy the other tests' locks.

use std::num::NonZeroUsize;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Barrier, Mutex};
use std::time::Duration;
use std::{fs, thread};

use dynopt_runtime::fork::{self, ForkGuard};
use dynopt_runtime::{Program, RunError, Runner};
use dynopt_simulator::in_child;
use serde_json::json;

use crate::cancel::{assert_cancels, counter};
use crate::support::tensor;
use crate::{int, load};

pub fn succeeds_in_a_fork(work: impl FnOnce()) -> bool {
    // SAFETY: the child only runs `work`, which is what is being tested, and ends by an alarm if that hangs.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            libc::alarm(20);
            libc::_exit(panic::catch_unwind(AssertUnwindSafe(work)).is_err().into());
        }
        libc::waitpid(child, &mut status, 0) == child && status == 0
    }
}

/// Forks many times while two threads repeat `work`.
fn assert_forks_beside(work: impl Fn() + Sync, in_fork: impl Fn()) {
    let (is_over, started) = (AtomicBool::new(false), Barrier::new(3));
    let all_succeeded = thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                started.wait();
                while !is_over.load(SeqCst) {
                    work();
                }
            });
        }
        started.wait();
        let all_succeeded = (0..40).all(|_| succeeds_in_a_fork(&in_fork));
        is_over.store(true, SeqCst);
        all_succeeded
    });
    assert!(all_succeeded);
}

#[test]
fn a_child_calls_and_loads_whatever_other_threads_were_doing() {
    in_child(Vec::new(), || {
        let fields = json!({"inputs": [tensor("x", "i64", &[])], "outputs": [tensor("y", "i64", &[])]});
        let program = load(fields, "MAIN { OUTPUT(int64_t, y, 0); *y = -SCALAR(0); return 0; }");
        let runner = Runner::new(&program, NonZeroUsize::MIN).unwrap();
        let call = || assert_eq!(runner.run(&[int(3)]).unwrap(), [int(-3)]);
        assert_forks_beside(call, call);
        let reload = || drop(Program::from_bytes(program.bytes().unwrap()).unwrap());
        assert_forks_beside(reload, reload);
    });
}

#[test]
fn a_child_has_workers_and_can_cancel_and_is_told_of_lost_state() {
    in_child(Vec::new(), || {
        let runner = Runner::new(&counter(), 3.try_into().unwrap()).unwrap();
        runner.run(&[int(0)]).unwrap();
        let count_workers = || {
            let names = fs::read_dir("/proc/self/task").unwrap().flatten().map(|task| task.path().join("comm"));
            names.flat_map(fs::read_to_string).filter(|name| name.starts_with("dynopt-")).count()
        };
        // A thread that is just starting holds a lock of Rust's own.
        thread::sleep(Duration::from_millis(200));
        assert!(succeeds_in_a_fork(|| {
            assert_cancels(|token| runner.run_cancellable(&[int(4)], token));
            assert_eq!(runner.run(&[int(0)]).unwrap(), [int(2)]);
            assert!(count_workers() >= 2);
        }));
        let fork_from_another_thread = |_: &mut _| {
            let is_told = || assert!(matches!(runner.run(&[int(0)]), Err(RunError::Forked)));
            Ok(thread::scope(|scope| scope.spawn(|| succeeds_in_a_fork(is_told)).join().unwrap()))
        };
        assert!(runner.with_session(fork_from_another_thread).unwrap());
    });
}

#[test]
fn a_fork_waits_for_guarded_work_only_until_that_admits_it() {
    in_child(Vec::new(), || {
        let (lock, is_over) = (Mutex::new(()), AtomicBool::new(false));
        let all_succeeded = thread::scope(|scope| {
            scope.spawn(|| {
                let _guards = [ForkGuard::new(), ForkGuard::new()];
                while !is_over.load(SeqCst) {
                    let held = lock.lock();
                    thread::sleep(Duration::from_millis(1));
                    drop(held);
                    fork::admit_forks();
                }
            });
            let _own = ForkGuard::new();
            let all_succeeded = (0..20).all(|_| succeeds_in_a_fork(|| assert!(lock.try_lock().is_ok())));
            is_over.store(true, SeqCst);
            all_succeeded
        });
        assert!(all_succeeded);
    });
}
