//! Results as text.

use dynopt_runtime::{DType, Manifest, Scalar, Tensor};

use crate::result_names;

/// How many leading elements a summary shows.
const SHOWN: usize = 6;

/// One line for each result.
pub fn summary(manifest: &Manifest, results: &[Tensor]) -> String {
    let names = result_names(manifest, false).into_iter().zip(result_names(manifest, true));
    let line = |((name, own_name), tensor): ((String, String), &Tensor)| {
        let label = if name == own_name { name } else { format!("{name} ({own_name})") };
        format!("{label}: {} {:?} = {}\n", tensor.element_type(), tensor.shape(), values(tensor))
    };
    names.zip(results).map(line).collect()
}

fn values(tensor: &Tensor) -> String {
    let show = |value| match value {
        Scalar::Int(value) if tensor.dtype() == DType::Bool => (value != 0).to_string(),
        Scalar::Int(value) => value.to_string(),
        Scalar::Float(value) => rounded(value),
    };
    let leading = tensor.scalars().take(SHOWN).map(show).collect::<Vec<_>>().join(", ");
    if tensor.shape().is_empty() {
        return leading;
    }
    if tensor.element_count() <= SHOWN {
        return format!("[{leading}]");
    }
    let numbers = || tensor.scalars().map(Scalar::to_f64).filter(|value| !value.is_nan());
    let count = numbers().count();
    let [min, max] = [f64::min, f64::max].map(|pick| rounded(numbers().fold(f64::NAN, pick)));
    let mean = rounded(numbers().sum::<f64>() / count as f64);
    let nans = match tensor.element_count() - count {
        0 => String::new(),
        nans => format!(", {nans} NaN"),
    };
    format!("[{leading}, ...]  min {min}, max {max}, mean {mean}{nans}")
}

/// Five significant digits, or all those of a whole number of moderate size.
fn rounded(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e15 {
        return value.to_string();
    }
    format!("{:?}", format!("{value:.4e}").parse().unwrap_or(value))
}
