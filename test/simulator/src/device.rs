//! The device, behind a safe interface.

use std::collections::HashMap;

use crate::error::{Error, Result, Status};
use crate::launch::Launch;
use crate::log::Counts;
use crate::memory::{Clock, GlobalMemory};
use crate::program::Kernel;
use crate::settings::Settings;
use crate::{decode, machine, ptx};

pub struct Device {
    pub(crate) settings: Settings,
    pub(crate) memory: GlobalMemory,
    clock: Clock,
}

pub struct Module {
    pub(crate) kernels: Vec<Kernel>,
    /// The addresses of the module's `.global` and `.const` variables.
    pub(crate) variables: Vec<u64>,
}

impl Module {
    pub fn kernel(&self, name: &str) -> Option<&Kernel> {
        self.kernels.iter().find(|kernel| kernel.name == name)
    }
}

impl Device {
    pub fn new(settings: Settings) -> Self {
        Self { memory: GlobalMemory::new(settings.memory), clock: Clock::default(), settings }
    }

    pub fn allocate(&mut self, bytes: usize) -> Result<u64> {
        self.memory.allocate(bytes)
    }

    /// Gives the size of what was freed.
    pub fn free(&mut self, address: u64) -> Result<usize> {
        self.memory.free(address)
    }

    /// A range of one allocation, for the host to copy from or to.
    pub fn bytes(&mut self, address: u64, length: usize) -> Result<&mut [u8]> {
        self.memory.bytes(address, length)
    }

    pub fn load(&mut self, text: &str) -> Result<Module> {
        let module = ptx::parse(text)?;
        self.check_header(&module)?;
        let mut addresses = HashMap::new();
        for variable in module.variables.iter().filter(|variable| variable.space != ptx::Space::Shared) {
            let address = self.allocate(variable.bytes.max(1))?;
            let bytes = self.bytes(address, variable.bytes)?;
            bytes.fill(0);
            bytes[..variable.initial.len()].copy_from_slice(&variable.initial);
            addresses.insert(variable.name, address);
        }
        let entries = module.functions.iter().filter(|function| function.is_entry);
        let kernels = entries.map(|entry| decode::kernel(&module, entry, &addresses)).collect::<Result<_>>()?;
        Ok(Module { kernels, variables: addresses.into_values().collect() })
    }

    fn check_header(&self, module: &ptx::Module<'_>) -> Result<()> {
        let Settings { capability, driver_version, .. } = self.settings;
        if !self.settings.accepts_ptx(module.version) {
            let (major, minor) = module.version;
            let message = format!("PTX {major}.{minor} is too new for driver version {driver_version}");
            return Err(Error::new(Status::UnsupportedPtxVersion, message));
        }
        if module.target > capability || (module.exact_target && module.target != capability) {
            let message = format!("PTX for sm_{} does not run on an sm_{capability} device", module.target);
            return Err(Error::new(Status::InvalidPtx, message));
        }
        Ok(())
    }

    /// Runs a kernel to its end. Each argument is the bytes of one parameter.
    pub fn launch(&mut self, kernel: &Kernel, launch: Launch, arguments: &[&[u8]]) -> Result<Counts> {
        launch.check(kernel)?;
        if !arguments.iter().map(|argument| argument.len()).eq(kernel.parameters.sizes()) {
            return Err(Error::invalid_value(format!("the arguments do not fit kernel {}", kernel.name)));
        }
        machine::run(kernel, launch, arguments.concat(), &mut self.memory, &mut self.clock, &self.settings)
    }
}
