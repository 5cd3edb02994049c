//! Correct kernels give their known answers, and no fault.

use std::sync::LazyLock;
use std::time::Instant;

use dynopt_simulator::{Launch, Traffic};

use crate::support::Argument::{Int, Pointer};
use crate::support::{Gpu, ptx_of};

pub static PTX: LazyLock<String> = LazyLock::new(|| ptx_of("algorithms.cu", &[]));

/// Small integers in no simple order, whose sums are exact in f32.
fn scrambled(count: usize) -> Vec<i32> {
    (0..count as u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 27) as i32 - 13).collect()
}

fn floats(values: &[i32]) -> Vec<f32> {
    values.iter().map(|&value| value as f32).collect()
}

#[test]
fn sectors_show_coalescing() {
    let mut gpu = Gpu::new(&PTX);
    let values = floats(&scrambled(800));
    let (input, output) = (gpu.upload(&values), gpu.empty::<f32>(100));
    for (stride, sectors) in [(0, 4), (1, 13), (2, 25), (8, 100)] {
        let arguments = [Pointer(output), Pointer(input), Int(stride), Int(100)];
        let counts = gpu.launch("scale_every", Launch::linear(3, 64), &arguments).unwrap();
        let expected: Vec<_> = (0..100).map(|index| 2.0 * values[index * stride as usize]).collect();
        assert_eq!(gpu.download::<f32>(output, 100), expected);
        assert_eq!(counts.loads, Traffic { bytes: 400, requests: 4, sectors });
        assert_eq!(counts.stores, Traffic { bytes: 400, requests: 4, sectors: 13 });
    }
}

#[test]
fn vectors_move_in_one_request() {
    let mut gpu = Gpu::new(&PTX);
    let values = floats(&scrambled(512));
    let (a, b, output) = (gpu.upload(&values[..256]), gpu.upload(&values[256..]), gpu.empty::<f32>(256));
    let counts = gpu.launch("add_vectors", Launch::linear(1, 64), &[output, a, b].map(Pointer)).unwrap();
    let expected: Vec<_> = (0..256).map(|index| values[index] + values[256 + index]).collect();
    assert_eq!(gpu.download::<f32>(output, 256), expected);
    assert_eq!(counts.loads, Traffic { bytes: 2048, requests: 4, sectors: 64 });
}

/// Gives the seconds that the launch took.
fn check_matmul(tile: usize, n: usize) -> f64 {
    let mut gpu = Gpu::new(&PTX);
    let values = floats(&scrambled(2 * n * n));
    let (a, b) = values.split_at(n * n);
    let product = gpu.empty::<f32>(n * n);
    let arguments = [Pointer(product), Pointer(gpu.upload(a)), Pointer(gpu.upload(b)), Int(n as i32)];
    let blocks = (n / (16 * tile)) as u32;
    let launch = Launch { grid: [blocks, blocks, 1], block: [16, 16, 1], dynamic_shared_bytes: 0 };
    let start = Instant::now();
    gpu.launch(&format!("matmul_{tile}"), launch, &arguments).unwrap();
    let seconds = start.elapsed().as_secs_f64();
    for (index, found) in gpu.download::<f32>(product, n * n).into_iter().enumerate() {
        let expected: f32 = (0..n).map(|k| a[index / n * n + k] * b[k * n + index % n]).sum();
        assert_eq!(found, expected, "element {index}");
    }
    seconds
}

#[test]
fn tiled_matmul() {
    check_matmul(1, 48);
    check_matmul(4, 128);
}

#[test]
#[ignore = "a benchmark"]
fn matmul_speed() {
    for tile in [1, 4] {
        let rate = 512_f64.powi(3) / check_matmul(tile, 512) / 1e6;
        println!("{tile} x {tile} results for each thread: {rate:.0} million multiply-adds a second");
    }
}

#[test]
fn sum_by_shuffles_and_an_atomic() {
    let mut gpu = Gpu::new(&PTX);
    let values = scrambled(5000);
    let (input, total) = (gpu.upload(&values), gpu.upload(&[0]));
    let counts = gpu.launch("sum", Launch::linear(3, 1024), &[Pointer(total), Pointer(input), Int(5000)]).unwrap();
    assert_eq!(gpu.download::<i32>(total, 1), [values.iter().sum::<i32>()]);
    assert_eq!(counts.atomics, Traffic { bytes: 12, requests: 3, sectors: 3 });
}

#[test]
fn collectives_over_segments_of_a_warp() {
    let mut gpu = Gpu::new(&PTX);
    let values = scrambled(32);
    let (input, output) = (gpu.upload(&values), gpu.empty::<i32>(160));
    gpu.launch("segments", Launch::linear(1, 32), &[output, input].map(Pointer)).unwrap();
    let found = gpu.download::<i32>(output, 160);
    for lane in 0..32_usize {
        let segment = lane / 8 * 8..lane / 8 * 8 + 8;
        let expected = [
            values[segment.start..=lane].iter().sum::<i32>(),
            values[segment.end - 1],
            segment.clone().fold(0, |odd: i32, other: usize| odd | (values[other] & 1) << other),
            *values[segment].iter().max().unwrap(),
            values.iter().map(|value| value & 1).sum(),
        ];
        assert_eq!([0, 32, 64, 96, 128].map(|row: usize| found[row + lane]), expected, "lane {lane}");
    }
}

