//! `cp.async`: copies from global to shared memory that a thread starts, groups and later waits for.

use super::Decoder;
use super::opcode::Opcode;
use crate::error::Result;
use crate::program::{Action, AsyncCopy, CopyStep};
use crate::ptx::{Operand, Space, Type};

impl<'a> Decoder<'a> {
    pub(super) fn copy_async(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        self.require_target(80, "cp.async")?;
        opcode.require(&["async"])?;
        let step = match (opcode.require(&["ca", "cg", "commit_group", "wait_group", "wait_all"])?, operands) {
            ("commit_group", []) => CopyStep::Commit,
            ("wait_group", &[Operand::Integer(newest)]) => CopyStep::Wait { newest },
            ("wait_all", []) => {
                self.emit(Action::Copy(CopyStep::Commit));
                CopyStep::Wait { newest: 0 }
            }
            (cache @ ("ca" | "cg"), [to, from, Operand::Integer(bytes), rest @ ..]) if rest.len() < 2 => {
                if !matches!((cache, bytes), (_, 16) | ("ca", 4 | 8)) {
                    return self.refuse(format!("cp.async.{cache} cannot copy {bytes} bytes"));
                }
                opcode.require(&["shared", "shared::cta"])?;
                opcode.require(&["global"])?;
                let read = self.source(rest.first().unwrap_or(&operands[2]), Type::U32)?;
                let (to, from) = (self.address(Some(Space::Shared), to)?.1, self.address(Some(Space::Global), from)?.1);
                CopyStep::Start(Box::new(AsyncCopy { to, from, bytes: *bytes as usize, read }))
            }
            _ => return self.refuse("cp.async has the wrong operands"),
        };
        self.emit(Action::Copy(step));
        Ok(())
    }
}
