//! The CPUs and GPUs that code can be generated for.

use std::cmp::Reverse;
use std::sync::Once;

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_passes::{Device, IntegerProducts, VectorUnit};
use dynopt_runtime::{X86_LEVELS, checkable_features, manifest};
use inkwell::OptimizationLevel;
use inkwell::llvm_sys::support::LLVMParseCommandLineOptions;
use inkwell::targets::{self, CodeModel, InitializationConfig, RelocMode, TargetMachine, TargetTriple};

use crate::kernels::STRIPE_BYTES;

/// Short names for lists of CPUs. `portable` is the one for this machine's architecture.
const SETS: [(&str, &[&str]); 2] =
    [("portable-x86", &["x86-64-v2", "x86-64-v3", "x86-64-v4"]), ("portable-arm", &["armv8-a", "neoverse-n1"])];

/// The CPUs that have each level. Code uses no more than the level and any [`PRODUCT_FEATURES`], and is scheduled for the CPU.
const X86_CPUS: [&[&str]; 4] = [
    &["x86-64"],
    &["x86-64-v2", "nehalem"],
    &["x86-64-v3", "haswell", "skylake", "alderlake", "znver2", "znver3"],
    &["x86-64-v4", "skylake-avx512", "cascadelake", "icelake-server", "sapphirerapids", "znver4", "znver5"],
];

const ARM_CPUS: [&str; 6] = ["armv8-a", "cortex-a72", "neoverse-n1", "neoverse-n2", "neoverse-v1", "neoverse-v2"];

/// The instructions for narrow products, and the CPUs of those lists that have them.
const PRODUCT_FEATURES: [(&str, &[&str]); 4] = [
    ("avxvnni", &["alderlake"]),
    ("avx512vnni", &["cascadelake", "icelake-server", "sapphirerapids", "znver4", "znver5"]),
    ("avx512bf16", &["sapphirerapids", "znver4", "znver5"]),
    ("dotprod", &["neoverse-n1", "neoverse-n2", "neoverse-v1", "neoverse-v2"]),
];

/// Each compute capability, and whether the code is for that one alone.
const GPUS: [(u32, bool); 10] = [
    (75, false),
    (80, false),
    (86, false),
    (87, false),
    (89, false),
    (90, false),
    (90, true),
    (100, false),
    (103, false),
    (120, false),
];

#[derive(Clone, Debug)]
pub struct Target(manifest::Target);

impl Target {
    /// The CPUs of a list with commas, the most capable first. Of those with the same features, only the first is kept,
    /// since no machine would choose another.
    pub fn list(names: &str) -> Result<Vec<Self>> {
        let own_set = if cfg!(target_arch = "aarch64") { "portable-arm" } else { "portable-x86" };
        let mut targets = Vec::<Self>::new();
        for name in names.split(',').map(str::trim).map(|name| if name == "portable" { own_set } else { name }) {
            let set = SETS.into_iter().find(|set| set.0 == name);
            for cpu in set.map_or(&[name][..], |set| set.1) {
                let target = Self::new(cpu)?;
                if !targets.iter().any(|earlier| earlier.0.features == target.0.features) {
                    targets.push(target);
                }
            }
        }
        targets.sort_by_key(|target| {
            let vector_bytes = if let Device::Cpu(unit) = target.device() { unit.bytes } else { 0 };
            Reverse((vector_bytes, target.0.features.len()))
        });
        Ok(targets)
    }

    /// `cpu` is `native` or one of a list of names, which an error gives.
    fn new(cpu: &str) -> Result<Self> {
        let target = |arch: &str, cpu: &str, features: Vec<&str>| {
            let features = features.into_iter().map(str::to_owned).collect();
            Ok(Self(manifest::Target { arch: arch.to_owned(), cpu: cpu.to_owned(), features, gpu: None }))
        };
        if cpu == "native" {
            let (arch, present) = (std::env::consts::ARCH, TargetMachine::get_host_cpu_features().to_string());
            let present: Vec<_> = present.split(',').filter_map(|feature| feature.strip_prefix('+')).collect();
            // Scalable vectors are not used, and would tie the code to one vector length.
            let wanted = |feature: &&str| present.contains(feature) && !feature.starts_with("sve");
            let features = checkable_features(arch).iter().copied().filter(wanted).collect();
            return target(arch, &TargetMachine::get_host_cpu_name().to_string(), features);
        }
        let further = PRODUCT_FEATURES.into_iter().filter_map(|(feature, cpus)| cpus.contains(&cpu).then_some(feature));
        if let Some(level) = X86_CPUS.iter().position(|cpus| cpus.contains(&cpu)) {
            return target("x86_64", cpu, X86_LEVELS[..=level].concat().into_iter().chain(further).collect());
        }
        if ARM_CPUS.contains(&cpu) {
            return target("aarch64", cpu, ["fp-armv8", "neon"].into_iter().chain(further).collect());
        }
        let known = [&["native", "portable"], &SETS.map(|set| set.0)[..], &X86_CPUS.concat()[..], &ARM_CPUS]
            .concat()
            .join(", ");
        Err(unknown("CPU", cpu, &known))
    }

