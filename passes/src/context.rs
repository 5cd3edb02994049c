//! What passes share besides the IR.

use std::str::FromStr;

use dynopt_dialects::{Diagnostic, Fault, RewriteLimit, Weights};
use dynopt_options::Choices;

use crate::Device;
use crate::dist::Partitioning;
use crate::manager::Settings;

#[derive(Default)]
pub struct PassContext {
    pub weights: Weights,
    /// Warnings and remarks, in the order of their making.
    pub diagnostics: Vec<Diagnostic>,
    /// The options of the compile.
    pub options: Choices,
    pub device: Device,
    /// Counts the rewrites that the program is correct without.
    pub rewrite_limit: RewriteLimit,
    pub products: Products,
    /// `None` leaves a program for the ranks that it was written for.
    pub partitioning: Option<Partitioning>,
    /// Those of the pass that is running.
    pub settings: Settings,
}

impl PassContext {
    /// The value of an option of the running pass; `None` if it has no such option, or the value is no `T`.
    pub fn option<T: FromStr>(&self, name: &str) -> Option<T> {
        self.settings.get(name)?.parse().ok()
    }
}

/// How f32 products and convolutions may be computed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Products {
    /// As sums of the products that the program states.
    Direct,
    /// By Winograd's method too.
    #[default]
    Fastest,
    /// On operands that are rounded to bf16.
    Bf16,
    /// On a GPU's tensor cores, with operands that are rounded to 11 significant bits.
    Tf32,
}

impl FromStr for Products {
    type Err = Diagnostic;

    fn from_str(name: &str) -> Result<Self, Diagnostic> {
        match name {
            "direct" => Ok(Self::Direct),
            "f32" => Ok(Self::Fastest),
            "bf16" => Ok(Self::Bf16),
            "tf32" => Ok(Self::Tf32),
            _ => Err(Diagnostic::error(format!("products are f32, direct, bf16 or tf32, not `{name}`"))
                .due_to(Fault::Option)),
        }
    }
}
