//! `wgmma`: products of matrices in shared memory, which four warps start together and later wait for.

use super::Decoder;
use super::opcode::Opcode;
use crate::error::Result;
use crate::program::{Action, GroupProduct, GroupStep};
use crate::ptx::{Class, Operand, Type};

impl<'a> Decoder<'a> {
    pub(super) fn multiply_in_group(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        if !(self.module.exact_target && self.module.target == 90) {
            return self.refuse("wgmma needs sm_90a");
        }
        let name = opcode.require(&["fence", "commit_group", "wait_group", "mma_async"])?;
        ["sync", "aligned"].iter().try_for_each(|word| opcode.require(&[word]).map(drop))?;
        self.emit(Action::WholeWarp);
        let step = match (name, operands) {
            ("fence", []) => return Ok(()),
            ("commit_group", []) => GroupStep::Commit,
            ("wait_group", &[Operand::Integer(newest)]) => GroupStep::Wait { newest },
            ("mma_async", _) => GroupStep::Start(Box::new(self.group_product(opcode, operands)?)),
            _ => return self.refuse("wgmma has the wrong operands"),
        };
        self.emit(Action::Group(step));
        Ok(())
    }

    fn group_product(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<GroupProduct> {
        use Operand::{Integer, Vector};
        let [Vector(sums), left, right, Integer(1), Integer(1), Integer(1), Integer(a @ 0..2), Integer(b @ 0..2)] =
            operands
        else {
            return self.refuse("only a wgmma that adds a plain product of two matrices in shared memory is supported");
        };
        let is_bf16 = match opcode.take_rest().strip_prefix(&format!("m64n{}k16.f32.", 2 * sums.len())) {
            Some("bf16.bf16") if sums.len() % 4 == 0 => true,
            Some("f16.f16") if sums.len() % 4 == 0 => false,
            _ => return opcode.unknown(),
        };
        let [word, descriptor] = [32, 64].map(|bits| Type::new(Class::Bits, bits));
        Ok(GroupProduct {
            sums: sums.iter().map(|sum| self.result(sum, word)).collect::<Result<_>>()?,
            descriptors: [self.source(left, descriptor)?, self.source(right, descriptor)?],
            transposes: [*a == 1, *b == 1],
            thread: self.source(&Operand::Name("%tid.x"), word)?,
            is_bf16,
        })
    }
}
