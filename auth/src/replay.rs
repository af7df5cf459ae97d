//! Telling a call that comes late from one that comes again.

use std::collections::BTreeSet;

use crate::Forgery;

/// Far more than a connection has in flight. Abandoned calls leave gaps that are never filled.
const MAX_GAPS: usize = 4096;

/// The numbers that have come on one connection: all below `next`, but for the `gaps`.
#[derive(Default)]
pub struct ReplayWindow {
    next: u64,
    gaps: BTreeSet<u64>,
}

impl ReplayWindow {
    /// Succeeds at most once for each number.
    pub fn admit(&mut self, number: u64) -> Result<(), Forgery> {
        if number < self.next {
            return self.gaps.remove(&number).then_some(()).ok_or(Forgery);
        }
        let after = number.checked_add(1).ok_or(Forgery)?;
        self.gaps.extend(self.next.max(number.saturating_sub(MAX_GAPS as u64))..number);
        while self.gaps.len() > MAX_GAPS {
            self.gaps.pop_first();
        }
        self.next = after;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_is_admitted_once_in_any_order() {
        let mut window = ReplayWindow::default();
        // One slow call is overtaken by far more than there may be gaps.
        for number in [2, 0].into_iter().chain(3..100_000).chain([1]) {
            assert_eq!(window.admit(number), Ok(()));
            assert_eq!(window.admit(number), Err(Forgery));
        }
    }

    #[test]
    fn a_leap_costs_bounded_memory() {
        let mut window = ReplayWindow::default();
        assert_eq!(window.admit(1 << 60), Ok(()));
        assert_eq!(window.gaps.len(), MAX_GAPS);
        assert_eq!([0, u64::MAX].map(|number| window.admit(number)), [Err(Forgery); 2]);
    }
}
