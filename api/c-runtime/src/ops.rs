//! `dynopt_ops`

use std::ffi::c_int;

use dynopt_runtime::fork::ForkSafeMutex;
use dynopt_runtime::{CustomOp, foreign};

use crate::arguments::{Out, Text, required};
use crate::handles::{Handle, Object, create};
use crate::status::{Failure, status_of};

#[derive(Default)]
pub struct Ops(ForkSafeMutex<Vec<CustomOp>>);

impl Object for Ops {
    const NAME: &str = "dynopt_ops";
}

impl Ops {
    pub fn to_vec(&self) -> Vec<CustomOp> {
        self.0.lock().clone()
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_ops_new(out: Out<'_, Handle<Ops>>) -> c_int {
    create(out, || Ok(Ops::default()))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn dynopt_ops_add(ops: Handle<Ops>, op: Option<&foreign::Op>) -> c_int {
    status_of(|| {
        // SAFETY: the header asks of an op what this needs.
        let op = unsafe { required(op, "the op")?.to_custom_op() }.map_err(Failure::misuse)?;
        ops.get()?.0.lock().push(op);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_ops_add_plugin(ops: Handle<Ops>, path: Text) -> c_int {
    status_of(|| {
        let (ops, added) = (ops.get()?, CustomOp::from_plugin(path.path()?)?);
        ops.0.lock().extend(added);
        Ok(())
    })
}
