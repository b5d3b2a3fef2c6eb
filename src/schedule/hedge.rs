//! When a late read may be hedged, which is to start another way of reading the same block.

use std::time::Duration;

const OVERDUE_FLOOR: Duration = Duration::from_millis(5);

/// How long to wait for a read that should take `expected` before starting another choice.
pub(crate) fn overdue_after(expected: Duration) -> Duration {
    (expected * 2).max(OVERDUE_FLOOR)
}

/// Caps hedged reads at a share of all reads, so that an overloaded pool is not loaded further.
#[derive(Debug)]
pub(crate) struct HedgeBudget {
    /// Each read earns one, and each hedge costs `READS_PER_HEDGE`.
    credits: u32,
}

impl HedgeBudget {
    const READS_PER_HEDGE: u32 = 20;
    const BURST: u32 = 16;
    const CREDITS_MAX: u32 = Self::BURST * Self::READS_PER_HEDGE;

    pub(crate) fn earn(&mut self) {
        self.credits = (self.credits + 1).min(Self::CREDITS_MAX);
    }

    /// Pays for one hedge if the budget allows it, and says whether it did.
    pub(crate) fn spend(&mut self) -> bool {
        if self.credits < Self::READS_PER_HEDGE {
            return false;
        }
        self.credits -= Self::READS_PER_HEDGE;
        true
    }
}

impl Default for HedgeBudget {
    fn default() -> Self {
        Self { credits: Self::CREDITS_MAX }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hedges_are_capped() {
        let mut budget = HedgeBudget::default();
        let mut hedged = 0;
        for _ in 0..2000 {
            budget.earn();
            if budget.spend() {
                hedged += 1;
            }
        }
        assert!((100..=116).contains(&hedged), "{hedged}");
    }
}
