//! Tests of the runtime through its public interface.

mod artifact;
mod atomic_file;
mod cancel;
mod convert;
mod fork;
mod gpu;
mod inputs;
mod memory;
mod parallel;
mod plugins;
mod ranks;
mod resident;
mod session;
mod shortage;
#[path = "../support/mod.rs"]
mod support;

use dynopt_runtime::{DType, Program, Session, Tensor};
use serde_json::Value;

fn load(fields: Value, source: &str) -> Program {
    let folder = tempfile::tempdir().unwrap();
    Program::load(support::build(folder.path(), &support::manifest(fields), source, &[])).unwrap()
}

fn start(program: &Program, threads: usize) -> Session {
    Session::new(program, threads.try_into().unwrap()).unwrap()
}

fn ints(shape: &[usize], values: &[i64]) -> Tensor {
    let bytes: Vec<u8> = values.iter().flat_map(|value| value.to_ne_bytes()).collect();
    Tensor::from_bytes(DType::I64, shape.to_vec(), &bytes).unwrap()
}

fn int(value: i64) -> Tensor {
    ints(&[], &[value])
}

fn values(tensor: &Tensor) -> Vec<i64> {
    tensor.bytes().as_chunks().0.iter().map(|bytes| i64::from_ne_bytes(*bytes)).collect()
}

#[track_caller]
fn assert_fails<T>(result: Result<T, impl ToString>, expected: &str) {
    let message = result.err().expect("an error").to_string();
    assert!(message.contains(expected), "{message:?} lacks {expected:?}");
}
