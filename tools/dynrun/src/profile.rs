//! Where the time of the calls went: as a table, and as a trace in Chrome's format, which Perfetto opens.

use std::cmp::Reverse;
use std::io::{self, Write};
use std::time::Duration;

use dynopt_runtime::timeline::{Activity, Event, Timeline};
use dynopt_runtime::{KernelTime, Manifest};
use serde_json::json;

use crate::report::milliseconds;

/// What the manifest says of an activity.
struct Subject<'m> {
    category: &'static str,
    name: String,
    location: Option<&'m str>,
    module: Option<&'m str>,
}

impl<'m> Subject<'m> {
    fn of(activity: Activity, manifest: &'m Manifest) -> Self {
        let (category, name, location, module) = match activity {
            Activity::Call => ("call", "call".to_owned(), &None, &None),
            Activity::Kernel(index) => {
                let kernel = &manifest.kernels[index];
                ("kernel", kernel.name.clone(), &kernel.location, &kernel.module)
            }
            Activity::Transfer(index) => {
                let transfer = &manifest.transfers[index];
                ("transfer", format!("{} (transfer {index})", transfer.primitive.name()), &transfer.location, &None)
            }
            Activity::Custom(index) => {
                let site = &manifest.custom_calls[index];
                ("custom", site.name.clone(), &site.location, &None)
            }
        };
        Self { category, name, location: location.as_deref(), module: module.as_deref() }
    }

    /// Names come from a model's file, and must not steer the terminal.
    fn text(&self) -> String {
        let location = self.location.map(|path| path.rsplit_once("-packages/").map_or(path, |(_, inside)| inside));
        let parts: Vec<_> = [Some(self.name.as_str()), location, self.module].into_iter().flatten().collect();
        parts.join("  ").replace(char::is_control, "?")
    }
}

/// A row for each kernel, transfer and custom op that ran, slowest first, averaged over `repeats` runs.
pub fn table(manifest: &Manifest, kernels: &[KernelTime], timeline: &Timeline, repeats: u32) -> String {
    let mut rows: Vec<_> = timeline.totals.iter().filter(|(activity, _)| **activity != Activity::Call).collect();
    rows.sort_by_key(|(_, (_, time))| Reverse(*time));
    let all: Duration = rows.iter().map(|(_, (_, time))| *time).sum();

    let mut table = format!("{:>10} {:>6} {:>8} {:>7}  kernel\n", "ms", "share", "launches", "tasks");
    for &(&activity, &(count, time)) in &rows {
        let for_each_run = |count: u64| (count / u64::from(repeats)).to_string();
        let (launches, tasks) = match activity {
            Activity::Kernel(index) => (for_each_run(count), for_each_run(kernels[index].tasks)),
            Activity::Custom(_) => (for_each_run(count), String::new()),
            _ => Default::default(),
        };
        let (mean, share) = (milliseconds(time / repeats), 100.0 * time.div_duration_f64(all));
        table += &format!(
            "{mean:>10.4} {share:>5.1}% {launches:>8} {tasks:>7}  {}\n",
            Subject::of(activity, manifest).text()
        );
    }
    for (category, plural) in
        [("kernel", "kernels"), ("transfer", "transfers"), ("custom", "custom ops"), ("call", "calls")]
    {
        let totals =
            timeline.totals.iter().filter(|(activity, _)| Subject::of(**activity, manifest).category == category);
        let times: Vec<Duration> = totals.map(|(_, (_, time))| *time).collect();
        if !times.is_empty() || category == "kernel" {
            table += &format!("{:>10.4} in all {plural}\n", milliseconds(times.iter().sum::<Duration>() / repeats));
        }
    }
    table
}

/// One complete event for each step, on one track, where those of a call nest within it. Times are in microseconds.
pub fn write_trace(out: &mut impl Write, manifest: &Manifest, timeline: &Timeline) -> io::Result<()> {
    let process = json!({"ph": "M", "name": "process_name", "pid": 1, "tid": 1, "args": {"name": "dynrun"}});
    write!(out, "{{\"traceEvents\": [\n{process}")?;
    let mut events = timeline.events.clone();
    events.sort_by_key(|event| (event.start, Reverse(event.length)));
    for Event { activity, start, length } in events {
        let Subject { category, name, location, module } = Subject::of(activity, manifest);
        let [start, length] = [start, length].map(|time| time.as_nanos() as f64 / 1e3);
        let known = [("source", location), ("module", module)].into_iter();
        let args: serde_json::Map<_, _> =
            known.filter_map(|(key, text)| Some((key.to_owned(), text?.into()))).collect();
        let event = json!({"ph": "X", "name": name, "cat": category, "ts": start, "dur": length, "pid": 1, "tid": 1, "args": args});
        write!(out, ",\n{event}")?;
    }
    writeln!(out, "\n]}}")
}
