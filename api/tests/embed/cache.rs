use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::Command;

use dynopt::{Cache, Compiler, CustomOp, Options, Runner, Source, UserPass};

use crate::{SCALE, floats, scale_by};

fn compiler(folder: &Path, options: Options) -> Compiler {
    Compiler::new(options).cache(Some(Cache::at(folder)))
}

/// Whether `scale_by([factor, 1])` came from the cache. Either way it must compute the right thing.
fn is_hit(compiler: &Compiler, factor: f32) -> bool {
    let artifact = compiler.compile(&scale_by([factor, 1.0])).unwrap();
    let runner = Runner::new(&artifact.load().unwrap(), NonZeroUsize::MIN).unwrap();
    assert_eq!(runner.run(&[floats(&[1, 2], &[3.0, 4.0])]).unwrap(), [floats(&[1, 2], &[3.0 * factor, 4.0])]);
    artifact.was_cached()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect()
}

#[test]
fn the_key_covers_what_changes_the_artifact_but_no_example_size() {
    let folder = tempfile::tempdir().unwrap();
    let weight = floats(&[2], &[2.0, 1.0]);
    let edited = |from: &str, to: &str| Source::text(SCALE.replace(from, to)).weight("w", &weight);
    let (plain, same) = (Options::default, || scale_by([2.0, 1.0]));
    let distinct = [
        (same(), plain()),
        (scale_by([2.0, 1.5]), plain()),
        (edited("dyn.mul", "dyn.add"), plain()),
        (edited("max = 64", "max = 65"), plain()),
        (same().named("other.mlir"), plain()),
        (same(), plain().dim("n", "mul(2)")),
        (same(), plain().dim("n", "static")),
        (edited("example = 16", "example = 32"), plain().dim("n", "static")),
        (same(), plain().assume("n != 3")),
        (edited("max = 64, example = 16", "example = 16"), plain().ranks(2)),
        (edited("max = 64, example = 16", "example = 99"), plain().ranks(2)),
        (same(), plain().target("sm_80")),
        (same(), plain().cpu(if cfg!(target_arch = "x86_64") { "x86-64" } else { "armv8-a" })),
        (same(), plain().weights_as_inputs(true)),
        (same(), plain().custom_op(&CustomOp::new("f").annotation("a -> a"))),
        (same(), plain().custom_op(&CustomOp::new("f").annotation("a -> a").effects(true))),
    ];
    for is_second_round in [false, true] {
        for (source, options) in &distinct {
            let artifact = compiler(folder.path(), options.clone()).compile(source).unwrap();
            assert_eq!(artifact.was_cached(), is_second_round, "{source:?} {options:?}");
        }
    }
    assert!(compiler(folder.path(), plain()).compile(&edited("example = 16", "example = 7")).unwrap().was_cached());
}

#[test]
fn a_hit_gives_the_same_bytes_and_warnings() {
    let folder = tempfile::tempdir().unwrap();
    let source = scale_by([2.0, 1.0]).weight("spare", &floats(&[], &[0.0]));
    let [first, second] = [(); 2].map(|()| compiler(folder.path(), Options::default()).compile(&source).unwrap());
    assert!(second.was_cached() && first.warnings().contains("spare"));
    assert_eq!((first.bytes(), first.warnings()), (second.bytes(), second.warnings()));
    assert_eq!(compiler(folder.path(), Options::default()).compile(&scale_by([2.0, 1.0])).unwrap().warnings(), "");
}

