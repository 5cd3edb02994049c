use std::time::Duration;

use dynopt_runtime::Program;
use serde_json::json;

use crate::support::{dim, tensor};
use crate::{assert_fails, int, ints, load, start, values};

/// Runs `rounds` loops of 0 to 40 tasks, and returns how many times a promise of `parallel` was broken.
fn stress() -> Program {
    let source = "
        typedef struct { int64_t round, bytes, *runs, *faults; } Args;
        static void count(const void *raw, int64_t task, uint8_t *scratch) {
            const Args *args = raw;
            memset(scratch, task, args->bytes);
            args->runs[task] += args->round;
            int faults = (uintptr_t)scratch % 64 != 0;
            for (int64_t i = 0; i < args->bytes; i++) faults += ((volatile uint8_t *)scratch)[i] != task;
            if (faults) __atomic_fetch_add(args->faults, 1, __ATOMIC_RELAXED);
        }
        MAIN {
            OUTPUT(int64_t, faults, 0);
            *faults = 0;
            for (int64_t round = 1; round <= SCALAR(0); round++) {
                int64_t runs[41] = {0}, tasks = round * 7 % 41;
                Args args = {round, round * 13 % 300, runs, faults};
                PARALLEL(count, &args, tasks, args.bytes, 0);
                for (int task = 0; task < 41; task++) *faults += runs[task] != (task < tasks ? round : 0);
            }
            return 0;
        }";
    load(json!({"inputs": [tensor("rounds", "i64", &[])], "outputs": [tensor("faults", "i64", &[])]}), source)
}

#[test]
fn each_task_runs_once_with_scratch_of_its_own() {
    let program = stress();
    for threads in [1, 2, 3, 16] {
        assert_eq!(start(&program, threads).run(&[int(20_000)]).unwrap(), [int(0)], "{threads} threads");
    }
}

#[test]
fn loops_finish_while_workers_fall_asleep_and_wake() {
    let mut session = start(&stress(), 3);
    for pause in (0..1000).step_by(10) {
        std::thread::sleep(Duration::from_micros(pause));
        assert_eq!(session.run(&[int(5)]).unwrap(), [int(0)]);
    }
}

#[test]
fn a_thread_takes_its_own_tasks_in_order_and_steals_from_the_back() {
    // The worker is held in its first task, 4, until the caller has done all the others.
    let source = "
        #include <sched.h>
        typedef struct { int64_t *order; _Atomic int started, logged; } Log;
        static void log_task(const void *raw, int64_t task, uint8_t *scratch) {
            Log *log = (Log *)raw;
            if (task == 4) log->started = 1;
            while (task == 4 ? log->logged < 7 : !log->started) sched_yield();
            log->order[log->logged++] = task;
        }
        MAIN { OUTPUT(int64_t, order, 0); Log log = {order}; PARALLEL(log_task, &log, 8, 0, 0); return 0; }";
    let fields = json!({"inputs": [tensor("x", "i64", &[])], "outputs": [tensor("order", "i64", &["8"])]});
    let mut session = start(&load(fields, source), 2);
    for pause in [0, 20] {
        std::thread::sleep(Duration::from_millis(pause));
        assert_eq!(values(&session.run(&[int(0)]).unwrap()[0]), [0, 1, 2, 3, 7, 6, 5, 4]);
    }
}

#[test]
fn the_first_failure_in_a_kernel_is_reported_and_stops_later_kernels() {
    let source = "
        static void check(const void *raw, int64_t task, uint8_t *scratch) {
            const Call *call = raw;
            int64_t id = ((const int64_t *)call->inputs[0])[task];
            if (id >= 10) { call->fail(call->context, 0, id, 10); call->fail(call->context, 0, -1, -1); }
        }
        static void trap(const void *raw, int64_t task, uint8_t *scratch) { __builtin_trap(); }
        MAIN {
            return call->parallel(call->context, check, call, call->dims[0], 0, 0)
                && call->parallel(call->context, trap, 0, 1, 0, 0);
        }";
    let fields = json!({
        "dims": [dim("n", "dynamic")],
        "inputs": [tensor("ids", "i64", &["n"])],
        "checks": [{"message": "index {value} is out of range for size {limit}", "location": "m.py:3"}],
    });
    let mut session = start(&load(fields, source), 4);
    let expected = "index 12 is out of range for size 10\n  at m.py:3";
    assert_fails(session.run(&[ints(&[6], &[1, 12, 3, 12, 12, 12])]), expected);
    assert_eq!(session.run(&[ints(&[2], &[1, 2])]).unwrap(), []);
}

#[test]
fn too_many_threads_are_refused() {
    let result = dynopt_runtime::Session::new(&stress(), 5000.try_into().unwrap());
    assert_fails(result, "cannot start 5000 threads: the limit is 1024");
}
