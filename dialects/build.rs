//! Generates the dialect's C++ from TableGen and compiles it with its registration glue.

use std::{env, path::PathBuf, process::Command};

const GENERATED: [(&str, &str); 6] = [
    ("-gen-dialect-decls", "Dialect.h.inc"),
    ("-gen-dialect-defs", "Dialect.cpp.inc"),
    ("-gen-attrdef-decls", "Attrs.h.inc"),
    ("-gen-attrdef-defs", "Attrs.cpp.inc"),
    ("-gen-op-decls", "Ops.h.inc"),
    ("-gen-op-defs", "Ops.cpp.inc"),
];

fn main() {
    println!("cargo:rerun-if-changed=tablegen");
    println!("cargo:rerun-if-changed=glue");
    println!("cargo:rerun-if-env-changed=MLIR_SYS_220_PREFIX");
    let prefix = PathBuf::from(env::var_os("MLIR_SYS_220_PREFIX").expect("MLIR_SYS_220_PREFIX names LLVM 22"));
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let include = prefix.join("include");

    for (generator, file) in GENERATED {
        let status = Command::new(prefix.join("bin/mlir-tblgen"))
            .args([generator, "tablegen/DynOps.td", "-Itablegen", "-I"])
            .arg(&include)
            .arg("-o")
            .arg(out.join(file))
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
        .files(["glue/Dialect.cpp", "glue/Driver.cpp"])
        .compile("dyn_dialect");
}