#[test]
fn histogram_by_atomics() {
    let mut gpu = Gpu::new(&PTX);
    let values: Vec<_> = scrambled(1024).into_iter().map(|value| value as u8).collect();
    let (input, bins) = (gpu.upload(&values), gpu.upload(&[0.0_f32; 256]));
    gpu.launch("histogram", Launch::linear(4, 256), &[bins, input].map(Pointer)).unwrap();
    let expected: Vec<_> = (0..=255).map(|bin| values.iter().filter(|&&value| value == bin).count() as f32).collect();
    assert_eq!(gpu.download::<f32>(bins, 256), expected);
}

#[test]
fn lanes_rejoin_after_a_divergent_loop() {
    let mut gpu = Gpu::new(&PTX);
    let steps = gpu.empty::<i32>(100);
    let counts = gpu.launch("collatz", Launch::linear(2, 50), &[Pointer(steps)]).unwrap();
    let found = gpu.download::<i32>(steps, 100);
    assert_eq!(found[..10], [0, 1, 7, 2, 5, 8, 16, 3, 19, 6]);
    assert_eq!((found[26], found[96]), (111, 118));
    assert_eq!(counts.stores.requests, 4);
}

#[test]
fn lanes_rejoin_in_each_round_of_a_loop() {
    let mut gpu = Gpu::new(&PTX);
    let output = gpu.empty::<i32>(7 * 32);
    let counts = gpu.launch("rejoin", Launch::linear(1, 32), &[Pointer(output), Int(7)]).unwrap();
    let row = |round: i32| (0..32).map(move |lane| if lane == round { -round } else { round });
    assert_eq!(gpu.download::<i32>(output, 7 * 32), (0..7).flat_map(row).collect::<Vec<_>>());
    assert_eq!(counts.stores, Traffic { bytes: 7 * 128, requests: 7, sectors: 7 * 4 });
}

#[test]
fn calls_with_generic_pointers() {
    for ptx in [&*PTX, &ptx_of("algorithms.cu", &["-O0"])] {
        let mut gpu = Gpu::new(ptx);
        let (input, output) = (gpu.upload(&[3, -2, 9, 4]), gpu.empty::<i64>(32));
        gpu.launch("ranges", Launch::linear(1, 32), &[output, input].map(Pointer)).unwrap();
        let expected: Vec<_> = (0..32).map(|lane| [11, 110, 11 * lane, 47][lane as usize % 4]).collect();
        assert_eq!(gpu.download::<i64>(output, 32), expected);
    }
}

#[test]
fn calls_of_a_function_share_its_shared_memory() {
    let mut gpu = Gpu::new(&PTX);
    let output = gpu.empty::<i32>(1);
    gpu.launch("call_twice", Launch::linear(1, 1), &[Pointer(output)]).unwrap();
    assert_eq!(gpu.download::<i32>(output, 1), [5]);
}

#[test]
fn dynamic_shared_memory_has_the_size_of_the_launch() {
    let mut gpu = Gpu::new(&PTX);
    let data = gpu.upload(b"stand-in");
    let launch = |dynamic_shared_bytes| Launch { dynamic_shared_bytes, ..Launch::linear(1, 8) };
    gpu.launch("reverse_bytes", launch(8), &[Pointer(data)]).unwrap();
    assert_eq!(gpu.download::<u8>(data, 8), b"ni-dnats");
    let error = gpu.launch("reverse_bytes", launch(7), &[Pointer(data)]).unwrap_err();
    assert!(error.message.contains("offset 7 in 7 bytes"), "{error}");
}

#[test]
fn a_warp_barrier_orders_its_lanes() {
    let mut gpu = Gpu::new(&PTX);
    let output = gpu.empty::<i32>(64);
    gpu.launch("exchange_in_warp", Launch::linear(1, 64), &[Pointer(output)]).unwrap();
    assert_eq!(gpu.download::<i32>(output, 64), (0..64).map(|thread| thread ^ 1).collect::<Vec<_>>());
}

#[test]
fn all_threads_may_store_the_same_value() {
    let mut gpu = Gpu::new(&PTX);
    let flag = gpu.upload(&[0]);
    gpu.launch("raise_flag", Launch::linear(3, 64), &[Pointer(flag)]).unwrap();
    assert_eq!(gpu.download::<i32>(flag, 1), [1]);
}

#[test]
fn fresh_memory_is_poison() {
    let mut gpu = Gpu::new(&PTX);
    let fresh = gpu.empty::<f64>(1);
    assert!(gpu.download::<f64>(fresh, 1)[0].is_nan());
    let output = gpu.upload(&[0.0_f32; 2]);
    gpu.launch("read_fresh_shared", Launch::linear(2, 1), &[Pointer(output)]).unwrap();
    assert!(gpu.download::<f32>(output, 2).iter().all(|value| value.is_nan()));
}
