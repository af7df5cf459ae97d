//! How far sizes and times can tell that a file is a copy of another.

use std::thread;
use std::time::Duration;

use crate::failure::{Cause, Result};
use crate::place::Place;
use crate::request::Comparison;
use crate::status::{Status, Time};

/// Covers clocks that count whole seconds, and two servers that disagree a little.
const CLOCK_MARGIN_NS: i128 = 2 * Time::SECOND;
/// Twice the longest tick of the clock that Linux stamps files with.
const TICK_NS: i128 = 20_000_000;
/// What file systems round times down to.
const GRAINS_NS: [i128; 5] = [100, 1_000, 1_000_000, 10_000_000, Time::SECOND];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Likeness {
    Different,
    /// Only the contents can tell.
    Doubtful,
    /// The times agree, but are so coarse that they could by chance. The parts compare such
    /// files. The finish relies on that, or one node would read all that was on Lustre again.
    Likely,
    Same,
}

impl Likeness {
    /// Of two regular files.
    pub fn of(source: &Status, copy: &Status, comparison: Comparison) -> Self {
        let (time, kept) = (source.modified, copy.modified);
        let is_rounded = GRAINS_NS.iter().any(|&grain| kept.0 == time.0 - time.0.rem_euclid(grain));
        if copy.kind != source.kind || copy.size != source.size || (kept != time && !is_rounded) {
            Self::Different
        } else if comparison == Comparison::Contents || !postdates(copy, source) {
            Self::Doubtful
        } else if kept != time || time.is_whole_seconds() {
            Self::Likely
        } else {
            Self::Same
        }
    }
}

/// Whether the source has surely not changed since the copy last did. No program can set these times.
pub fn postdates(copy: &Status, source: &Status) -> bool {
    copy.changed.0 > source.changed.0 + CLOCK_MARGIN_NS
}

/// What is at `target`, if a part might keep it. A file with more names than its source is not
/// kept: mending its attributes would change those other names too.
pub fn candidate(source: &Status, target: &Place) -> Result<Option<Status>> {
    match target.occupant()? {
        Some(found) if found.kind.is_dir() => {
            Err(target.cannot("copy to", Cause::DirectoryInTheWay))
        }
        found => Ok(found.filter(|found| found.links <= source.links)),
    }
}

/// Waits until a further change to the file would give it other times.
pub fn outwait_tick(source: &Status) {
    let tick = TICK_NS + if source.changed.is_whole_seconds() { Time::SECOND } else { 0 };
    let age = Time::now().0 - source.changed.0;
    if age.abs() < tick {
        thread::sleep(Duration::from_nanos((tick - age) as u64));
    }
}

#[cfg(test)]
mod tests {
    use super::Likeness::{Different, Doubtful, Likely, Same};
    use super::*;

    const FINE: i128 = 5_123_456_789;

    fn file(modified: i128, changed_s: i128) -> Status {
        let status = Status::of(tempfile::tempfile().unwrap()).unwrap();
        Status { modified: Time(modified), changed: Time(changed_s * Time::SECOND), ..status }
    }

    #[test]
    fn only_a_fine_time_on_a_later_copy_is_proof() {
        let judge = |source, copy| Likeness::of(&source, &copy, Comparison::Status);
        assert_eq!(judge(file(FINE, 10), file(FINE, 20)), Same);
        assert_eq!(judge(file(FINE, 10), file(FINE + 1, 20)), Different);
        assert_eq!(judge(file(FINE, 10), Status { size: 1, ..file(FINE, 20) }), Different);
        assert_eq!(judge(file(FINE, 30), file(FINE, 20)), Doubtful);
        assert_eq!(judge(file(FINE, 19), file(FINE, 20)), Doubtful);
        assert_eq!(judge(file(0, 10), file(0, 20)), Likely);
        assert_eq!(judge(file(FINE, 10), file(5 * Time::SECOND, 20)), Likely);
        assert_eq!(judge(file(-FINE, 10), file(-6 * Time::SECOND, 20)), Likely);
        assert_eq!(Likeness::of(&file(FINE, 10), &file(FINE, 20), Comparison::Contents), Doubtful);
    }
}
