//! Traffic and timings as JSON.

use std::num::NonZeroUsize;
use std::time::Duration;

use dynopt_runtime::Traffic;

/// One line of JSON, with an entry for each rank. A program for one rank has exchanged nothing.
pub fn traffic(ranks: &[Traffic]) -> String {
    let alone = [Traffic::default()];
    format!("{}\n", serde_json::json!({"ranks": if ranks.is_empty() { &alone } else { ranks }}))
}

/// One line of JSON. `times` is not empty.
pub fn timing(mut times: Vec<Duration>, first: Duration, load: Duration, threads: NonZeroUsize) -> String {
    times.sort();
    let runs = times.len();
    let line = serde_json::json!({
        "median_ms": milliseconds((times[(runs - 1) / 2] + times[runs / 2]) / 2),
        "min_ms": milliseconds(times[0]),
        "max_ms": milliseconds(times[runs - 1]),
        "first_ms": milliseconds(first),
        "load_ms": milliseconds(load),
        "runs": runs,
        "threads": threads,
    });
    format!("{line}\n")
}

pub(crate) fn milliseconds(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e6
}
