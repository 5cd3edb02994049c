//! The rules of `cp.async`, `ldmatrix` and `mma`. What they compute is tested on Triton's kernels, in `test/gpu`.

use dynopt_simulator::Status::{IllegalAddress, IllegalInstruction, LaunchFailed, MisalignedAddress};
use dynopt_simulator::{Counts, Error, Launch, Settings, Status};

use crate::support::Argument::Pointer;
use crate::support::{Gpu, ptx_around};

const COPY: &str = "cp.async.cg.shared.global [%own], [%from], 16;";
const COMMIT: &str = "cp.async.commit_group;";
const READ_OWN: &str = "ld.shared.b32 %r0, [%own];";

/// Runs one warp. Lane `n` has the `n`th 16 bytes of a buffer of ones in `%from`, and of shared memory in `%own`.
fn run(body: &str) -> Result<(Counts, Vec<u8>), Error> {
    let ptx = ptx_around(&format!(
        ".shared .align 128 .b8 tile[4096]; .reg .b32 %own, %lane, %m<4>; .reg .b64 %from;
        mov.b32 %lane, %laneid; mov.b32 %own, tile; mad.lo.u32 %own, %lane, 16, %own;
        mad.wide.u32 %from, %lane, 16, %out; {body}"
    ));
    let ptx = if body.contains("wgmma") { ptx.replace("sm_90", "sm_90a") } else { ptx };
    let mut gpu = Gpu::with_settings(&ptx, Settings { counts_conflicts: true, ..Settings::default() });
    let data = gpu.upload(&[1_u8; 512]);
    let counts = gpu.launch("test", Launch::linear(1, 32), &[Pointer(data)])?;
    Ok((counts, gpu.download(data, 16)))
}

#[track_caller]
fn check([good, bad]: [&str; 2], around: impl Fn(&str) -> String, status: Status, reason: &str) {
    run(&around(good)).unwrap();
    let error = run(&around(bad)).unwrap_err();
    assert!(error.status == status && error.message.contains(reason), "{error:?}");
}

#[test]
fn a_copy_is_read_only_after_the_wait_for_its_group() {
    let unfinished = "no one has waited";
    let waiting = |newest: &str| format!("{COPY} {COMMIT} {COMMIT} cp.async.wait_group {newest}; {READ_OWN}");
    check(["1", "2"], waiting, LaunchFailed, unfinished);
    check(
        [COMMIT, ""],
        |commit| format!("{COPY} {commit} cp.async.wait_group 0; {READ_OWN}"),
        LaunchFailed,
        unfinished,
    );
    check(["cp.async.wait_all;", "bar.sync 0;"], |wait| format!("{COPY} {wait} {READ_OWN}"), LaunchFailed, unfinished);
}

#[test]
fn other_threads_need_a_barrier_on_each_side_of_a_copy() {
    let read = "ld.shared.b32 %r0, [tile];";
    check(["bar.sync 0;", ""], |barrier| format!("{COPY} cp.async.wait_all; {barrier} {read}"), LaunchFailed, "race");
    check(["bar.sync 0;", ""], |barrier| format!("{read} {barrier} {COPY}"), LaunchFailed, "race");
}

#[test]
fn a_group_reads_its_operands_until_the_wait_for_its_products() {
    let overwriting = |newest: &str| {
        format!(
            ".reg .b64 %matrix; mov.b64 %matrix, 0x4000004000010008;
            wgmma.mma_async.sync.aligned.m64n8k16.f32.f16.f16 {{%m0, %m1, %m2, %m3}}, %matrix, %matrix, 1, 1, 1, 0, 0;
            wgmma.commit_group.sync.aligned; wgmma.wait_group.sync.aligned {newest};
            bar.sync 0; {COPY} wgmma.wait_group.sync.aligned 0;"
        )
    };
    check(["0", "1"], overwriting, LaunchFailed, "no one has waited");
}

#[test]
fn a_copy_is_aligned_and_reads_within_its_buffer() {
    let copy = |rest: &str| format!("cp.async.cg.shared.global [%own], {rest};");
    check(["[%from], 16, 8", "[%from+8], 16, 8"], copy, MisalignedAddress, "16-byte copy");
    check(["[%from+16], 16, 0", "[%from+16], 16, 1"], copy, IllegalAddress, "out of bounds");
    check(["[%from], 16, 16", "[%from], 16, 17"], copy, IllegalInstruction, "reads 17");
}

#[test]
fn a_short_copy_is_filled_with_zeros() {
    let (counts, bytes) = run("cp.async.cg.shared.global [%own], [%from], 16, 6; cp.async.wait_all;
        ld.shared.v4.b32 {%m0, %m1, %m2, %m3}, [%own]; st.global.v4.b32 [%from], {%m0, %m1, %m2, %m3};")
    .unwrap();
    assert_eq!((counts.loads.bytes, bytes), (32 * 6, [vec![1; 6], vec![0; 10]].concat()));
}

#[test]
fn matrix_instructions_need_the_whole_warp_and_aligned_rows() {
    let load = |offset: &str| format!("ldmatrix.sync.aligned.m8n8.x2.shared.b16 {{%m0, %m1}}, [%own+{offset}];");
    check(["16", "8"], load, MisalignedAddress, "16-byte load");
    let product = "mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 {%m0, %m1, %m2, %m3}, {%m0, %m1, %m2, %m3},
        {%m0, %m1}, {%m0, %m1, %m2, %m3};";
    for instruction in [&load("0"), product] {
        let by = |lanes: &str| format!("setp.lt.u32 %p0, %lane, {lanes}; @%p0 {instruction}");
        check(["32", "31"], by, IllegalInstruction, ".aligned");
    }
}

#[test]
fn bank_conflicts_are_counted() {
    let conflicts = |instruction: &str, stride: u32| {
        let body = format!("mov.b32 %own, tile; mad.lo.u32 %own, %lane, {stride}, %own; {instruction}");
        run(&body).unwrap().0.bank_conflicts.unwrap()
    };
    assert_eq!([0, 4, 8, 12, 128].map(|stride| conflicts(READ_OWN, stride)), [0, 0, 1, 0, 31]);
    let load = "ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%m0, %m1, %m2, %m3}, [%own];";
    assert_eq!([16, 64, 80, 128].map(|stride| conflicts(load, stride)), [0, 12, 0, 28]);
}
