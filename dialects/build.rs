//! Generates the dialects' C++ from TableGen and compiles it with their registration glue.

use std::{env, fs, path::PathBuf, process::Command};

const DIALECTS: [(&str, &str); 2] = [("dyn", "tablegen/DynOps.td"), ("dist", "tablegen/DistOps.td")];

const GENERATED: [(&str, &str); 6] = [
    ("-gen-dialect-decls", "Dialect.h.inc"),
    ("-gen-dialect-defs", "Dialect.cpp.inc"),
    ("-gen-attrdef-decls", "Attrs.h.inc"),
    ("-gen-attrdef-defs", "Attrs.cpp.inc"),
    ("-gen-op-decls", "Ops.h.inc"),
    ("-gen-op-defs", "Ops.cpp.inc"),
];

/// Where `mlir-sys` looks too when the variable is not set, as under `cargo install`.
fn prefix_on_path() -> PathBuf {
    let asked = Command::new("llvm-config").arg("--prefix").output();
    let answer = asked.expect("LLVM 22's bin folder is on PATH, or MLIR_SYS_220_PREFIX is set").stdout;
    PathBuf::from(String::from_utf8_lossy(&answer).trim_end())
}

fn main() {
    println!("cargo:rerun-if-changed=tablegen");
    println!("cargo:rerun-if-changed=glue");
    println!("cargo:rerun-if-env-changed=MLIR_SYS_220_PREFIX");
    let prefix = env::var_os("MLIR_SYS_220_PREFIX").map_or_else(prefix_on_path, PathBuf::from);
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let include = prefix.join("include");

    for ((dialect, source), (generator, file)) in
        DIALECTS.into_iter().flat_map(|each| GENERATED.map(|file| (each, file)))
    {
        fs::create_dir_all(out.join(dialect)).expect("OUT_DIR can be written");
        let status = Command::new(prefix.join("bin/mlir-tblgen"))
            .args([generator, source, &format!("-dialect={dialect}"), &format!("-attrdefs-dialect={dialect}")])
            .args(["-Itablegen", "-I"])
            .arg(&include)
            .arg("-o")
            .arg(out.join(dialect).join(file))
            .status()
            .expect("mlir-tblgen is installed (Debian: mlir-22-tools)");
        assert!(status.success(), "mlir-tblgen {generator} failed");
    }

    // Optimising the generated code would triple its build time, and none of it is hot.
    cc::Build::new()
        .cpp(true)
        .std("c++17")
        .opt_level(0)
        .debug(false)
        .warnings(false)
        .define("NDEBUG", None)
        .include(include)
        .include(out)
        .files(["glue/Dialect.cpp", "glue/Dist.cpp", "glue/Driver.cpp"])
        .compile("dyn_dialect");
}
