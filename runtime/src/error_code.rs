//! The numbers by which a host tells errors apart. Neither a number nor its name ever changes.

use std::ffi::CStr;
use std::{fmt, io};

use crate::{ArtifactError, CustomError, GpuError, InputError, LoadError, LoadFailure, RunError, TensorError};

macro_rules! error_codes {
    ($($(#[$meaning:meta])* $code:ident = $number:literal, $name:literal;)*) => {
        /// What kind of thing went wrong: below 100 anywhere, from 100 in a compile, from 200 in a load, and from
        /// 300 in a run.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorCode {
            $($(#[$meaning])* $code = $number,)*
        }

        impl ErrorCode {
            #[doc(hidden)]
            pub const ALL: &[Self] = &[$(Self::$code),*];

            #[doc(hidden)]
            pub fn c_name(self) -> &'static CStr {
                match self {
                    $(Self::$code => $name,)*
                }
            }
        }
    };
}

error_codes! {
    /// A bug in dynopt.
    Internal = 1, c"internal";
    /// The caller broke a rule of the interface.
    Misuse = 2, c"misuse";
    /// A file cannot be read or written, or the process has too many open.
    Io = 3, c"io";
    /// There is not enough memory, or a size overflows.
    OutOfMemory = 4, c"out_of_memory";
    /// A thread cannot be started.
    Threads = 5, c"threads";
    /// There is no usable GPU, or its driver reports a failure.
    Gpu = 6, c"gpu";
    /// The caller cancelled the call or the compile.
    Cancelled = 7, c"cancelled";
    /// The program is malformed, or its types or sizes do not agree.
    InvalidProgram = 100, c"invalid_program";
    /// An option is malformed, or does not suit the program.
    InvalidOption = 101, c"invalid_option";
    /// The program uses an op that dynopt does not have.
    Unsupported = 102, c"unsupported";
    /// A weight is missing, or has the wrong type or shape.
    Weights = 103, c"weights";
    /// The system's linker is missing, or failed.
    Linker = 104, c"linker";
    /// The bytes are not an artifact, or are damaged.
    InvalidArtifact = 200, c"invalid_artifact";
    /// The artifact needs a newer runtime.
    ArtifactVersion = 201, c"artifact_version";
    /// The artifact is for another machine.
    WrongMachine = 202, c"wrong_machine";
    /// A plugin does not load, or is not one.
    Plugin = 203, c"plugin";
    /// An input is missing, or there are too many.
    InputCount = 300, c"input_count";
    /// An input has the wrong element type.
    InputType = 301, c"input_type";
    /// An input has the wrong rank, or a size that the program does not allow.
    InputShape = 302, c"input_shape";
    /// A check failed while the program ran, such as that of an index.
    CheckFailed = 303, c"check_failed";
    /// The program calls a custom op that has no function.
    CustomOpMissing = 304, c"custom_op_missing";
    /// A custom op's function returned an error, or panicked.
    CustomOpFailed = 305, c"custom_op_failed";
    /// A custom op's results do not fit its annotation.
    CustomOpResult = 306, c"custom_op_result";
    /// The ranks of a program cannot reach each other, or do not agree.
    Ranks = 307, c"ranks";
}

impl ErrorCode {
    /// As in the C header. It is never 0.
    pub fn number(self) -> i32 {
        self as i32
    }

    /// Such as `input_shape`.
    pub fn name(self) -> &'static str {
        self.c_name().to_str().expect("the names are ASCII")
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl LoadError {
    pub fn code(&self) -> ErrorCode {
        match &self.cause {
            LoadFailure::Io(error) if error.kind() == io::ErrorKind::OutOfMemory => ErrorCode::OutOfMemory,
            LoadFailure::Memory(_) => ErrorCode::OutOfMemory,
            LoadFailure::Io(_) | LoadFailure::NotAFile => ErrorCode::Io,
            LoadFailure::Artifact(ArtifactError::Version { .. }) => ErrorCode::ArtifactVersion,
            LoadFailure::Artifact(ArtifactError::RankCount { .. }) | LoadFailure::Ranks(_) => ErrorCode::Ranks,
            LoadFailure::Artifact(_) => ErrorCode::InvalidArtifact,
            LoadFailure::Target(_) | LoadFailure::Code(_) => ErrorCode::WrongMachine,
            LoadFailure::Gpu(error) => error.code(),
        }
    }
}

impl RunError {
    pub fn code(&self) -> ErrorCode {
        match self {
            Self::Input(error) => error.code(),
            Self::Check { .. } | Self::OutputSize { .. } => ErrorCode::CheckFailed,
            Self::WorkingMemory(_) => ErrorCode::OutOfMemory,
            Self::Tensor { cause, .. } => cause.code(),
            Self::InputType { .. } => ErrorCode::InputType,
            Self::NotOnOneGpu => ErrorCode::Misuse,
            Self::Threads { .. } => ErrorCode::Threads,
            Self::Gpu(error) => error.code(),
            Self::Custom { cause: CustomError::Missing, .. } => ErrorCode::CustomOpMissing,
            Self::Custom { cause: CustomError::Results(_), .. } => ErrorCode::CustomOpResult,
            Self::Custom { .. } => ErrorCode::CustomOpFailed,
            Self::Ranks(_) => ErrorCode::Ranks,
            Self::Cancelled => ErrorCode::Cancelled,
            Self::Reentered | Self::Forked | Self::UnfitState { .. } | Self::NoSuchEntry { .. } => ErrorCode::Misuse,
            Self::Protocol(_) | Self::Panic(_) => ErrorCode::Internal,
        }
    }
}

impl InputError {
    pub fn code(&self) -> ErrorCode {
        match self {
            Self::Missing { .. } | Self::Count { .. } => ErrorCode::InputCount,
            Self::Type { .. } => ErrorCode::InputType,
            Self::Rank { .. } | Self::Size(_) => ErrorCode::InputShape,
        }
    }
}

impl TensorError {
    pub fn code(&self) -> ErrorCode {
        if matches!(self, Self::Memory { .. }) { ErrorCode::OutOfMemory } else { ErrorCode::Misuse }
    }
}

impl GpuError {
    fn code(&self) -> ErrorCode {
        if matches!(self, Self::Memory { .. }) { ErrorCode::OutOfMemory } else { ErrorCode::Gpu }
    }
}
