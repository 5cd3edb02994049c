//! Each rule is kept by one launch of a kernel, and broken by another that differs in one number.

use std::sync::LazyLock;

use dynopt_simulator::Status::{IllegalAddress, IllegalInstruction, LaunchFailed, LaunchTimeout, MisalignedAddress};
use dynopt_simulator::{Launch, Settings, Status};

use crate::support::Argument::{Int, Pointer};
use crate::support::{Gpu, ptx_around, ptx_of};

pub static PTX: LazyLock<String> = LazyLock::new(|| ptx_of("faults.cu", &[]));

const BYTES: usize = 1002;

#[track_caller]
fn check(kernel: &str, (blocks, threads): (u32, u32), [good, bad]: [i32; 2], status: Status, reason: &str) {
    let run = |n| {
        let mut gpu = Gpu::with_settings(&PTX, Settings { max_branches: 100_000, ..Settings::default() });
        let data = gpu.upload(&[0_u8; BYTES]);
        gpu.empty::<u8>(BYTES);
        gpu.launch(kernel, Launch::linear(blocks, threads), &[Pointer(data), Int(n)])
    };
    run(good).unwrap();
    let error = run(bad).unwrap_err();
    assert!(error.status == status && error.message.contains(reason), "{error:?}");
}

#[test]
fn out_of_bounds() {
    check("load_byte", (1, 1), [1001, 1002], IllegalAddress, "offset 1002 in 1002 bytes");
    check("load_byte", (1, 1), [0, -1], IllegalAddress, "offset -1 in 1002 bytes");
    check("store_word", (1, 1), [996, 1000], IllegalAddress, "4-byte store in global memory is out of bounds");
    check("index_shared", (1, 1), [7, 8], IllegalAddress, "shared memory is out of bounds: offset 32 in 32");
    check("index_shared", (1, 1), [0, -1], IllegalAddress, "shared memory is out of bounds: offset -4 in 32");
    check("index_local", (1, 32), [7, 8], IllegalAddress, "local memory is out of bounds");
}

#[test]
fn freed_memory_and_host_memory() {
    let mut gpu = Gpu::new(&PTX);
    let freed = gpu.empty::<u8>(8);
    gpu.device.free(freed).unwrap();
    gpu.empty::<u8>(8);
    for address in [freed, 0, [0_u8; 8].as_ptr() as u64] {
        let error = gpu.launch("load_byte", Launch::linear(1, 1), &[Pointer(address), Int(1)]).unwrap_err();
        assert!(error.status == IllegalAddress && error.message.contains("nothing is allocated"), "{error:?}");
    }
}

#[test]
fn misaligned() {
    check("store_word", (1, 1), [4, 2], MisalignedAddress, "misaligned 4-byte store");
    check("load_vector", (1, 1), [16, 8], MisalignedAddress, "misaligned 16-byte load");
}

#[test]
fn shared_memory_has_only_its_declared_alignment() {
    for (alignment, status) in [(8, None), (4, Some(MisalignedAddress))] {
        let mut gpu = Gpu::new(&ptx_around(&format!(".shared .align {alignment} .b8 s[8]; st.shared.b64 [s], 0;")));
        let outcome = gpu.launch("test", Launch::linear(1, 1), &[Pointer(0)]);
        assert_eq!(outcome.err().map(|error| error.status), status);
    }
}

#[test]
fn shared_memory_races() {
    let race = |kernel, numbers, reason| check(kernel, (2, 64), numbers, LaunchFailed, reason);
    race("read_after_write", [0, 1], "shared-memory race: another lane of the warp wrote");
    race("read_after_write", [0, 32], "shared-memory race: another warp read");
    race("write_after_read", [0, 1], "shared-memory race: another lane of the warp read");
    race("write_after_read", [0, 32], "shared-memory race: another warp wrote");
    race("write_after_broadcast", [64, 31], "shared-memory race: another lane of the warp read");
    race("write_after_broadcast", [64, 63], "shared-memory race: another warp read");
    race("write_long_after_read", [2046, 2047], "shared-memory race: another warp read");
    race("write_after_write", [0, 1], "shared-memory race: another lane of the warp wrote");
    race("write_after_write", [0, 32], "shared-memory race: another warp wrote");
    race("read_after_atomic", [0, 1], "shared-memory race: another lane of the warp atomically updated");
    race("exchange_after_warp_barrier", [1, 32], "shared-memory race: another warp read");
}

