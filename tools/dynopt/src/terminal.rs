//! Progress on standard error: one line that is redrawn on a terminal, and a line now and then elsewhere.

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const QUIET_TIME: Duration = Duration::from_secs(2);
const TIME_BETWEEN_LINES: Duration = Duration::from_secs(5);
/// A line that wraps could not be redrawn.
const WIDTH: usize = 60;

/// The length of the line of progress that is on the screen.
static SHOWN: Mutex<usize> = Mutex::new(0);

pub fn is_capable(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// Takes the line off the screen, where it stays until the guard is dropped.
fn erase() -> MutexGuard<'static, usize> {
    let mut shown = SHOWN.lock().unwrap_or_else(PoisonError::into_inner);
    if *shown > 0 {
        let _ = io::stderr().write_all(format!("\r{}\r", " ".repeat(std::mem::take(&mut shown))).as_bytes());
    }
    shown
}

/// A stream whose text never lands in the line of progress.
pub struct Stream<W>(pub W);

impl<W: Write> Write for Stream<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let _screen = erase();
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[derive(Default)]
pub struct Progress {
    start: Option<Instant>,
    last_line: Option<Instant>,
}

impl Progress {
    /// With no stage, the run is only waiting.
    pub fn show(&mut self, stage: Option<String>) {
        let Some(stage) = stage else { return };
        let time = self.start.get_or_insert_with(Instant::now).elapsed();
        // A write that waits for its reader has the screen, and must not hold up the watch for crashes.
        if time < QUIET_TIME || SHOWN.try_lock().is_err() {
            return;
        }
        let line = format!("dynopt: {} s, {stage}", time.as_secs());
        if is_capable(&io::stderr()) {
            let line = format!("{line:.WIDTH$}");
            let mut shown = erase();
            *shown = line.len();
            let _ = io::stderr().write_all(line.as_bytes());
        } else if self.last_line.is_none_or(|last| last.elapsed() >= TIME_BETWEEN_LINES) {
            self.last_line = Some(Instant::now());
            let _screen = erase();
            let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if SHOWN.try_lock().is_ok() {
            drop(erase());
        }
    }
}
