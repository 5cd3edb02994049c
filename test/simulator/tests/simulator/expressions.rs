//! Scalar C expressions give the same bits on the device as on the host.

use dynopt_simulator::Launch;
use libloading::Library;

use crate::support::Argument::{Int, Pointer};
use crate::support::{Gpu, clang, ptx_of};

/// More than `evaluate` has results.
const STRIDE: usize = 512;

/// Bit patterns at the edges of every type, and some arbitrary ones.
fn operands() -> Vec<u64> {
    let integers = [0, 1, 2, 7, 31, 0x7F, 0x7FFF, 0x7FFF_FFFF, i64::MAX as u64, 0x3C01, 0x7BFF, 0x0100_0001];
    let floats = [0.5, 1.0, 2.5, 1e-40, 65520.0, 3e38, 1e-310, f64::MAX, f64::INFINITY, f64::NAN, 0.0];
    let floats = floats.into_iter().flat_map(|value| [value, -value]);
    let mut operands: Vec<_> = integers.into_iter().flat_map(|value| [value, !value]).collect();
    operands.extend(floats.flat_map(|value| [value.to_bits(), (value as f32).to_bits().into()]));
    operands.extend((1..20_u64).map(|index| index.wrapping_mul(0x9E37_79B9_7F4A_7C15)));
    operands
}

#[test]
fn device_agrees_with_host() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("expressions.so");
    clang("expressions.cu", &["-xc++", "-ffp-contract=off", "-shared", "-fPIC", "-o", path.to_str().unwrap()]);
    // SAFETY: the library has no initialisers.
    let library = unsafe { Library::new(path) }.unwrap();
    // SAFETY: this is the signature in the source.
    let on_host = unsafe { library.get::<extern "C" fn(&mut [u64; STRIDE], u64, u64) -> i32>(b"on_host") }.unwrap();

    let operands = operands();
    let pairs: Vec<_> = operands.iter().flat_map(|&x| operands.iter().map(move |&y| [x, y])).collect();
    for target in ["sm_75", "sm_90"] {
        let options = ["-ffp-contract=off", "--no-cuda-gpu-arch=all", &format!("--cuda-gpu-arch={target}")];
        let mut gpu = Gpu::new(&ptx_of("expressions.cu", &options));
        let results = gpu.empty::<u64>(pairs.len() * STRIDE);
        let arguments = [Pointer(results), Pointer(gpu.upload(&pairs)), Int(STRIDE as i32)];
        gpu.launch("on_device", Launch::linear(operands.len() as u32, operands.len() as u32), &arguments).unwrap();

        for (&[x, y], found) in pairs.iter().zip(gpu.download::<[u64; STRIDE]>(results, pairs.len())) {
            let mut expected = [0; STRIDE];
            let count = on_host(&mut expected, x, y) as usize;
            assert!(count > 300);
            for (index, (found, expected)) in found.iter().zip(&expected[..count]).enumerate() {
                assert!(found == expected, "{target}, result {index} of {x:#x}, {y:#x}: {found:#x} != {expected:#x}");
            }
        }
    }
}