    /// The same CPU, as the host of a GPU such as `sm_80`.
    pub fn with_gpu(mut self, gpu: &str) -> Result<Self> {
        let known = GPUS.map(|(sm, is_exact)| manifest::Gpu { sm, is_exact, ptx: String::new() });
        let Some(found) = known.iter().find(|each| each.name() == gpu) else {
            return Err(unknown("target", gpu, &format!("cpu, {}", known.map(|each| each.name()).join(", "))));
        };
        self.0.gpu = Some(found.clone());
        Ok(self)
    }

    /// What runs the kernels.
    pub fn device(&self) -> Device {
        if let Some(gpu) = &self.0.gpu {
            let (has_tensor_cores, has_warp_groups) = (gpu.sm >= 80, gpu.is_exact && gpu.sm == 90);
            return Device::Gpu { sector_bytes: 32, stripe_bytes: STRIPE_BYTES, has_tensor_cores, has_warp_groups };
        }
        let has = |feature: &&str| self.0.features.iter().any(|present| present == feature);
        let has_level = |level: usize| X86_LEVELS[level].iter().all(has);
        let (bytes, registers) = match self.0.arch.as_str() {
            "aarch64" => (16, 32),
            _ if has_level(3) => (64, 32),
            _ if has_level(2) => (32, 16),
            _ => (16, 16),
        };
        let integer_products = match (self.0.arch.as_str(), bytes) {
            ("aarch64", _) => has(&"dotprod").then_some(IntegerProducts::ArmDot),
            (_, 64) if has(&"avx512vnni") => Some(IntegerProducts::Vnni),
            (_, 32) if has(&"avxvnni") => Some(IntegerProducts::Vnni),
            _ => Some(IntegerProducts::X86),
        };
        let has_bf16_products = has_level(3) && has(&"avx512bf16");
        Device::Cpu(VectorUnit { bytes, registers, has_bf16_products, integer_products })
    }

    pub(crate) fn description(&self) -> &manifest::Target {
        &self.0
    }

    /// The CPU to schedule for.
    pub(crate) fn tuning(&self) -> &str {
        if self.0.cpu == "armv8-a" { "generic" } else { &self.0.cpu }
    }

    /// Starts from the plainest CPU, so that the code needs exactly the features that the artifact lists.
    pub(crate) fn machine(&self) -> Result<TargetMachine> {
        targets::Target::initialize_x86(&InitializationConfig::default());
        targets::Target::initialize_aarch64(&InitializationConfig::default());
        keep_masked_loads_apart();
        let plainest = if self.0.arch == "x86_64" { "x86-64" } else { "generic" };
        let features: Vec<_> = self.0.features.iter().map(|feature| format!("+{feature}")).collect();
        machine(&format!("{}-unknown-linux-gnu", self.0.arch), plainest, &features.join(","))
    }

    /// LLVM writes the oldest version of PTX that has the GPU, so the oldest drivers can run it.
    pub(crate) fn gpu_machine(&self) -> Result<TargetMachine> {
        let gpu = self
            .0
            .gpu
            .as_ref()
            .ok_or_else(|| Diagnostic::error("PTX needs a GPU target, such as Options::target(\"sm_80\")"))?;
        targets::Target::initialize_nvptx(&InitializationConfig::default());
        machine("nvptx64-nvidia-cuda", &gpu.name(), "")
    }
}

/// With AVX-512, LLVM 22 folds a masked load into the instruction that uses it, and may later take it out again without its
/// mask. The load then reads outside its buffer. This switch turns that late folding off, for the whole process.
fn keep_masked_loads_apart() {
    static SWITCH: Once = Once::new();
    let words = [c"dynopt".as_ptr(), c"-disable-spill-fusing".as_ptr()];
    // SAFETY: the strings are static, and no code is generated for a CPU before this has returned.
    SWITCH.call_once(|| unsafe { LLVMParseCommandLineOptions(words.len() as i32, words.as_ptr(), c"".as_ptr()) });
}

fn unknown(what: &str, name: &str, known: &str) -> Diagnostic {
    let error = Diagnostic::error(format!("unknown {what} `{name}`")).due_to(Fault::Option);
    error.with_note(format!("the known ones are {known}"))
}

fn machine(name: &str, processor: &str, features: &str) -> Result<TargetMachine> {
    let triple = TargetTriple::create(name);
    let machine = targets::Target::from_triple(&triple).ok().and_then(|target| {
        target.create_target_machine(
            &triple,
            processor,
            features,
            OptimizationLevel::Default,
            RelocMode::PIC,
            CodeModel::Small,
        )
    });
    machine.ok_or_else(|| Diagnostic::error(format!("there is no code generator for {name}")))
}
