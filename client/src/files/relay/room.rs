//! The bounds on what all the sessions of a relay hold between them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use penstock_p9p::{District, Errno, FilesystemId, MAX_OPENS, Party, Portion, Quota};

const MAX_FIDS: usize = 1 << 20;
const XATTR_BUFFER_BYTES: usize = 64 << 20;

pub struct Room {
    pub fids: Quota,
    pub xattr_bytes: Quota,
    /// To each district the relay is one session, whose open files its own must share. The cluster
    /// map bounds them.
    opens: RefCell<BTreeMap<(FilesystemId, District), Quota>>,
}

impl Default for Room {
    fn default() -> Self {
        Self {
            fids: Quota::new(MAX_FIDS),
            xattr_bytes: Quota::new(XATTR_BUFFER_BYTES),
            opens: RefCell::default(),
        }
    }
}

impl Room {
    pub fn for_opening(
        &self,
        party: Party,
        at: (FilesystemId, District),
    ) -> Result<Portion, Errno> {
        let mut opens = self.opens.borrow_mut();
        opens.entry(at).or_insert_with(|| Quota::new(MAX_OPENS)).take(party, 1).ok_or(Errno::EMFILE)
    }
}