#[test]
fn a_damaged_entry_is_rebuilt() {
    let (folder, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let cached = compiler(folder.path(), Options::default());
    assert!(!is_hit(&cached, 2.0) && !is_hit(&compiler(elsewhere.path(), Options::default()), 3.0));
    let entry = files(folder.path()).remove(0);
    let good = fs::read(&entry).unwrap();
    let flipped = |position: usize| [&good[..position], &[!good[position]], &good[position + 1..]].concat();
    let of_another_key = fs::read(files(elsewhere.path()).remove(0)).unwrap();
    let cut = good[..good.len() / 2].to_vec();
    for damaged in [Vec::new(), cut, flipped(good.len() / 2), flipped(good.len() - 17), of_another_key] {
        fs::write(&entry, damaged).unwrap();
        assert!(!is_hit(&cached, 2.0) && is_hit(&cached, 2.0));
    }
}

#[test]
fn the_entry_that_was_used_longest_ago_goes_first() {
    let folder = tempfile::tempdir().unwrap();
    assert!(!is_hit(&compiler(folder.path(), Options::default()), 1.0));
    let entry_bytes = fs::metadata(&files(folder.path())[0]).unwrap().len();
    let foreign = folder.path().join("notes.txt");
    fs::write(&foreign, vec![0; 10 * entry_bytes as usize]).unwrap();
    let cache = Cache::at(folder.path()).max_bytes(entry_bytes * 5 / 2);
    let capped = Compiler::default().cache(Some(cache.clone()));
    let hits = [2.0, 1.0, 3.0, 1.0, 3.0, 2.0].map(|factor| is_hit(&capped, factor));
    assert_eq!(hits, [false, true, false, true, true, false]);
    assert_eq!(files(folder.path()).len(), 3);
    cache.clear().unwrap();
    assert_eq!(files(folder.path()), std::slice::from_ref(&foreign));

    let too_small = Compiler::default().cache(Some(cache.max_bytes(entry_bytes / 2)));
    assert!(!is_hit(&too_small, 1.0));
    assert_eq!(files(folder.path()), [foreign]);
}

#[test]
fn a_cache_that_cannot_be_written_is_no_failure() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let blocked = compiler(&file.path().join("cache"), Options::default());
    assert!(!is_hit(&blocked, 2.0) && !is_hit(&blocked, 2.0));
}

/// It starts itself again, with `DYNOPT_TEST_EXPECTS` saying what the child must find.
#[test]
fn processes_share_the_cache_and_a_later_one_does_not_compile() {
    if let Ok(expected) = std::env::var("DYNOPT_TEST_EXPECTS") {
        let found = match Compiler::default().compile(&scale_by([2.0, 1.0])) {
            Ok(artifact) => format!("ok {} {}", artifact.was_cached(), is_hit(&Compiler::default(), 2.0)),
            Err(error) => error.code().to_string(),
        };
        return assert!(found.starts_with(&expected), "{found}");
    }
    let folder = tempfile::tempdir().unwrap();
    let child = |expected: &str, variables: &[(&str, &str)]| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", "cache::processes_share_the_cache_and_a_later_one_does_not_compile"]);
        command.env("DYNOPT_TEST_EXPECTS", expected).env("DYNOPT_CACHE_DIR", folder.path().join("new/cache"));
        let output = command.env_remove("DYNOPT_CACHE_MAX_BYTES").envs(variables.iter().copied()).output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(printed.contains("1 passed"), "{printed}");
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| child("ok", &[])))));
    assert_eq!(files(&folder.path().join("new/cache")).len(), 1);
    child("ok true true", &[]);
    child("ok false false", &[("DYNOPT_CACHE_MAX_BYTES", "0")]);
    child("invalid_option", &[("DYNOPT_CACHE_MAX_BYTES", "much")]);
}

#[test]
fn a_compile_with_a_users_pass_or_check_is_not_cached() {
    let folder = tempfile::tempdir().unwrap();
    assert!(!is_hit(&compiler(folder.path(), Options::default()), 2.0));
    let idle = Options::default().pass(UserPass::new("idle", "", |_, _| Ok(())));
    for options in [idle, Options::default().check("any", |_| Ok(()))] {
        let compiler = compiler(folder.path(), options);
        assert!(!is_hit(&compiler, 2.0) && !is_hit(&compiler, 2.0));
    }
}
