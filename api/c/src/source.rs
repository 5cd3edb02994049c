//! `dynopt_source`

use std::ffi::c_int;
use std::sync::Mutex;

use dynopt_rt::arguments::{Out, Text, array, required, tensor};
use dynopt_rt::handles::{Handle, Object, create, lock};
use dynopt_rt::status::status_of;
use dynopt_runtime::foreign::View;

pub struct Source(Mutex<dynopt::Source>);

impl Object for Source {
    const NAME: &str = "dynopt_source";
}

impl Source {
    /// The copy shares the program's bytes and weights.
    pub fn current(&self) -> dynopt::Source {
        lock(&self.0).clone()
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_source_file(path: Text, out: Out<'_, Handle<Source>>) -> c_int {
    create(out, || Ok(Source(dynopt::Source::file(path.path()?).into())))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_source_bytes(bytes: *const u8, length: usize, out: Out<'_, Handle<Source>>) -> c_int {
    // SAFETY: the header asks for that many bytes.
    create(out, || Ok(Source(dynopt::Source::bytes(unsafe { array(bytes, length, "the program") }?).into())))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_source_set_weight(source: Handle<Source>, key: Text, value: Option<&View>) -> c_int {
    status_of(|| {
        let (source, key) = (source.get()?, key.text("the key")?);
        // SAFETY: the header asks of a view what this needs.
        let value = unsafe { tensor(required(value, "the weight")?, &format!("weight {key}")) }?;
        let mut source = lock(&source.0);
        *source = source.clone().weight(key, &value);
        Ok(())
    })
}
