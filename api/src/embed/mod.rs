//! Compiling for a host that names no files.

mod artifact;
mod source;

use dynopt_dialects::ir::Op;
use dynopt_lowering::Target;
use dynopt_passes::PassContext;

pub use artifact::Artifact;
pub use source::Source;

use crate::cache::{Cache, Entry, Key};
use crate::driver::{Emit, Request, run_embedded};
use crate::{Error, Options};

/// Compiles programs with one set of options, through the on-disk cache. Many threads may use it at once.
#[derive(Clone, Debug, Default)]
pub struct Compiler {
    options: Options,
    /// `None` leaves the choice to the environment.
    cache: Option<Option<Cache>>,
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
        let cache = self.cache.clone().map_or_else(Cache::from_env, Ok)?;
        // No key can cover what a function does.
        let cache = cache.filter(|_| self.options.ranks.custom_policy.is_none() && self.options.extensions.is_empty());
        let (mut key, mut found) = (None, None);
        let mut is_missing = |module: Op<'_>, shared: &PassContext, target: &Target| {
            if let Some(cache) = &cache {
                found = cache.find(*key.insert(Key::of(module, shared, target, &self.options)));
            }
            found.is_none()
        };
        let request = Request { emit: Some(Emit::Artifact), options: self.options.clone(), ..Request::default() };
        let made = run_embedded(&request, || source.read(), &mut is_missing)?;
        let was_cached = found.is_some();
        let entry = found.unwrap_or(Entry { artifact: made.output, warnings: made.messages });
        if let Some((cache, key)) = cache.zip(key).filter(|_| !was_cached) {
            cache.store(key, &entry);
        }
        Ok(Artifact { entry, was_cached, custom_ops: [&source.custom_ops[..], &self.options.custom_ops].concat() })
    }

    /// Reads and verifies the program, and no more.
    #[doc(hidden)]
    pub fn check(&self, source: &Source) -> Result<(), Error> {
        let request = Request { options: self.options.clone(), ..Request::default() };
        run_embedded(&request, || source.read(), &mut |_, _, _| false).map(drop)
    }

    /// What `dynopt --explain` prints: the dims, the checks that remain, the kernels and the memory.
    pub fn explain(&self, source: &Source) -> Result<String, Error> {
        let request = Request { explain: true, options: self.options.clone(), ..Request::default() };
        Ok(run_embedded(&request, || source.read(), &mut |_, _, _| true)?.printed)
    }
}
