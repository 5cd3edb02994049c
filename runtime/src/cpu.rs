//! Whether this machine can run code that was compiled for some target.

use crate::manifest::Target;

/// Declares the LLVM names of an architecture's features, and a function that tests one on this machine.
macro_rules! features {
    ($names:ident, $arch:literal, $($name:literal => $present:expr,)*) => {
        const $names: &[&str] = &[$($name),*];

        #[cfg(target_arch = $arch)]
        fn is_present(feature: &str) -> bool {
            match feature {
                $($name => $present,)*
                _ => false,
            }
        }
    };
}

#[cfg(target_arch = "aarch64")]
use std::arch::is_aarch64_feature_detected as detected;
#[cfg(target_arch = "x86_64")]
use std::arch::is_x86_feature_detected as detected;

features! {
    X86_64, "x86_64",
    "64bit" => true,
    "cmov" => true,
    "cx8" => true,
    "fxsr" => true,
    "mmx" => true,
    "sse" => true,
    "sse2" => true,
    "x87" => true,
    // x86-64-v2
    "crc32" => detected!("sse4.2"),
    "cx16" => detected!("cmpxchg16b"),
    "popcnt" => detected!("popcnt"),
    "sahf" => std::arch::x86_64::__cpuid(0x8000_0001).ecx & 1 != 0,
    "sse3" => detected!("sse3"),
    "sse4.1" => detected!("sse4.1"),
    "sse4.2" => detected!("sse4.2"),
    "ssse3" => detected!("ssse3"),
    // x86-64-v3
    "avx" => detected!("avx"),
    "avx2" => detected!("avx2"),
    "bmi" => detected!("bmi1"),
    "bmi2" => detected!("bmi2"),
    "f16c" => detected!("f16c"),
    "fma" => detected!("fma"),
    "lzcnt" => detected!("lzcnt"),
    "movbe" => detected!("movbe"),
    "xsave" => detected!("xsave"),
    // x86-64-v4
    "avx512bw" => detected!("avx512bw"),
    "avx512cd" => detected!("avx512cd"),
    "avx512dq" => detected!("avx512dq"),
    "avx512f" => detected!("avx512f"),
    "avx512vl" => detected!("avx512vl"),
    // Later extensions
    "adx" => detected!("adx"),
    "avx512bf16" => detected!("avx512bf16"),
    "avx512bitalg" => detected!("avx512bitalg"),
    "avx512fp16" => detected!("avx512fp16"),
    "avx512ifma" => detected!("avx512ifma"),
    "avx512vbmi" => detected!("avx512vbmi"),
    "avx512vbmi2" => detected!("avx512vbmi2"),
    "avx512vnni" => detected!("avx512vnni"),
    "avx512vpopcntdq" => detected!("avx512vpopcntdq"),
    "avxifma" => detected!("avxifma"),
    "avxneconvert" => detected!("avxneconvert"),
    "avxvnni" => detected!("avxvnni"),
    "gfni" => detected!("gfni"),
    "sse4a" => detected!("sse4a"),
}

features! {
    AARCH64, "aarch64",
    "fp-armv8" => detected!("fp"),
    "neon" => detected!("neon"),
    "bf16" => detected!("bf16"),
    "complxnum" => detected!("fcma"),
    "crc" => detected!("crc"),
    "dotprod" => detected!("dotprod"),
    "fp16fml" => detected!("fhm"),
    "fullfp16" => detected!("fp16"),
    "i8mm" => detected!("i8mm"),
    "jsconv" => detected!("jsconv"),
    "lse" => detected!("lse"),
    "rcpc" => detected!("rcpc"),
    "rdm" => detected!("rdm"),
    "sve" => detected!("sve"),
    "sve2" => detected!("sve2"),
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn is_present(_feature: &str) -> bool {
    false
}

/// The features that each level of x86-64 adds to the one before.
pub const X86_LEVELS: [&[&str]; 4] = [
    &["64bit", "cmov", "cx8", "fxsr", "mmx", "sse", "sse2", "x87"],
    &["crc32", "cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"],
    &["avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"],
    &["avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"],
];

/// The best CPU that this machine suits, among those that the compiler knows on any machine.
fn own_cpu() -> &'static str {
    if cfg!(target_arch = "aarch64") {
        return "armv8-a";
    }
    let levels = X86_LEVELS[1..].iter().take_while(|level| level.iter().all(|feature| is_present(feature)));
    ["x86-64", "x86-64-v2", "x86-64-v3", "x86-64-v4"][levels.count()]
}

fn advice() -> String {
    format!("compile it with Options::cpu({:?}), which may be one of a list of CPUs", own_cpu())
}

/// The LLVM features of `arch` (`x86_64` or `aarch64`) that the runtime can test for.
///
/// A compiler must enable no others: an artifact that names one is refused.
pub fn checkable_features(arch: &str) -> &'static [&'static str] {
    match arch {
        "x86_64" => X86_64,
        "aarch64" => AARCH64,
        _ => &[],
    }
}

/// Why this machine cannot run an artifact.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TargetError {
    #[error("it was compiled for {0}, but this machine is {arch}; {advice}", arch = std::env::consts::ARCH, advice = advice())]
    Architecture(String),
    #[error("it needs CPU features that this runtime does not know: {}", .0.join(", "))]
    UnknownFeatures(Vec<String>),
    #[error("it was compiled for {cpu}, and this CPU lacks {}; {}", missing.join(", "), advice())]
    MissingFeatures { cpu: String, missing: Vec<String> },
}

/// The position of the first target that this machine suits. An error is about the last one for its architecture, which
/// asks for least.
pub(crate) fn choose<'a>(targets: impl Iterator<Item = &'a Target>) -> Result<usize, TargetError> {
    let mut refusal = None;
    for (position, target) in targets.enumerate() {
        match check_host(target) {
            Ok(()) => return Ok(position),
            Err(TargetError::Architecture(_)) if refusal.is_some() => {}
            Err(error) => refusal = Some(error),
        }
    }
    Err(refusal.expect("an artifact has a target"))
}

fn check_host(target: &Target) -> Result<(), TargetError> {
    if target.arch != std::env::consts::ARCH {
        return Err(TargetError::Architecture(target.arch.clone()));
    }
    check_features(target, is_present)
}

fn check_features(target: &Target, is_present: impl Fn(&str) -> bool) -> Result<(), TargetError> {
    let known = checkable_features(&target.arch);
    let absent = target.features.iter().filter(|feature| !is_present(feature)).cloned();
    let (missing, unknown): (Vec<_>, Vec<_>) = absent.partition(|feature| known.contains(&feature.as_str()));
    if !unknown.is_empty() {
        return Err(TargetError::UnknownFeatures(unknown));
    }
    if !missing.is_empty() {
        return Err(TargetError::MissingFeatures { cpu: target.cpu.clone(), missing });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_missing_feature_is_named() {
        let features = ["avx2", "avx512f", "avx512vl"].map(String::from).to_vec();
        let target = Target { arch: "x86_64".into(), cpu: "znver4".into(), features, gpu: None };
        let error = check_features(&target, |feature| feature == "avx2").unwrap_err();
        assert!(error.to_string().contains("compiled for znver4, and this CPU lacks avx512f, avx512vl;"));
        assert_eq!(check_features(&target, |_| true), Ok(()));
    }
}
