//! Interrupts a task in the middle, since one task of a large kernel can take minutes.
//!
//! Generated code never polls. A thread that has been in one task for long is sent `SIGURG`, and the handler asks
//! whether to go on. If not, it rewrites the thread's registers as if the task had returned. That is sound because a
//! task holds no lock and owns no memory: see [`Kernel`].

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::{mem, ptr};

use crate::abi::Kernel;
use crate::fork;

/// Ignored by default, and hardly ever used, so a stray one does no harm.
const SIGNAL: c_int = libc::SIGURG;

/// The kernel's number for a thread. It is never 0.
pub(crate) type ThreadNumber = libc::pid_t;

thread_local! {
    static CURRENT: Cell<*const Tasks<'static>> = const { Cell::new(ptr::null()) };
    /// With the fork generation in which it was asked for.
    static NUMBER: Cell<Option<(u32, ThreadNumber)>> = const { Cell::new(None) };
}

/// Runs tasks on one thread, in such a way that they can be abandoned.
pub(crate) struct Tasks<'a> {
    resume: Cell<Resume>,
    should_abandon: &'a dyn Fn() -> bool,
}

/// The registers with which the caller of an abandoned task goes on. The assembly below knows the layout.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Resume {
    /// 0 unless a task is running.
    stack_pointer: u64,
    address: u64,
    /// The two registers that `asm!` cannot declare as clobbered.
    reserved: [u64; 2],
}

impl<'a> Tasks<'a> {
    /// `should_abandon` is called from the signal handler, but only in the middle of a task, where anything may be done.
    pub fn new(should_abandon: &'a dyn Fn() -> bool) -> Self {
        Self { resume: Cell::default(), should_abandon }
    }

    /// Only during `work`, on this thread, can the tasks be interrupted.
    pub fn scope<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(*const Tasks<'static>);

        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0);
            }
        }

        let _outer = Restore(CURRENT.replace(ptr::from_ref(self).cast()));
        work()
    }

    /// Returns when the task has ended or been abandoned.
    ///
    /// # Safety
    ///
    /// It must be sound to call `kernel` with these arguments.
    #[inline]
    pub unsafe fn run(&self, kernel: Kernel, args: *const u8, task: i64, scratch: *mut u8) {
        // SAFETY: the caller vouches for the call. The handler restores the stack pointer and the reserved registers, and
        // all others are declared as clobbered.
        unsafe { machine::call(self.resume.as_ptr(), kernel, args, task, scratch) }
    }
}

pub(crate) fn this_thread() -> ThreadNumber {
    match NUMBER.get() {
        Some((generation, number)) if generation == fork::generation() => number,
        _ => {
            let number = rustix::thread::gettid().as_raw_nonzero().get();
            NUMBER.set(Some((fork::generation(), number)));
            number
        }
    }
}

/// Makes a thread call its `should_abandon`, if it is in a task. Does nothing if the host has a use for the signal.
pub(crate) fn interrupt(thread: ThreadNumber) {
    let handler = (on_signal as *const ()).addr();
    // SAFETY: zeros are a valid action with an empty mask, and the handler has the type that `SA_SIGINFO` asks for. The
    // signal is harmless to any thread of this process.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(SIGNAL, ptr::null(), &mut action);
        if [libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction) {
            action = mem::zeroed();
            action.sa_sigaction = handler;
            // Python's handlers run inside ours, on the thread's own stack, and may make calls of their own.
            action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_NODEFER;
            libc::sigaction(SIGNAL, &action, ptr::null_mut());
        }
        if action.sa_sigaction == handler {
            libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, SIGNAL);
        }
    }
}

extern "C" fn on_signal(_: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: `scope` resets the pointer before the tasks go away.
    let Some(tasks) = (unsafe { CURRENT.get().as_ref() }) else { return };
    let resume = tasks.resume.get();
    if resume.stack_pointer == 0 {
        return;
    }
    // A nested signal must not abandon `should_abandon` itself.
    tasks.resume.set(Resume { stack_pointer: 0, ..resume });
    if (tasks.should_abandon)() {
        // SAFETY: the system passes the registers of the interrupted thread, which is inside `machine::call`.
        machine::redirect(unsafe { &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext }, resume);
    } else {
        tasks.resume.set(resume);
    }
}

#[cfg(target_arch = "x86_64")]
mod machine {
    use super::{Kernel, Resume};

    #[inline]
    pub unsafe fn call(resume: *mut Resume, kernel: Kernel, args: *const u8, task: i64, scratch: *mut u8) {
        // SAFETY: see `Tasks::run`.
        unsafe {
            std::arch::asm!(
                "lea rcx, [rip + 2f]",
                "mov [r12 + 8], rcx",
                "mov [r12 + 16], rbx",
                "mov [r12 + 24], rbp",
                "mov [r12], rsp",
                "call rax",
                "mov qword ptr [r12], 0",
                "jmp 3f",
                // libc may have been copying backwards, and libm using the x87 stack.
                "2:",
                "cld",
                "emms",
                "3:",
                in("rax") kernel, in("rdi") args, in("rsi") task, in("rdx") scratch,
                inout("r12") resume => _, out("r13") _, out("r14") _, out("r15") _,
                clobber_abi("C"),
            );
        }
    }

    pub fn redirect(registers: &mut libc::mcontext_t, Resume { stack_pointer, address, reserved: [rbx, rbp] }: Resume) {
        for (register, value) in
            [(libc::REG_RSP, stack_pointer), (libc::REG_RIP, address), (libc::REG_RBX, rbx), (libc::REG_RBP, rbp)]
        {
            registers.gregs[register as usize] = value as i64;
        }
    }
}

#[cfg(target_arch = "aarch64")]
mod machine {
    use super::{Kernel, Resume};

    #[inline]
    pub unsafe fn call(resume: *mut Resume, kernel: Kernel, args: *const u8, task: i64, scratch: *mut u8) {
        // SAFETY: see `Tasks::run`.
        unsafe {
            std::arch::asm!(
                "adr x9, 2f",
                "str x9, [x20, 8]",
                "stp x19, x29, [x20, 16]",
                "mov x9, sp",
                "str x9, [x20]",
                "blr x3",
                "str xzr, [x20]",
                "2:",
                in("x0") args, in("x1") task, in("x2") scratch, in("x3") kernel,
                inout("x20") resume => _, out("x21") _, out("x22") _, out("x23") _, out("x24") _, out("x25") _,
                out("x26") _, out("x27") _, out("x28") _,
                clobber_abi("C"),
            );
        }
    }

    pub fn redirect(registers: &mut libc::mcontext_t, Resume { stack_pointer, address, reserved: [x19, x29] }: Resume) {
        /// Set just after an indirect branch, whose target the processor would then check.
        const BRANCH_TYPE: u64 = 0b11 << 10;
        (registers.sp, registers.pc, registers.regs[19], registers.regs[29]) = (stack_pointer, address, x19, x29);
        registers.pstate &= !BRANCH_TYPE;
    }
}
