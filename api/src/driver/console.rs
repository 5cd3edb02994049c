//! The streams that the driver was given.

use std::io::Write;

use dynopt_dialects::{Diagnostic, Result};
use dynopt_options::Caller;
use dynopt_tensor_files::ignore_closed_pipe;

use crate::messages::{Renderer, reworded};

pub struct Console<'a> {
    out: &'a mut (dyn Write + Send),
    err: &'a mut (dyn Write + Send),
    pub(super) renderer: Renderer,
}

impl<'a> Console<'a> {
    pub fn new(out: &'a mut (dyn Write + Send), err: &'a mut (dyn Write + Send), colour: bool) -> Self {
        Self { out, err, renderer: Renderer::new(colour) }
    }

    /// Writes a result.
    pub fn print(&mut self, bytes: &[u8]) -> Result<()> {
        let written = ignore_closed_pipe(self.out.write_all(bytes).and_then(|()| self.out.flush()));
        written.map_err(|error| Diagnostic::error(format!("cannot write to standard output: {error}")))
    }

    /// Writes a message. If that fails, there is nowhere left to say so.
    pub(super) fn tell(&mut self, text: &str) {
        let _ = self.err.write_all(text.as_bytes());
    }

    pub fn report(&mut self, diagnostic: &Diagnostic) {
        let text = self.renderer.render(&reworded(diagnostic.clone(), Caller::Command));
        self.tell(&text);
    }
}
