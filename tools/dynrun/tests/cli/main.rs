//! Runs the `dynrun` binary on small artifacts that are written in C.

mod calls;
mod files;
mod reading;
#[path = "../../../../runtime/tests/support/mod.rs"]
mod support;

use std::fs;
use std::process::{Command, Output};

use serde_json::json;
use tempfile::TempDir;

use support::{dim, tensor};

/// A folder with `model.dynx` in it, in which `dynrun` runs.
struct Workspace(TempDir);

impl Workspace {
    /// The model returns its input `x`, of shape `[a, b, c]` with `c` at most 512, as `copy`.
    fn copying(dtype: &str) -> Self {
        let manifest = support::manifest(json!({
            "dims": [dim("a", "dynamic"), dim("b", "dynamic"), dim("c", "max(512)")],
            "inputs": [tensor("x", dtype, &["a", "b", "c"])],
            "outputs": [tensor("copy", dtype, &["a", "b", "c"])],
        }));
        let size = manifest.inputs[0].dtype.size();
        let source = format!(
            "MAIN {{
                OUTPUT(void, copy, 0);
                memcpy(copy, call->inputs[0], call->dims[0] * call->dims[1] * call->dims[2] * {size});
                return 0;
            }}"
        );
        let folder = TempDir::new().unwrap();
        support::build(folder.path(), &manifest, &source, &[]);
        Self(folder)
    }

    fn accumulating() -> Self {
        let folder = TempDir::new().unwrap();
        support::accumulator(folder.path());
        Self(folder)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dynrun"));
        command.current_dir(self.0.path()).arg("model.dynx").args(arguments.split_whitespace());
        command
    }

    /// Standard output and standard error, after checking the exit status.
    #[track_caller]
    fn exits(&self, status: i32, arguments: &str) -> [String; 2] {
        let Output { status: actual, stdout, stderr } = self.command(arguments).output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(actual.code(), Some(status), "dynrun {arguments}: {stderr}");
        [stdout, stderr]
    }

    #[track_caller]
    fn run(&self, arguments: &str) -> String {
        let [stdout, _] = self.exits(0, arguments);
        stdout
    }

    #[track_caller]
    fn refuses(&self, arguments: &str, expected: &str) {
        let [_, stderr] = self.exits(1, arguments);
        assert!(stderr.contains(expected), "{stderr:?} lacks {expected:?}");
    }
}
