//! What the tests of the command lines share.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

/// The root of the repository.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the package is in a workspace")
}

/// The folder with `dynopt`, `dynrun` and `dynshape`, which the first call builds in this test's own profile.
///
/// Cargo builds only a package's own binaries for its tests, and stale ones would pass for the wrong reason.
pub fn built_tools() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let test = env::current_exe().expect("the test has a path");
        let folder = test.ancestors().nth(2).expect("the test is in PROFILE/deps");
        let profile = folder.file_name().and_then(|name| name.to_str()).expect("a profile has a name");
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(workspace()).args(["build", "--quiet", "--workspace", "--bins", "--profile"]);
        cargo.arg(if profile == "debug" { "dev" } else { profile });
        cargo.arg("--target-dir").arg(folder.parent().expect("a profile is in a target folder"));
        // Build scripts that watch what Cargo set for this test would run again.
        let is_set_for_test = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
        for name in env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(is_set_for_test) {
            cargo.env_remove(name);
        }
        let built = cargo.output().expect("cargo starts");
        assert!(built.status.success(), "the tools do not build:\n{}", String::from_utf8_lossy(&built.stderr));
        folder.to_owned()
    })
}

/// A search path that finds the built tools, then LLVM's (`FileCheck`, `not`, `split-file`), then the system's.
pub fn search_path() -> std::ffi::OsString {
    let ours = [built_tools().to_owned(), Path::new(env!("MLIR_SYS_220_PREFIX")).join("bin")];
    let system = env::var_os("PATH").unwrap_or_default();
    env::join_paths(ours.into_iter().chain(env::split_paths(&system))).expect("no folder has a colon in its name")
}
