use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dynopt_runtime::{CustomOp, ErrorCode, Program};
use serde_json::json;

use crate::support::tensor;
use crate::{assert_fails, int, load, start, values};

/// Compiles `NAME.so` in `folder`.
fn library(folder: &Path, name: &str, source: &str, flags: &[&str]) -> PathBuf {
    let header = concat!(env!("CARGO_MANIFEST_DIR"), "/../api/c/include/dynopt.h");
    fs::write(folder.join("source.c"), source).unwrap();
    let mut cc = Command::new("cc");
    cc.current_dir(folder).args(["-shared", "-fPIC", "-include", header, "source.c", "-o", &format!("{name}.so")]);
    assert!(cc.args(flags).status().expect("cc is installed").success());
    folder.join(format!("{name}.so"))
}

/// The op `number` gives `value`, which may use the variable `calls`.
fn plugin(folder: &Path, name: &str, value: &str, flags: &[&str]) -> PathBuf {
    let source = format!(
        r#"int64_t calls, helper(void);
        static int number(const dynopt_call *call, void *data) {{
            *(int64_t *)call->allocate(call, 0, 0) = {value};
            return 0;
        }}
        static const dynopt_op op = {{.name = "number", .function = number}};
        const dynopt_op *dynopt_plugin_v1(size_t *count) {{ *count = 1; return &op; }}"#
    );
    library(folder, name, &source, flags)
}

fn caller() -> Program {
    let site = json!({
        "name": "number", "annotation": "-> ", "keywords": [], "inputs": [], "results": [{"dtype": "i64", "shape": []}],
        "arenas": [0], "defines": [],
    });
    let source = "MAIN {
        void *buffer;
        if (call->custom(call->context, 0, &buffer)) return 1;
        OUTPUT(void, y, 0); COPY(y, buffer, 8);
        return 0;
    }";
    let (x, y) = (tensor("x", "i64", &[]), tensor("y", "i64", &[]));
    load(json!({"inputs": [x], "outputs": [y], "custom_calls": [site]}), source)
}

fn number(program: &Program, ops: &[CustomOp]) -> i64 {
    values(&start(&program.with_custom_ops(ops), 1).run(&[int(0)]).unwrap()[0])[0]
}

#[test]
fn a_loaded_plugin_outlives_changes_to_its_file() {
    let (folder, program) = (tempfile::tempdir().unwrap(), caller());
    let folder = folder.path();
    library(folder, "libhelper", "int64_t helper(void) { return 100; }", &[]);
    let other = fs::read(plugin(folder, "other", "7", &[])).unwrap();
    let plain = plugin(folder, "plain", "100 + ++calls", &[]);
    let relative = plugin(folder, "relative", "helper() + ++calls", &["-L.", "-lhelper", "-Wl,-rpath,$ORIGIN"]);
    let files = || fs::read_dir(folder).unwrap().count();
    let files_before = files();
    for path in [plain, relative] {
        let ops = CustomOp::from_plugin(&path).unwrap();
        assert_eq!([&ops, &CustomOp::from_plugin(&path).unwrap()].map(|ops| number(&program, ops)), [101, 102]);
        fs::write(&path, &other).unwrap();
        assert_eq!([&ops, &CustomOp::from_plugin(&path).unwrap()].map(|ops| number(&program, ops)), [103, 7]);
        fs::write(&path, &other[..other.len() / 2]).unwrap();
        assert_eq!(number(&program, &ops), 104);
        assert_fails(CustomOp::from_plugin(&path), "it is truncated");
    }
    assert_eq!(files(), files_before);
}

#[test]
fn a_plugin_that_the_host_has_loaded_shares_its_variables() {
    let folder = tempfile::tempdir().unwrap();
    let path = plugin(folder.path(), "shared", "calls", &[]);
    // SAFETY: the library has no initialisers, and `calls` has this type.
    unsafe {
        let library = libloading::Library::new(&path).unwrap();
        **library.get::<*mut i64>(b"calls").unwrap() = 41;
        assert_eq!(number(&caller(), &CustomOp::from_plugin(&path).unwrap()), 41);
    }
}

#[test]
fn the_loaders_complaint_names_no_copy() {
    let folder = tempfile::tempdir().unwrap();
    let error = CustomOp::from_plugin(plugin(folder.path(), "unlinked", "helper()", &[])).unwrap_err();
    assert_eq!(error.code(), ErrorCode::Plugin);
    assert!(error.to_string().ends_with("unlinked.so: undefined symbol: helper"), "{error}");
}
