//! How a failure reaches C: `errno`, and a message for the thread.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::fmt::Display;

use penstock_client::Error;

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

pub struct Failure {
    pub errno: c_int,
    message: String,
}

impl Failure {
    pub fn new(errno: c_int, message: impl Display) -> Self {
        Self { errno, message: message.to_string() }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(libc::EINVAL, message)
    }

    /// For `map_err`. `action` follows "cannot".
    pub fn doing(action: impl Display) -> impl FnOnce(Error) -> Self {
        move |error| Self::new(error.errno().0 as c_int, format_args!("cannot {action}: {error}"))
    }

    pub fn publish(self) {
        let message = CString::new(self.message.replace('\0', " ")).unwrap_or_default();
        // A thread that is ending has nowhere to keep it.
        let _ = MESSAGE.try_with(|kept| kept.replace(message));
        nix::errno::Errno::set_raw(self.errno);
    }
}

/// What `work` gives, or else `failed`.
pub fn or<T>(failed: T, work: impl FnOnce() -> Result<T, Failure>) -> T {
    work().map_err(Failure::publish).unwrap_or(failed)
}

/// Zero, or else -1.
pub fn status(work: impl FnOnce() -> Result<(), Failure>) -> c_int {
    or(-1, || work().map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_error() -> *const c_char {
    MESSAGE.try_with(|message| message.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}
