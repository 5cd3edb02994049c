//! Compiles CUDA C, and moves values to and from a device.

use std::path::Path;
use std::process::Command;

use bytemuck::Pod;
use dynopt_simulator::{Counts, Device, Error, Launch, Module, Settings};

/// What clang prints when it is given a file of `tests/kernels`.
pub fn clang(file: &str, options: &[&str]) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/kernels").join(file);
    let output = Command::new("clang-22").args(["-std=c++17", "-fwrapv"]).args(options).arg(path).output();
    let output = output.expect("clang-22 is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn ptx_of(file: &str, options: &[&str]) -> String {
    let device = ["--cuda-device-only", "--cuda-gpu-arch=sm_80", "--cuda-feature=+ptx78", "-nocudainc", "-nocudalib"];
    clang(file, &[&device[..], &["-O3", "-S", "-o", "-"], options].concat())
}

/// A module with one kernel, `test`, which has a pointer in `%out` and some registers.
pub fn ptx_around(body: &str) -> String {
    format!(
        ".version 7.8\n.target sm_90\n.address_size 64\n.visible .entry test(.param .u64 out) {{
        .reg .pred %p<3>; .reg .b16 %h<3>; .reg .b32 %r<3>; .reg .b64 %d<3>, %out; ld.param.b64 %out, [out];
        {body}
        }}"
    )
}

#[derive(Clone, Copy)]
pub enum Argument {
    Pointer(u64),
    Int(i32),
}

pub struct Gpu {
    pub device: Device,
    module: Module,
}

impl Gpu {
    pub fn new(ptx: &str) -> Self {
        Self::with_settings(ptx, Settings::default())
    }

    pub fn with_settings(ptx: &str, settings: Settings) -> Self {
        let mut device = Device::new(settings);
        let module = device.load(ptx).unwrap();
        Self { device, module }
    }

    pub fn empty<T>(&mut self, count: usize) -> u64 {
        self.device.allocate(count * size_of::<T>()).unwrap()
    }

    pub fn upload<T: Pod>(&mut self, values: &[T]) -> u64 {
        let address = self.empty::<T>(values.len());
        self.device.bytes(address, size_of_val(values)).unwrap().copy_from_slice(bytemuck::cast_slice(values));
        address
    }

    pub fn download<T: Pod>(&mut self, address: u64, count: usize) -> Vec<T> {
        bytemuck::pod_collect_to_vec(self.device.bytes(address, count * size_of::<T>()).unwrap())
    }

    pub fn launch(&mut self, kernel: &str, launch: Launch, arguments: &[Argument]) -> Result<Counts, Error> {
        let bytes = arguments.iter().map(|argument| match argument {
            Argument::Pointer(address) => bytemuck::bytes_of(address),
            Argument::Int(value) => bytemuck::bytes_of(value),
        });
        self.device.launch(self.module.kernel(kernel).unwrap(), launch, &bytes.collect::<Vec<_>>())
    }
}
