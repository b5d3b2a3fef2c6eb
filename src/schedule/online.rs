//! Choosing how to serve one read, given what the disks are doing.

use std::time::Duration;

/// A disk is slow when it takes this many times as long as the median of its peers.
const SLOW_FACTOR: f64 = 4.0;
/// Differences below this are the page cache or the CPU, not the disk.
const SLOW_FLOOR: Duration = Duration::from_millis(3);

/// What the scheduler needs to know of one disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Load {
    idle: bool,
    wait: Duration,
}

impl Load {
    /// A disk with nothing queued, which would answer in `service`.
    pub fn idle(service: Duration) -> Self {
        Self { idle: true, wait: service }
    }

    /// A disk that is busy or slow, and would answer in `wait`, queue included.
    pub fn busy(wait: Duration) -> Self {
        Self { idle: false, wait }
    }

    /// How long a new read is expected to take.
    pub fn wait(self) -> Duration {
        self.wait
    }
}

/// Picks one of the ways to read a block, and returns its position.
///
/// Each choice lists the disks that it needs: the block's own disk comes first, then its repair
/// groups. `load` describes a disk, or gives `None` if it cannot be read. The first wholly idle
/// choice wins, which is the paper's rule. If none is idle, the least *sum* of waits wins: that
/// charges a repair group for all the disk time that it takes from other readers.
///
/// ```
/// use batchfs::schedule::{Load, choose};
/// use std::time::Duration;
///
/// let choices = [vec![0], vec![1, 2, 9], vec![3, 6, 12]];
/// let ms = Duration::from_millis;
/// let load = |disk| Some(if disk < 2 { Load::busy(ms(8)) } else { Load::idle(ms(4)) });
/// assert_eq!(choose(choices.iter().map(Vec::as_slice), load), Some(2));
/// ```
pub fn choose<'a>(
    choices: impl IntoIterator<Item = &'a [usize]>,
    mut load: impl FnMut(usize) -> Option<Load>,
) -> Option<usize> {
    let mut best = None;
    let mut best_wait = Duration::MAX;
    for (position, disks) in choices.into_iter().enumerate() {
        let Some(total) = total_load(disks, &mut load) else { continue };
        if total.idle {
            return Some(position);
        }
        if best.is_none() || total.wait < best_wait {
            best = Some(position);
            best_wait = total.wait;
        }
    }
    best
}

/// The load of `disks` taken together, or `None` if one of them cannot be read.
fn total_load(disks: &[usize], load: &mut impl FnMut(usize) -> Option<Load>) -> Option<Load> {
    let mut total = Load::idle(Duration::ZERO);
    for &disk in disks {
        let one = load(disk)?;
        total.idle &= one.idle;
        total.wait = total.wait.saturating_add(one.wait);
    }
    Some(total)
}

/// The usual time for a small read: the median over the disks that have been measured.
pub(crate) fn typical_service(mut seconds: Vec<f64>) -> f64 {
    seconds.retain(|&time| time > 0.0);
    seconds.sort_by(f64::total_cmp);
    seconds.get(seconds.len().saturating_sub(1) / 2).copied().unwrap_or(0.001)
}

pub(crate) fn is_slow(service_s: f64, typical_s: f64) -> bool {
    service_s > (typical_s * SLOW_FACTOR).max(SLOW_FLOOR.as_secs_f64())
}

/// A disk's load from its measurements. A slow disk never counts as idle, or the first rule would
/// send it a read whenever it finished one. A disk that is not slow is given its peers' speed, so
/// that noise in the measurements does not steer reads.
pub(crate) fn estimate(queued: usize, backlog: f64, service_s: f64, typical_s: f64) -> Load {
    let slow = is_slow(service_s, typical_s);
    let each = if slow { service_s } else { typical_s };
    let wait = Duration::from_secs_f64((backlog.max(queued as f64) + 1.0) * each);
    Load { idle: queued == 0 && !slow, wait }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick(load: impl FnMut(usize) -> Option<Load>) -> Option<usize> {
        choose([&[0][..], &[1, 2, 3], &[4, 5, 6]], load)
    }

    fn queued(reads: usize) -> Option<Load> {
        Some(estimate(reads, reads as f64, 0.004, 0.004))
    }

    #[test]
    fn an_idle_choice_wins_in_order() {
        assert_eq!(pick(|_| queued(0)), Some(0));
        assert_eq!(pick(|disk| queued(usize::from(disk == 0))), Some(1));
        assert_eq!(pick(|disk| queued(usize::from(disk == 0 || disk == 3))), Some(2));
    }

    #[test]
    fn among_busy_choices_waits_are_summed() {
        // The groups would finish sooner, but cost three reads each.
        assert_eq!(pick(|disk| queued(if disk == 0 { 4 } else { 1 })), Some(0));
        assert_eq!(pick(|disk| queued([9, 2, 2, 2, 1, 1, 1][disk])), Some(2));
    }

    #[test]
    fn unreadable_disks_rule_a_choice_out() {
        assert_eq!(pick(|disk| queued(1).filter(|_| disk != 0 && disk != 2)), Some(2));
        assert_eq!(pick(|disk| queued(0).filter(|_| disk % 2 == 1)), None);
    }

    #[test]
    fn an_idle_slow_disk_loses_to_busy_sound_ones() {
        assert_eq!(pick(|disk| if disk == 0 { Some(estimate(0, 0.0, 0.1, 0.004)) } else { queued(2) }), Some(1));
        assert!(!is_slow(0.000_9, 0.000_01), "page-cache hits on its peers do not make a disk slow");
    }
}
