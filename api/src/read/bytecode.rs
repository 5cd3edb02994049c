//! MLIR bytecode in files, which may be damaged.
//!
//! MLIR's reader trusts its input, and can corrupt the heap on a wrong count. So a child process reads the file and
//! prints it, and this process parses only that text. Our own files also have a checksum, which catches the damage that
//! would still read as a valid program.

use dynopt_dialects::ir::{Op, Printing, parse_module, print_module, read_first_layout};
use dynopt_dialects::{Diagnostic, Fault, Result};
use melior::Context;
use melior::ir::Module;
use xxhash_rust::xxh3::Xxh3Default;

use super::nesting::check_nesting;
use crate::process::{Limits, run_in_child};

/// After the magic number and the version comes the producer's name, which MLIR does not interpret.
const PRODUCER_OFFSET: usize = 5;
/// Starts that name, and is followed by the sum. Together they have 64 bytes, so that sections stay aligned.
const MARK: &[u8; 31] = b"dynopt, with the xxh3 checksum ";
const SUM_BYTES: usize = 33;

/// Bytecode with a checksum, which any MLIR tool can still read.
pub(crate) fn with_checksum(plain: &[u8]) -> Vec<u8> {
    let (start, rest) = plain.split_at(PRODUCER_OFFSET);
    [start, MARK, checksum(start, rest).as_bytes(), rest].concat()
}

pub(super) fn parse<'c>(context: &'c Context, bytes: &[u8], name: &str) -> Result<Module<'c>> {
    let unreadable = |why: &str| Diagnostic::error(format!("cannot read {name}: {why}"));
    if !has_right_checksum(bytes) {
        return Err(unreadable("it is damaged, as its checksum is wrong"));
    }
    let answer = run_in_child(limits(bytes.len()), || match as_text(context, bytes, name) {
        Ok(text) => [b"+", text.as_bytes()].concat(),
        Err(error) => [b"-", error.message.as_bytes()].concat(),
    });
    let no_child = |error| unreadable(&format!("cannot start a process to check it: {error}")).due_to(Fault::Threads);
    match answer.map_err(no_child)?.as_deref() {
        Some([b'+', text @ ..]) => check_nesting(&String::from_utf8_lossy(text), name)
            .and_then(|()| parse_module(context, text, name, &mut Vec::new()))
            .map_err(|error| unreadable(&error.message)),
        Some([b'-', message @ ..]) => Err(unreadable(&String::from_utf8_lossy(message))),
        _ => Err(unreadable("it is damaged")),
    }
}

/// It runs in the child, which has its own copy of the context.
fn as_text(context: &Context, bytes: &[u8], name: &str) -> Result<String> {
    if !bytes.get(PRODUCER_OFFSET..).is_some_and(|producer| producer.starts_with(MARK)) {
        read_first_layout(context);
    }
    let module = parse_module(context, bytes, name, &mut Vec::new())?;
    print_module(Op::of_module(context, &module), Printing { locations: true, generic: true })
}

/// More than a sound file needs. A short one may still print a large constant many times.
fn limits(length: usize) -> Limits {
    Limits { cpu_seconds: 5 + (length >> 18) as u32, bytes: (2 << 30) + 1024 * length as u64 }
}

/// Other tools and older releases write no sum.
fn has_right_checksum(bytes: &[u8]) -> bool {
    let Some((start, producer)) = bytes.split_at_checked(PRODUCER_OFFSET) else { return true };
    producer.strip_prefix(MARK).is_none_or(|marked| {
        marked.split_at_checked(SUM_BYTES).is_some_and(|(sum, rest)| sum == checksum(start, rest).as_bytes())
    })
}

fn checksum(start: &[u8], rest: &[u8]) -> String {
    let mut sum = Xxh3Default::new();
    sum.update(start);
    sum.update(rest);
    format!("{:032x} ", sum.digest128())
}
