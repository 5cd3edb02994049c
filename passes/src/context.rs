//! What passes share besides the IR.

use std::str::FromStr;

use dynopt_dialects::{Diagnostic, Element, Fault, RewriteLimit, Weights};
use dynopt_options::Choices;
use dynopt_quantize::Bits;

use crate::dist::Partitioning;
use crate::manager::Settings;
use crate::{Device, RowsNote};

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
    /// What quantising did with each weight that it looked at.
    pub weight_reports: Vec<WeightReport>,
    /// `None` leaves a program for the ranks that it was written for.
    pub partitioning: Option<Partitioning>,
    /// Those of the pass that is running.
    pub settings: Settings,
    /// Which rows have been left out, and what keeps the others.
    pub unused_rows: Vec<RowsNote>,
}

impl PassContext {
    /// The value of an option of the running pass; `None` if it has no such option, or the value is no `T`.
    pub fn option<T: FromStr>(&self, name: &str) -> Option<T> {
        self.settings.get(name)?.parse().ok()
    }

    /// `None` unless weights are to be quantised.
    pub(crate) fn weight_bits(&self) -> Option<Bits> {
        match self.options.quantize.as_str() {
            "int4" => Some(Bits::Four),
            "int8" => Some(Bits::Eight),
            _ => (self.products == Products::Int8).then_some(Bits::Eight),
        }
    }
}

pub struct WeightReport {
    pub name: String,
    pub format: WeightFormat,
    pub bytes: usize,
    /// What it took before.
    pub float_bytes: usize,
}

pub enum WeightFormat {
    /// `error` is the root mean square of the errors, over that of the weight.
    Codes {
        bits: usize,
        error: f64,
    },
    Float {
        element: Element,
        why: &'static str,
    },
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
    /// On quantised weights, and left operands that are rounded to 8 bits.
    Int8,
}

impl FromStr for Products {
    type Err = Diagnostic;

    fn from_str(name: &str) -> Result<Self, Diagnostic> {
        match name {
            "direct" => Ok(Self::Direct),
            "f32" => Ok(Self::Fastest),
            "bf16" => Ok(Self::Bf16),
            "tf32" => Ok(Self::Tf32),
            "int8" => Ok(Self::Int8),
            _ => Err(Diagnostic::error(format!("products are f32, direct, bf16, tf32 or int8, not `{name}`"))
                .due_to(Fault::Option)),
        }
    }
}
