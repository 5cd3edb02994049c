//! A process that has run out of descriptors or address space.

use std::fs::{self, File};
use std::iter;

use dynopt_runtime::{AtomicFile, CustomOp, ErrorCode, Program};
use dynopt_simulator::in_child;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::assert_fails;
use crate::support::{accumulator, build, manifest};

fn limit(resource: Resource, current: Option<u64>) {
    setrlimit(resource, Rlimit { current, ..getrlimit(resource) }).unwrap();
}

#[test]
fn too_many_open_files_is_an_io_error_at_every_step_of_a_load() {
    in_child(Vec::new(), || {
        let folder = tempfile::tempdir().unwrap();
        let path = accumulator(folder.path());
        limit(Resource::Nofile, Some(32));
        let mut hoard: Vec<File> = iter::from_fn(|| File::open("/").ok()).collect();
        assert_eq!(CustomOp::from_plugin(folder.path().join("model.so")).unwrap_err().code(), ErrorCode::Io);
        assert_fails(AtomicFile::create(folder.path().join("new")), "Too many open files");
        while let Err(error) = Program::load(&path) {
            assert!(error.code() == ErrorCode::Io && error.to_string().contains("Too many open files"), "{error}");
            hoard.pop().unwrap();
        }
    });
}

#[test]
fn too_little_address_space_is_out_of_memory_at_every_step_of_a_load() {
    // Each of glibc's further heaps reserves address space in advance, in which a load would fit.
    in_child(vec![("MALLOC_ARENA_MAX", "1".into())], || {
        let folder = tempfile::tempdir().unwrap();
        let path = build(folder.path(), &manifest(json!({})), "MAIN { return 0; }", &[&vec![1; 5 << 20]]);
        let statistics = fs::read_to_string("/proc/self/statm").unwrap();
        let used = statistics.split(' ').next().unwrap().parse::<u64>().unwrap() * 4096;
        let attempts = (8..).map(|steps| {
            limit(Resource::As, Some(used + steps * 8192));
            let outcome = Program::load(&path);
            limit(Resource::As, None);
            outcome
        });
        let errors: Vec<_> = attempts.map_while(Result::err).take(10_000).collect();
        assert!((1..10_000).contains(&errors.len()));
        errors.iter().for_each(|error| assert_eq!(error.code(), ErrorCode::OutOfMemory, "{error}"));
    });
}
