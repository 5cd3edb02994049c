//! The device and the driver that are imitated.

use std::env;
use std::ffi::OsString;
use std::str::FromStr;

use crate::error::{Error, Result};

const CAPABILITY: &str = "DYNOPT_SIM_CAPABILITY";
const DRIVER_VERSION: &str = "DYNOPT_SIM_DRIVER_VERSION";
const MEMORY: &str = "DYNOPT_SIM_MEMORY";
const DEVICES: &str = "DYNOPT_SIM_DEVICES";
const NO_DEVICE: &str = "DYNOPT_SIM_NO_DEVICE";
const MAX_BRANCHES: &str = "DYNOPT_SIM_MAX_BRANCHES";
const COUNTS_CONFLICTS: &str = "DYNOPT_SIM_COUNTS_CONFLICTS";
pub(crate) const LOG: &str = "DYNOPT_SIM_LOG";

#[derive(Clone, Debug)]
pub struct Settings {
    /// The compute capability: 80 for 8.0.
    pub capability: u32,
    /// As `cuDriverGetVersion` gives it: 12040 for 12.4.
    pub driver_version: u32,
    /// Device memory in bytes.
    pub memory: u64,
    pub devices: u32,
    pub no_device: bool,
    /// A block whose warps execute more branches than this is taken to hang.
    pub max_branches: u64,
    pub counts_conflicts: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            capability: 90,
            driver_version: 13000,
            memory: 8 << 30,
            devices: 1,
            no_device: false,
            max_branches: 1 << 28,
            counts_conflicts: false,
        }
    }
}

impl Settings {
    pub(crate) fn from_environment() -> Result<Self> {
        let default = Self::default();
        Ok(Self {
            capability: number(CAPABILITY, default.capability)?,
            driver_version: number(DRIVER_VERSION, default.driver_version)?,
            memory: number(MEMORY, default.memory)?,
            devices: number(DEVICES, default.devices)?,
            no_device: number(NO_DEVICE, 0)? != 0,
            max_branches: number(MAX_BRANCHES, default.max_branches)?,
            counts_conflicts: number(COUNTS_CONFLICTS, 0)? != 0,
        })
    }

    pub(crate) fn to_environment(&self) -> Vec<(&'static str, OsString)> {
        let numbers = [
            (CAPABILITY, self.capability.into()),
            (DRIVER_VERSION, self.driver_version.into()),
            (MEMORY, self.memory),
            (DEVICES, self.devices.into()),
            (NO_DEVICE, self.no_device.into()),
            (MAX_BRANCHES, self.max_branches),
            (COUNTS_CONFLICTS, self.counts_conflicts.into()),
        ];
        numbers.into_iter().map(|(name, value)| (name, value.to_string().into())).collect()
    }

    /// Whether the driver is as new as the CUDA release that introduced a version of PTX.
    pub(crate) fn accepts_ptx(&self, (major, minor): (u32, u32)) -> bool {
        let release = match (major, minor) {
            (..=5, _) => 8000,
            (6, ..=2) => 9000 + 10 * minor,
            (6, 3..=5) => 10000 + 10 * (minor - 3),
            (8, 6..=8) => 12000 + 10 * (minor + 1),
            (7..=9, ..=8) => 1000 * (major + 4) + 10 * minor,
            _ => return false,
        };
        release <= self.driver_version
    }

    /// The shared memory that a block can have once its kernel has opted in.
    pub(crate) fn max_shared_bytes(&self) -> u32 {
        let kibibytes = match self.capability {
            70 | 72 => 96,
            75 => 64,
            80 | 87 => 163,
            90 | 100 => 227,
            86.. => 99,
            _ => 48,
        };
        kibibytes << 10
    }
}

fn number<T: FromStr>(name: &str, default: T) -> Result<T> {
    let Some(text) = env::var_os(name) else { return Ok(default) };
    let number = text.to_str().and_then(|text| text.parse().ok());
    number.ok_or_else(|| Error::invalid_value(format!("{name} must be a whole number, not {text:?}")))
}
