//! The importers. What one accepts must pass the verifier.

use std::io::{Cursor, Write};

use dynopt_dialects::ir::{Op, new_context};
use dynopt_dialects::{Diagnostic, Weights, verify};
use dynopt_import::{Imported, OnnxFile, Options, import, import_onnx, import_traced};
use melior::Context;
use melior::ir::{Location, Module};
use serde_json::json;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::with_file;

/// Stands between the entries of an archive in an input. `seeds.py` writes it.
const BETWEEN_ENTRIES: &[u8; 4] = b"\n--\n";

thread_local! {
    /// Making one takes longer than most imports.
    static CONTEXT: Context = new_context();
}

fn check(importer: impl FnOnce(Op<'_>, &Options) -> Result<Imported, Vec<Diagnostic>>) {
    CONTEXT.with(|context| {
        let module = Module::new(Location::unknown(context));
        let module = Op::of_module(context, &module);
        if importer(module, &Options::default()).is_ok() {
            // An export whose example breaks its own guards is the file's fault, and the verifier says so.
            let error = verify(module).err().filter(|error| !error.message.starts_with("the example"));
            assert!(error.is_none(), "an imported program is invalid: {error:?}");
        }
    });
}

pub fn onnx(input: &[u8]) {
    check(|module, options| import_onnx(&OnnxFile::Memory(input.to_vec().into()), module, options, &|_| ()));
}

/// The input is a zip, or else its entries, each a line with its name and then its contents. Checksums would keep
/// nearly every change to a zip from the readers behind it.
pub fn pt2(input: &[u8]) {
    let archive = if input.starts_with(b"PK") { Some(input.to_vec()) } else { zipped(input) };
    if let Some(archive) = archive {
        with_file(&archive, |path| check(|module, options| import(path, module, options)));
    }
}

fn zipped(mut entries: &[u8]) -> Option<Vec<u8>> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    while let Some(end) = entries.array_windows().position(|window| window == BETWEEN_ENTRIES) {
        let mut parts = entries[..end].splitn(2, |&byte| byte == b'\n');
        zip.start_file(String::from_utf8_lossy(parts.next()?), stored).ok()?;
        zip.write_all(parts.next()?).ok()?;
        entries = &entries[end + BETWEEN_ENTRIES.len()..];
    }
    Some(zip.finish().ok()?.into_inner())
}

/// Each line is a guard of a program that returns its input, a matrix `x`.
pub fn guards(input: &[u8]) {
    let size = |name: &str, example: i64| {
        let symbol = format!("Symbol('{name}', positive=True, integer=True)");
        json!({"as_expr": {"expr_str": symbol, "hint": {"as_int": example}}})
    };
    let (x, bounds) = (json!({"as_tensor": {"name": "x"}}), json!({"min_val": 2, "max_val": null}));
    let meta = json!({
        "dtype": 7, "layout": 7, "storage_offset": {"as_int": 0},
        "sizes": [size("s0", 6), size("s1", 8)], "strides": [size("s1", 8), {"as_int": 1}],
    });
    let graph = json!({
        "inputs": [x], "outputs": [x], "nodes": [],
        "tensor_values": {"x": meta}, "sym_int_values": {}, "sym_bool_values": {},
    });
    let signature = json!({"input_specs": [{"user_input": {"arg": x}}], "output_specs": [{"user_output": {"arg": x}}]});
    let program = json!({
        "graph_module": {"graph": graph, "signature": signature, "module_call_graph": []},
        "range_constraints": {"s0": bounds, "s1": bounds},
        "schema_version": {"major": 8, "minor": 0},
        "guards_code": String::from_utf8_lossy(input).lines().collect::<Vec<_>>(),
        "in_memory": {"tracer": "export", "paths": [[["x"]], [[]]], "payloads": {}},
    });
    check(|module, options| {
        let outcome = import_traced(&program.to_string(), &Weights::new(), module, options);
        assert!(outcome.is_ok() || !input.is_empty(), "without guards the program is valid: {outcome:?}");
        outcome
    });
}
