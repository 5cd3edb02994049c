//! `dynopt_source`

use std::ffi::c_int;

use dynopt_rt::arguments::{Out, Text, array, required, tensor};
use dynopt_rt::handles::{Handle, Object, create};
use dynopt_rt::status::status_of;
use dynopt_runtime::foreign::View;
use dynopt_runtime::fork::ForkSafeMutex;

pub struct Source(ForkSafeMutex<dynopt::Source>);

impl Object for Source {
    const NAME: &str = "dynopt_source";
}

impl Source {
    fn of(source: dynopt::Source) -> Self {
        Self(ForkSafeMutex::new(source))
    }

    /// The copy shares the program's bytes and weights.
    pub fn current(&self) -> dynopt::Source {
        self.0.lock().clone()
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_source_file(path: Text, out: Out<'_, Handle<Source>>) -> c_int {
    create(out, || Ok(Source::of(dynopt::Source::file(path.path()?))))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_source_bytes(bytes: *const u8, length: usize, out: Out<'_, Handle<Source>>) -> c_int {
    // SAFETY: the header asks for that many bytes.
    create(out, || Ok(Source::of(dynopt::Source::bytes(unsafe { array(bytes, length, "the program") }?))))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_source_set_weight(source: Handle<Source>, key: Text, value: Option<&View>) -> c_int {
    status_of(|| {
        let (source, key) = (source.get()?, key.text("the key")?);
        // SAFETY: the header asks of a view what this needs.
        let value = unsafe { tensor(required(value, "the weight")?, &format!("weight {key}")) }?;
        let mut source = source.0.lock();
        *source = source.clone().weight(key, &value);
        Ok(())
    })
}
