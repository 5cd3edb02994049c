//! `dynopt_compiler`, and what it makes.

use std::ffi::{CString, c_char, c_int};
use std::str::FromStr;
use std::sync::Mutex;

use dynopt::{Cache, ErrorCode, Options};
use dynopt_rt::arguments::{Out, Text, offer, required};
use dynopt_rt::handles::{Handle, Object, create, lock};
use dynopt_rt::ops::Ops;
use dynopt_rt::status::{Failure, Result, c_string, status_of};

use crate::failure;
use crate::source::Source;

#[derive(Default)]
pub struct Compiler(Mutex<Settings>);

#[derive(Clone, Default)]
struct Settings {
    options: Options,
    cache_dir: Option<String>,
    cache_max_bytes: Option<u64>,
}

pub struct Artifact {
    artifact: dynopt::Artifact,
    warnings: CString,
}

pub struct Report(CString);

impl Object for Compiler {
    const NAME: &str = "dynopt_compiler";
}

impl Object for Artifact {
    const NAME: &str = "dynopt_artifact";
}

impl Object for Report {
    const NAME: &str = "dynopt_report";
}

impl Compiler {
    fn current(&self) -> Result<dynopt::Compiler> {
        let Settings { options, cache_dir, cache_max_bytes } = lock(&self.0).clone();
        let cache = match (cache_dir, cache_max_bytes) {
            (_, Some(0)) => None,
            (Some(folder), _) => Some(Cache::at(folder)),
            (None, _) => Cache::from_env().map_err(failure)?,
        };
        let cache = cache.map(|cache| cache_max_bytes.into_iter().fold(cache, Cache::max_bytes));
        Ok(dynopt::Compiler::new(options).cache(cache))
    }
}

impl Settings {
    /// `Err` says what is wrong with the option.
    fn with(mut self, option: &str, value: &str) -> std::result::Result<Self, String> {
        fn parsed<T: FromStr>(value: &str, wanted: &str) -> std::result::Result<T, String> {
            value.parse().map_err(|_| format!("must be {wanted}, not {value:?}"))
        }
        const WHOLE: &str = "a whole number";
        let flag = || parsed(value, "true or false");
        match option {
            "target" => self.options = self.options.target(value),
            "cpu" => self.options = self.options.cpu(value),
            "products" => self.options = self.options.products(value),
            "dim" => {
                let (name, constraint) = value.split_once('=').ok_or("must be NAME=CONSTRAINT, as in x[0]=max(64)")?;
                self.options = self.options.dim(name, constraint);
            }
            "assume" => self.options = self.options.assume(value),
            "ranks" => self.options = self.options.ranks(parsed(value, WHOLE)?),
            "policy" => self.options = self.options.policy(value),
            "micro-batches" => self.options = self.options.micro_batches(parsed(value, WHOLE)?),
            "memory-limit" => self.options = self.options.memory_limit(parsed(value, WHOLE)?),
            "weights-as-inputs" => self.options = self.options.weights_as_inputs(flag()?),
            "ignore-size-one-guards" => self.options = self.options.ignore_size_one_guards(flag()?),
            "cache-dir" if value.is_empty() => return Err("must name a folder".to_owned()),
            "cache-dir" => self.cache_dir = Some(value.to_owned()),
            "cache-max-bytes" => self.cache_max_bytes = Some(parsed(value, WHOLE)?),
            _ => return Err("does not exist".to_owned()),
        }
        Ok(self)
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compiler_new(out: Out<'_, Handle<Compiler>>) -> c_int {
    create(out, || Ok(Compiler::default()))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compiler_set(compiler: Handle<Compiler>, option: Text, value: Text) -> c_int {
    status_of(|| {
        let (compiler, option, value) = (compiler.get()?, option.text("the option")?, value.text("the value")?);
        let mut settings = lock(&compiler.0);
        let refuse = |why| Failure::new(ErrorCode::InvalidOption, format!("option {option:?} {why}"));
        *settings = settings.clone().with(option, value).map_err(refuse)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compiler_add_ops(compiler: Handle<Compiler>, ops: Handle<Ops>) -> c_int {
    status_of(|| {
        let (compiler, ops) = (compiler.get()?, ops.get()?.to_vec());
        let mut settings = lock(&compiler.0);
        settings.options = ops.iter().fold(settings.options.clone(), Options::custom_op);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compile(
    compiler: Handle<Compiler>,
    source: Handle<Source>,
    out: Out<'_, Handle<Artifact>>,
) -> c_int {
    create(out, || {
        let artifact = compiler.get()?.current()?.compile(&source.get()?.current()).map_err(failure)?;
        Ok(Artifact { warnings: c_string(artifact.warnings()), artifact })
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_artifact_bytes(
    artifact: Handle<Artifact>,
    bytes: Out<'_, *const u8>,
    length: Out<'_, usize>,
) -> c_int {
    status_of(|| {
        let owner = artifact.get()?;
        required(bytes, "the place for the bytes")?.write(owner.artifact.bytes().as_ptr());
        required(length, "the place for the length")?.write(owner.artifact.bytes().len());
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_artifact_save(artifact: Handle<Artifact>, path: Text) -> c_int {
    status_of(|| artifact.get()?.artifact.save(path.path()?).map_err(failure))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_artifact_info(
    artifact: Handle<Artifact>,
    warnings: Out<'_, *const c_char>,
    was_cached: Out<'_, c_int>,
) -> c_int {
    status_of(|| {
        let owner = artifact.get()?;
        offer(warnings, owner.warnings.as_ptr());
        offer(was_cached, owner.artifact.was_cached().into());
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_explain(
    compiler: Handle<Compiler>,
    source: Handle<Source>,
    out: Out<'_, Handle<Report>>,
    text: Out<'_, *const c_char>,
) -> c_int {
    create(out, || {
        let text = required(text, "the place for the text")?.write(c"".as_ptr());
        let report = Report(c_string(&compiler.get()?.current()?.explain(&source.get()?.current()).map_err(failure)?));
        *text = report.0.as_ptr();
        Ok(report)
    })
}
