//! The choice of a kernel, by what the processor supports.

use std::sync::LazyLock;

#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
use super::neon;
use super::scalar;
use super::weights::Weights;
#[cfg(target_arch = "x86_64")]
use super::x86;

/// Unsafe only in that the processor must have the features that the function enables.
type Kernel = unsafe fn(&Weights, &[&[u8]], &mut [u8]);

/// A kernel that this processor can run. Only this file makes one.
#[derive(Clone, Copy)]
pub(super) struct Level {
    #[cfg_attr(not(test), expect(dead_code, reason = "the tests say which levels they ran"))]
    name: &'static str,
    kernel: Kernel,
}

impl Level {
    /// The levels of this processor, slowest first.
    pub fn supported() -> Vec<Self> {
        let scalar = Self { name: "scalar", kernel: scalar::sum };
        [scalar].into_iter().chain(vector_levels()).collect()
    }

    pub fn best() -> Self {
        static BEST: LazyLock<Level> = LazyLock::new(|| *Level::supported().last().expect("scalar is always there"));
        *BEST
    }

    #[cfg(test)]
    pub fn name(self) -> &'static str {
        self.name
    }

    /// Overwrites `out` with the sum of `sources`, each times its weight.
    pub fn sum(self, weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
        weights.assert_fit(sources, out);
        // SAFETY: a level is made only after the features that its kernel enables were detected.
        unsafe { (self.kernel)(weights, sources, out) }
    }
}

#[cfg(target_arch = "x86_64")]
fn vector_levels() -> Vec<Level> {
    let has_avx2 = is_x86_feature_detected!("avx2");
    let has_avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let has_gfni = is_x86_feature_detected!("gfni");

    let mut levels = Vec::new();
    if is_x86_feature_detected!("ssse3") {
        levels.push(Level { name: "SSSE3", kernel: x86::ssse3 });
    }
    if has_avx2 {
        levels.push(Level { name: "AVX2", kernel: x86::avx2 });
    }
    if has_avx512 {
        levels.push(Level { name: "AVX-512", kernel: x86::avx512 });
    }
    if has_gfni && has_avx2 {
        levels.push(Level { name: "GFNI with AVX2", kernel: x86::gfni_avx2 });
    }
    if has_gfni && has_avx512 {
        levels.push(Level { name: "GFNI with AVX-512", kernel: x86::gfni_avx512 });
    }
    levels
}

#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
fn vector_levels() -> Vec<Level> {
    let mut levels = Vec::new();
    if std::arch::is_aarch64_feature_detected!("neon") {
        levels.push(Level { name: "NEON", kernel: neon::sum });
    }
    levels
}

#[cfg(not(any(target_arch = "x86_64", all(target_arch = "aarch64", target_endian = "little"))))]
fn vector_levels() -> Vec<Level> {
    Vec::new()
}
