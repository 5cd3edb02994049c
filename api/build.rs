//! Sums the compiler's sources, so that the cache never gives one build what another has compiled.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::{fs, io};

const SOURCES: [&str; 11] = [
    "src",
    "../dialects/glue",
    "../dialects/src",
    "../dialects/tablegen",
    "../import/src",
    "../lowering/src",
    "../options/src",
    "../passes/src",
    "../quantize/src",
    "../runtime/src",
    "../shapes/src",
];

fn main() -> io::Result<()> {
    let mut sum = DefaultHasher::new();
    for folder in SOURCES {
        println!("cargo:rerun-if-changed={folder}");
        add(Path::new(folder), &mut sum)?;
    }
    println!("cargo:rustc-env=DYNOPT_SOURCE_SUM={:016x}", sum.finish());
    Ok(())
}

fn add(path: &Path, sum: &mut DefaultHasher) -> io::Result<()> {
    if path.is_dir() {
        let mut entries = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        entries.sort();
        entries.iter().try_for_each(|entry| add(entry, sum))?;
    } else if path.is_file() {
        (path, fs::read(path)?).hash(sum);
    }
    Ok(())
}
