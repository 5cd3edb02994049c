//! A compile can be cancelled from another thread.

use std::fs;
use std::sync::mpsc;
use std::sync::{Arc, Barrier};

use dynopt::{Cache, CancelToken, Compiler, ErrorCode, Options, UserPass};

use crate::{runner, scale_by};

#[test]
fn a_cancelled_compile_leaves_no_entry_in_the_cache() {
    let (folder, token) = (tempfile::tempdir().unwrap(), CancelToken::new());
    let compiler = Compiler::new(Options::default().cancel_token(&token)).cache(Some(Cache::at(folder.path())));
    token.cancel();
    let source = scale_by([1.0, 2.0]);
    assert_eq!(compiler.compile(&source).unwrap_err().code(), ErrorCode::Cancelled);
    assert_eq!(compiler.explain(&source).unwrap_err().code(), ErrorCode::Cancelled);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn the_caller_does_not_wait_for_a_pass_and_no_later_pass_runs() {
    let (token, returned) = (CancelToken::new(), Arc::new(Barrier::new(2)));
    let (own_token, in_pass) = (token.clone(), returned.clone());
    let stuck = UserPass::new("stuck", "Wait until the compile has returned", move |_, _| {
        own_token.cancel();
        in_pass.wait();
        Ok(())
    });
    let (sender, receiver) = mpsc::channel();
    let later = UserPass::new("later", "Say that it ran", move |_, _| {
        sender.send(()).unwrap();
        Ok(())
    });
    let options = Options::default().cancel_token(&token).pass(stuck).pass(later.after("stuck"));
    let folder = tempfile::tempdir().unwrap();
    let artifact = folder.path().join("old.dynx");
    fs::write(&artifact, "precious").unwrap();

    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/../test/lit/stored/Inputs/format-1.mlir");
    assert_eq!(dynopt::compile(program, &artifact, &options).unwrap_err().code(), ErrorCode::Cancelled);
    runner(&scale_by([1.0, 2.0]));
    returned.wait();
    drop(options);
    // The sender goes when the worker ends.
    assert!(receiver.recv().is_err());
    assert_eq!(fs::read_to_string(artifact).unwrap(), "precious");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}
