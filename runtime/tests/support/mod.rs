//! Builds artifacts from C, so that the runtime and `dynrun` are tested without the compiler.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use dynopt_runtime::{Manifest, write_artifact};
use serde_json::{Value, json};

/// A manifest for this machine that is empty but for `fields`.
pub fn manifest(fields: Value) -> Manifest {
    let mut all = json!({
        "target": {"arch": std::env::consts::ARCH, "cpu": "generic", "features": []},
        "dims": [], "assumptions": [], "inputs": [], "outputs": [], "checks": [], "kernels": [],
    });
    all.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    serde_json::from_value(all).unwrap()
}

pub fn dim(name: &str, constraint: &str) -> Value {
    json!({"name": name, "constraint": constraint, "data_dependent": false})
}

/// An input or an output.
pub fn tensor(name: &str, dtype: &str, shape: &[&str]) -> Value {
    json!({"name": name, "dtype": dtype, "shape": shape})
}

pub fn with(mut object: Value, key: &str, value: impl Into<Value>) -> Value {
    object[key] = value.into();
    object
}

/// Writes `model.dynx` in `folder`.
pub fn build(folder: &Path, manifest: &Manifest, source: &str, weights: &[&[u8]]) -> PathBuf {
    let artifact = folder.join("model.dynx");
    write_artifact(&mut File::create(&artifact).unwrap(), manifest, &compile(folder, source), weights).unwrap();
    artifact
}

/// A shared object. `source` may use what `abi.h` declares.
pub fn compile(folder: &Path, source: &str) -> Vec<u8> {
    let [c_file, object] = ["model.c", "model.so"].map(|name| folder.join(name));
    fs::write(&c_file, [include_str!("abi.h"), source].concat()).unwrap();
    // An object that is never unloaded is the hardest case for telling programs apart.
    let flags = ["-O1", "-shared", "-fPIC", "-Wl,-z,nodelete", "-o"];
    let status = Command::new("cc").args(flags).arg(&object).arg(&c_file).status().expect("cc is installed");
    assert!(status.success());
    fs::read(object).unwrap()
}

/// A running total. Adds `step` to the state `total`, which starts at 100, and returns the sum as `sum`.
/// Also negates `step` in place. Fails after it has made its outputs if `step` is 13.
pub fn accumulator(folder: &Path) -> PathBuf {
    let manifest = manifest(json!({
        "inputs": [with(tensor("total", "i64", &[]), "state", 64), tensor("step", "i64", &[])],
        "outputs": [
            with(tensor("step", "i64", &[]), "updates", 1),
            with(tensor("total", "i64", &[]), "updates", 0),
            tensor("sum", "i64", &[]),
        ],
        "checks": [{"message": "step {value} is unlucky", "location": "model.py:7"}],
        "kernels": [{"name": "add", "location": "model.py:5"}, {"name": "unused"}],
    }));
    let source = "
        static void add(const void *args, int64_t task, uint8_t *scratch) {
            int64_t *const *operands = args;
            *operands[0] = *operands[1] + *operands[2];
        }
        MAIN {
            OUTPUT(int64_t, step, 0); OUTPUT(int64_t, total, 1); OUTPUT(int64_t, sum, 2);
            const void *operands[] = {total, call->inputs[0], call->inputs[1]};
            PARALLEL(add, operands, 1, 0, 0);
            *sum = *total;
            *step = -SCALAR(1);
            if (SCALAR(1) == 13) { call->fail(call->context, 0, 13, 0); return 1; }
            return 0;
        }";
    build(folder, &manifest, source, &[b"odd", &100i64.to_ne_bytes()])
}
