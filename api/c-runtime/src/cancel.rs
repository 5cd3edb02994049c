//! `dynopt_cancel_token`

use std::ffi::c_int;

use dynopt_runtime::CancelToken;

use crate::arguments::Out;
use crate::handles::{Handle, Object, create};
use crate::status::status_of;

impl Object for CancelToken {
    const NAME: &str = "dynopt_cancel_token";
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_cancel_token_new(out: Out<'_, Handle<CancelToken>>) -> c_int {
    create(out, || Ok(CancelToken::new()))
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_cancel(token: Handle<CancelToken>) -> c_int {
    status_of(|| token.get().map(|token| token.cancel()))
}
