//! From a file to a file, or from memory to memory through the cache.

use std::path::Path;

use dynopt_options::Caller;

use super::artifact::Artifact;
use super::host::{self, Task};
use super::source::Source;
use crate::cache::{Cache, Entry, Key};
use crate::compile::{self as stages, open};
use crate::error::Error;
use crate::options::Options;
use crate::output::{Output, refuse_to_overwrite};
use crate::read::read;
use crate::report::explain;

const EMIT_ARTIFACT: Option<&str> = Some("--emit=artifact");

/// The outcome of a compile that succeeded.
#[derive(Debug)]
pub struct Compiled {
    warnings: String,
}

impl Compiled {
    /// What the command line would print; empty if there is nothing to say.
    pub fn warnings(&self) -> &str {
        &self.warnings
    }
}

/// Compiles a `.pt2`, `.onnx`, `.mlir` or `.mlirbc` file. After an error, an existing `artifact` is as it was.
pub fn compile(program: impl AsRef<Path>, artifact: impl AsRef<Path>, options: &Options) -> Result<Compiled, Error> {
    let path = artifact.as_ref().to_owned();
    let work = move |Task { context, source, options, shared, progress }: Task<'_>| {
        let (program, backend) = open(context, source, options, shared)?;
        refuse_to_overwrite(source.file.iter().chain(&program.stored.file), [&path])?;
        let mut output = Output::new(Some(path));
        stages::compile(program, &backend, options, shared, progress, &mut output)?;
        Ok(output)
    };
    let (output, warnings) = host::run(&Source::file(program.as_ref()), options, EMIT_ARTIFACT, work)?;
    output.commit().map_err(Error::of_diagnostic)?;
    Ok(Compiled { warnings })
}

/// Compiles programs with one set of options, through the on-disk cache. Many threads may use it at once.
#[derive(Clone, Debug, Default)]
pub struct Compiler {
    options: Options,
    /// `None` leaves the choice to the environment.
    cache: Option<Option<Cache>>,
}

enum Outcome {
    Found(Entry),
    /// With its key, if there is a cache.
    Made(Vec<u8>, Option<Key>),
}

impl Compiler {
    pub fn new(options: Options) -> Self {
        Self { options, cache: None }
    }

    /// Uses this cache, or none, instead of [`Cache::from_env`].
    #[must_use]
    pub fn cache(mut self, cache: Option<Cache>) -> Self {
        self.cache = Some(cache);
        self
    }

    pub fn compile(&self, source: &Source) -> Result<Artifact, Error> {
        let cache = self.cache.clone().map_or_else(Cache::from_env, Ok)?.filter(|_| !self.options.has_user_code());
        let searched = cache.clone();
        let work = move |Task { context, source, options, shared, progress }: Task<'_>| {
            let (program, backend) = open(context, source, options, shared)?;
            let key = searched.is_some().then(|| Key::of(program.module(), shared, &backend, options));
            if let Some(entry) = searched.zip(key).and_then(|(cache, key)| cache.find(key)) {
                return Ok(Outcome::Found(entry));
            }
            let mut artifact = Vec::new();
            stages::compile(program, &backend, options, shared, progress, &mut artifact)?;
            Ok(Outcome::Made(artifact, key))
        };
        let (entry, was_cached) = match host::run(source, &self.options, EMIT_ARTIFACT, work)? {
            (Outcome::Found(entry), _) => (entry, true),
            (Outcome::Made(artifact, key), warnings) => {
                let entry = Entry { artifact, warnings };
                cache.zip(key).iter().for_each(|(cache, key)| cache.store(*key, &entry, &self.options.cancel));
                (entry, false)
            }
        };
        Ok(Artifact { entry, was_cached, custom_ops: [&source.custom_ops[..], &self.options.custom_ops].concat() })
    }

    /// Reads and verifies the program, and no more.
    #[doc(hidden)]
    pub fn check(&self, source: &Source) -> Result<(), Error> {
        let work = |Task { context, source, options, shared, .. }: Task<'_>| {
            stages::configure(source, options, shared)?;
            read(context, source, options, shared).map(drop)
        };
        host::run(source, &self.options, None, work).map(drop)
    }

    /// What `dynopt --explain` prints: the dims, the checks that remain, the kernels and the memory.
    pub fn explain(&self, source: &Source) -> Result<String, Error> {
        let work = |Task { context, source, options, shared, progress }: Task<'_>| {
            stages::configure(source, options, shared)?;
            let program = read(context, source, options, shared)?.with_weights(source, shared)?;
            stages::check_entry(program.module())?;
            stages::optimise(program.module(), options, shared, progress)?;
            explain(program.module(), shared, Caller::Rust, false)
        };
        host::run(source, &self.options, Some("--explain"), work).map(|(report, _)| report)
    }
}
