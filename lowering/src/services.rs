//! Generated code's view of the runtime's [`abi::Call`].

use std::mem::offset_of;
use std::rc::Rc;

use dynopt_runtime::abi;

use crate::code::{Num, Reg, Sizes};

/// The function that reports a failed check. It is marked as cold, so that a loop does not spill its registers for it.
pub const FAIL_SYMBOL: &str = "report_failure";

#[derive(Clone, Copy)]
pub struct Services<'c>(pub Reg<'c>);

impl<'c> Services<'c> {
    fn field(self, offset: usize, num: Num) -> Reg<'c> {
        self.0.offset(Num::I8, offset as i64).load(num, 1, None)
    }

    fn call(self, offset: usize, arguments: &[Reg<'c>], result: Option<Num>) -> Option<Reg<'c>> {
        let context = self.field(offset_of!(abi::Call, context), Num::Ptr);
        self.0.code.call_pointer(self.field(offset, Num::Ptr), &[&[context], arguments].concat(), result)
    }

    fn ask(self, offset: usize, arguments: &[Reg<'c>], result: Num) -> Reg<'c> {
        self.call(offset, arguments, Some(result)).expect("the call has a result")
    }

    pub fn sizes(self, dims: Rc<[String]>, is_checked: bool) -> Sizes<'c> {
        let threads = self.field(offset_of!(abi::Call, threads), Num::I64);
        Sizes::new(self.field(offset_of!(abi::Call, dims), Num::Ptr), dims, threads, is_checked)
    }

    pub fn input(self, number: usize) -> Reg<'c> {
        self.field(offset_of!(abi::Call, inputs), Num::Ptr).get(Num::Ptr, number as i64)
    }

    pub fn weights(self) -> Reg<'c> {
        self.field(offset_of!(abi::Call, weights), Num::Ptr)
    }

    /// Like the next six, tells whether all went well.
    pub fn parallel(
        self,
        kernel: Reg<'c>,
        arguments: Reg<'c>,
        tasks: Reg<'c>,
        scratch: Reg<'c>,
        number: usize,
    ) -> Reg<'c> {
        let arguments = [kernel, arguments, tasks, scratch, self.0.code.int(number as i64)];
        self.ask(offset_of!(abi::Call, parallel), &arguments, Num::I32).eq(0)
    }

    pub fn launch(self, number: usize, arguments: Reg<'c>, words: usize, blocks: Reg<'c>, threads: Reg<'c>) -> Reg<'c> {
        let [number, words] = [number, words].map(|value| self.0.code.int(value as i64));
        self.ask(offset_of!(abi::Call, launch), &[number, arguments, words, blocks, threads], Num::I32).eq(0)
    }

    /// From a buffer to the host's own memory.
    pub fn read(self, to: Reg<'c>, from: Reg<'c>, bytes: Reg<'c>) -> Reg<'c> {
        self.ask(offset_of!(abi::Call, read), &[to, from, bytes], Num::I32).eq(0)
    }

    pub fn copy(self, to: Reg<'c>, from: Reg<'c>, bytes: Reg<'c>) -> Reg<'c> {
        self.ask(offset_of!(abi::Call, copy), &[to, from, bytes], Num::I32).eq(0)
    }

    pub fn sync_shape(self, transfer: usize) -> Reg<'c> {
        self.ask(offset_of!(abi::Call, sync_shape), &[self.0.code.int(transfer as i64)], Num::I32).eq(0)
    }

    pub fn start_transfer(self, transfer: usize, operand: Reg<'c>, result: Reg<'c>) -> Reg<'c> {
        let arguments = [self.0.code.int(transfer as i64), operand, result];
        self.ask(offset_of!(abi::Call, start_transfer), &arguments, Num::I32).eq(0)
    }

    pub fn wait_transfer(self, transfer: usize) -> Reg<'c> {
        self.ask(offset_of!(abi::Call, wait_transfer), &[self.0.code.int(transfer as i64)], Num::I32).eq(0)
    }

    pub fn custom(self, site: usize, buffers: Reg<'c>) -> Reg<'c> {
        self.ask(offset_of!(abi::Call, custom), &[self.0.code.int(site as i64), buffers], Num::I32).eq(0)
    }

    pub fn fault(self) -> Reg<'c> {
        self.field(offset_of!(abi::Call, fault), Num::Ptr)
    }

    pub fn reserve(self, arena: i64, bytes: Reg<'c>) -> Reg<'c> {
        self.ask(offset_of!(abi::Call, reserve), &[self.0.code.int(arena), bytes], Num::Ptr)
    }

    pub fn output(self, number: usize) -> Reg<'c> {
        self.ask(offset_of!(abi::Call, output), &[self.0.code.int(number as i64)], Num::Ptr)
    }

    pub fn fail(self, check: Reg<'c>, value: Reg<'c>, limit: Reg<'c>) {
        self.0.code.call_shared(FAIL_SYMBOL, [self.0, check, value, limit], |[call, check, value, limit]| {
            Services(call).call(offset_of!(abi::Call, fail), &[check, value, limit], None);
        });
    }
}
