//! The former paths of `dynopt-tensor-files`, until the `dynopt` crate has moved to it.

pub mod inputs {
    pub use dynopt_tensor_files::read_inputs as read;
}

pub mod outputs {
    pub use dynopt_tensor_files::{StagedFile, ignore_closed_pipe, result_names as names};
}

pub mod report {
    pub use dynopt_tensor_files::summary;
}
