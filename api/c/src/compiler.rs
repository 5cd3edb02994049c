//! `dynopt_compiler`, and what it makes.

use std::ffi::{CString, c_char, c_int};
use std::path::PathBuf;

use dynopt::{Cache, CancelToken, ErrorCode, Options};
use dynopt_options::{Caller, Declaration};
use dynopt_rt::arguments::{Out, Text, offer, required};
use dynopt_rt::handles::{Handle, Object, create};
use dynopt_rt::ops::Ops;
use dynopt_rt::status::{Failure, Result, c_string, status_of};
use dynopt_runtime::fork::ForkSafeMutex;

use crate::failure;
use crate::source::Source;

#[derive(Default)]
pub struct Compiler(ForkSafeMutex<Settings>);

#[derive(Clone, Default)]
struct Settings {
    options: Options,
    cache_dir: Option<PathBuf>,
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
    fn current(&self, token: &CancelToken) -> Result<dynopt::Compiler> {
        let Settings { options, cache_dir, cache_max_bytes } = self.0.lock().clone();
        let cache = match (cache_dir, cache_max_bytes) {
            (_, Some(0)) => None,
            (Some(folder), _) => Some(Cache::at(folder)),
            (None, _) => Cache::from_env().map_err(failure)?,
        };
        let cache = cache.map(|cache| cache_max_bytes.into_iter().fold(cache, Cache::max_bytes));
        Ok(dynopt::Compiler::new(options.cancel_token(token)).cache(cache))
    }
}

impl Settings {
    fn set(&mut self, option: &str, value: Text) -> Result<()> {
        let refuse = |why: String| Failure::new(ErrorCode::InvalidOption, format!("option {option:?} {why}"));
        if option == "cache-dir" {
            let folder = Some(value.path()?).filter(|folder| !folder.as_os_str().is_empty());
            self.cache_dir = Some(folder.ok_or_else(|| refuse("must name a folder".to_owned()))?.into());
            return Ok(());
        }
        let value = value.text("the value")?;
        let outcome = match Declaration::find(option) {
            Some(option) => self.options.choices_mut().set(option, value),
            None if option == "cache-max-bytes" => {
                value.parse().map(|bytes| self.cache_max_bytes = Some(bytes)).map_err(|_| "a whole number".to_owned())
            }
            None => return Err(refuse("does not exist".to_owned())),
        };
        outcome.map_err(|wanted| refuse(format!("must be {wanted}, not {value:?}")))
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compiler_new(out: Out<'_, Handle<Compiler>>) -> c_int {
    create(out, || Ok(Compiler::default()))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compiler_set(compiler: Handle<Compiler>, option: Text, value: Text) -> c_int {
    status_of(|| compiler.get()?.0.lock().set(option.text("the option")?, value))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compiler_add_ops(compiler: Handle<Compiler>, ops: Handle<Ops>) -> c_int {
    status_of(|| {
        let (compiler, ops) = (compiler.get()?, ops.get()?.to_vec());
        let mut settings = compiler.0.lock();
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
    dynopt_compile_cancellable(compiler, source, Handle::NULL, out)
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_compile_cancellable(
    compiler: Handle<Compiler>,
    source: Handle<Source>,
    token: Handle<CancelToken>,
    out: Out<'_, Handle<Artifact>>,
) -> c_int {
    create(out, || {
        let token = if token.is_null() { Default::default() } else { token.get()? };
        let artifact = compiler.get()?.current(&token)?.compile(&source.get()?.current()).map_err(failure)?;
        Ok(Artifact { warnings: c_string(&Caller::C.reword(artifact.warnings())), artifact })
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
        let explained =
            compiler.get()?.current(&CancelToken::new())?.explain(&source.get()?.current()).map_err(failure)?;
        let report = Report(c_string(&Caller::C.reword(&explained)));
        *text = report.0.as_ptr();
        Ok(report)
    })
}