#[test]
fn global_memory_races() {
    check("overlap_blocks", (4, 1), [1, 0], LaunchFailed, "another block wrote a different value");
    check("store_block_number", (2, 1), [0, 1], LaunchFailed, "another block wrote a different value");
    check("clear_and_count", (2, 1), [0, 1], LaunchFailed, "another block wrote this address");
    check("read_other_block", (2, 1), [0, 1], LaunchFailed, "another block wrote this address");
    check("read_other_thread", (1, 64), [0, 1], LaunchFailed, "another lane of the warp wrote this address");
    check("read_stale", (1, 1), [1, 0], LaunchFailed, "ld.global.nc of an address that this launch wrote");
}

#[test]
fn barriers_that_not_all_threads_reach() {
    check("skip_barrier", (1, 64), [64, 63], LaunchFailed, "thread [63, 0, 0]: not all threads reach this barrier");
    check("skip_barrier", (1, 64), [0, 32], LaunchFailed, "this one has exited");
    check("split_barrier", (1, 64), [64, 5], LaunchFailed, "this one waits at line");
    check("split_barrier", (1, 64), [0, 32], LaunchFailed, "this one waits at line");
}

#[test]
fn member_masks() {
    check("skip_shuffle", (1, 32), [32, 20], IllegalInstruction, "names lane 20, which has exited");
    check("shuffle_from", (1, 32), [15, 16], IllegalInstruction, "reads lane 16, which is not in the member mask");
    check("vote_with_mask", (1, 8), [0xFF, -1], IllegalInstruction, "lane 8, which is beyond the end of the block");
    check("vote_with_mask", (1, 8), [0xFF, 0x7F], IllegalInstruction, "leaves out the lane that executes it");
}

#[test]
fn hangs_and_traps() {
    check("spin", (1, 32), [0, 1], LaunchTimeout, "seems never to end");
    check("trap_if", (1, 32), [0, 1], LaunchFailed, "trap");
}

#[test]
fn a_fault_names_its_place() {
    let mut gpu = Gpu::new(&ptx_around("mov.b32 %r0, %tid.y; setp.eq.b32 %p0, %r0, 9;\n@%p0 trap;"));
    let launch = Launch { block: [4, 16, 1], ..Launch::linear(1, 1) };
    let error = gpu.launch("test", launch, &[Pointer(0)]).unwrap_err();
    assert_eq!(error.message, "kernel test, PTX line 7, block [0, 0, 0], thread [0, 9, 0]: trap");
}

#[test]
fn launches_that_cuda_refuses() {
    let mut gpu = Gpu::new(&PTX);
    let launch = |grid, block, dynamic_shared_bytes| Launch { grid, block, dynamic_shared_bytes };
    let arguments = [Pointer(0), Int(0)];
    gpu.launch("trap_if", launch([1, 2, 3], [16, 1, 64], 48 << 10), &arguments).unwrap();
    gpu.launch("bounded", Launch::linear(1, 128), &arguments).unwrap();
    for (kernel, launch, reason) in [
        ("trap_if", Launch::linear(0, 32), "grid [0, 1, 1] is empty"),
        ("trap_if", Launch::linear(1, 0), "block [0, 1, 1] is empty"),
        ("trap_if", Launch::linear(1 << 31, 32), "exceeds"),
        ("trap_if", launch([1, 65536, 1], [1; 3], 0), "exceeds"),
        ("trap_if", launch([1; 3], [1, 1, 65], 0), "exceeds"),
        ("trap_if", launch([1; 3], [33, 32, 1], 0), "1056 threads"),
        ("index_shared", launch([1; 3], [1; 3], 48 << 10), "at most 49088 fit"),
        ("bounded", Launch::linear(1, 129), "at most 128 fit"),
    ] {
        let error = gpu.launch(kernel, launch, &arguments).unwrap_err();
        assert!(error.status == Status::InvalidValue && error.message.contains(reason), "{error:?}");
    }

    let mut gpu = Gpu::new(&ptx_around("").replace(") {", ") .reqntid 64 {"));
    gpu.launch("test", Launch::linear(1, 64), &[Pointer(0)]).unwrap();
    assert!(gpu.launch("test", Launch::linear(1, 32), &[Pointer(0)]).unwrap_err().message.contains(".reqntid"));
}
