//! The objects that C holds. A handle is a number that is never used twice, so a stale one is merely not found.

use std::any::Any;
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dynopt_runtime::fork::ForkSafeMutex;

use crate::arguments::Out;
use crate::status::{Failure, Result, status_of};

static OBJECTS: ForkSafeMutex<BTreeMap<usize, Arc<dyn Any + Send + Sync>>> = ForkSafeMutex::new(BTreeMap::new());

/// Starts where no address is, so that a stray pointer is no handle either.
static NEXT: AtomicUsize = AtomicUsize::new(0xd1 << 56);

/// C sees a pointer.
#[repr(transparent)]
pub struct Handle<T>(usize, PhantomData<T>);

pub trait Object: Any + Send + Sync {
    /// Its type in the header.
    const NAME: &str;
}

impl<T: Object> Handle<T> {
    pub const NULL: Self = Self(0, PhantomData);

    pub fn is_null(&self) -> bool {
        self.0 == 0
    }

    pub fn get(&self) -> Result<Arc<T>> {
        let found = OBJECTS.lock().get(&self.0).cloned();
        let problem = if self.is_null() { "is null" } else { "has been freed, or is a handle of another kind" };
        found
            .and_then(|object| object.downcast().ok())
            .ok_or_else(|| Failure::misuse(format!("the {} {problem}", T::NAME)))
    }
}

/// The body of every function that makes a handle.
pub fn create<T: Object>(out: Out<'_, Handle<T>>, make: impl FnOnce() -> Result<T>) -> c_int {
    status_of(|| {
        let out = out.ok_or_else(|| Failure::misuse(format!("the place for the new {} is null", T::NAME)))?;
        let handle = out.write(Handle::NULL);
        let object = Arc::new(make()?);
        handle.0 = NEXT.fetch_add(1, Ordering::Relaxed);
        OBJECTS.lock().insert(handle.0, object);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_free(handle: Handle<()>) -> c_int {
    status_of(|| {
        let removed = OBJECTS.lock().remove(&handle.0);
        match removed {
            None if handle.0 != 0 => Err(Failure::misuse("this has been freed already, or is not a handle")),
            _ => Ok(()),
        }
    })
}
