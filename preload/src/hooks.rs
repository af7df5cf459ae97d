//! The functions of libc that are replaced. Each either answers, or passes its call on unchanged.
//!
//! A cancelled thread unwinds through these frames, so nothing in them may need dropping.

use std::ffi::{c_int, c_uint, c_void};
use std::mem::transmute;

use libc::{FILE, SYS_mmap, iovec, off_t, size_t, ssize_t};

use crate::call::{Call, Direction, Direction::Read, Direction::Write, Place};
use crate::next::Next;
use crate::{descriptor, heat, process};

const _: () = assert!(size_of::<usize>() == 8, "the names with and without 64 must be alike");

unsafe extern "C" {
    fn pthread_testcancel();
    fn pthread_setcancelstate(state: c_int, before: *mut c_int) -> c_int;
}

const PTHREAD_CANCEL_DISABLE: c_int = 1;

/// Each body gives the function's result, or `None` to have the next function called.
macro_rules! hooks {
    ($(fn [$($name:ident),+] $arguments:tt -> $result:ty $body:block)*) => {
        #[allow(non_upper_case_globals, reason = "they have their functions' names")]
        mod next {
            use super::Next;
            $($(pub static $name: Next = Next::named(concat!(stringify!($name), "\0"));)+)*
        }

        /// A signal handler must not be the first to search.
        pub fn find_next() {
            $($(next::$name.find();)+)*
        }

        $($(hooks!(@one $name $arguments -> $result $body);)+)*
    };
    (@one $name:ident ($($argument:ident: $type:ty),*) -> $result:ty $body:block) => {
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            type Function = unsafe extern "C" fn($($type),*) -> $result;
            let answer: Option<$result> = $body;
            match answer {
                Some(answer) => answer,
                // SAFETY: it has this function's name, and so its type and its demands.
                None => unsafe {
                    transmute::<*mut c_void, Function>(next::$name.find())($($argument),*)
                },
            }
        }
    };
}

hooks! {
    fn [read](fd: c_int, to: *mut c_void, bytes: size_t) -> ssize_t {
        plain(Read, fd, to, bytes, Place::Current)
    }
    fn [__read_chk](fd: c_int, to: *mut c_void, bytes: size_t, room: size_t) -> ssize_t {
        if bytes <= room { plain(Read, fd, to, bytes, Place::Current) } else { None }
    }
    fn [pread, pread64](fd: c_int, to: *mut c_void, bytes: size_t, at: off_t) -> ssize_t {
        plain(Read, fd, to, bytes, Place::At(at))
    }
    fn [__pread_chk, __pread64_chk](
        fd: c_int, to: *mut c_void, bytes: size_t, at: off_t, room: size_t
    ) -> ssize_t {
        if bytes <= room { plain(Read, fd, to, bytes, Place::At(at)) } else { None }
    }
    fn [readv](fd: c_int, parts: *const iovec, count: c_int) -> ssize_t {
        vectored(Read, fd, parts, count, Place::Current)
    }
    fn [preadv, preadv64](fd: c_int, parts: *const iovec, count: c_int, at: off_t) -> ssize_t {
        vectored(Read, fd, parts, count, Place::At(at))
    }
    fn [preadv2, preadv64v2](
        fd: c_int, parts: *const iovec, count: c_int, at: off_t, flags: c_int
    ) -> ssize_t {
        if flags == 0 { vectored(Read, fd, parts, count, Place::at_or_current(at)) } else { None }
    }

    fn [write](fd: c_int, from: *const c_void, bytes: size_t) -> ssize_t {
        plain(Write, fd, from.cast_mut(), bytes, Place::Current)
    }
    fn [pwrite, pwrite64](fd: c_int, from: *const c_void, bytes: size_t, at: off_t) -> ssize_t {
        plain(Write, fd, from.cast_mut(), bytes, Place::At(at))
    }
    fn [writev](fd: c_int, parts: *const iovec, count: c_int) -> ssize_t {
        vectored(Write, fd, parts, count, Place::Current)
    }
    fn [pwritev, pwritev64](fd: c_int, parts: *const iovec, count: c_int, at: off_t) -> ssize_t {
        vectored(Write, fd, parts, count, Place::At(at))
    }
    fn [pwritev2, pwritev64v2](
        fd: c_int, parts: *const iovec, count: c_int, at: off_t, flags: c_int
    ) -> ssize_t {
        if flags == 0 { vectored(Write, fd, parts, count, Place::at_or_current(at)) } else { None }
    }

    // These only free memory early. The mount ends the lanes of a descriptor however it is closed.
    fn [close](fd: c_int) -> c_int {
        forget(fd)
    }
    fn [fclose](stream: *mut FILE) -> c_int {
        // SAFETY: `fclose` demands an open stream too.
        forget(keeping_errno(|| unsafe { libc::fileno(stream) }))
    }
    fn [dup2](from: c_int, to: c_int) -> c_int {
        if from == to { None } else { forget(to) }
    }
    fn [dup3](from: c_int, to: c_int, flags: c_int) -> c_int {
        if from == to { None } else { forget(to) }
    }

    // The kernel serves these from its own pages, and up to the size that it knows.
    fn [mmap, mmap64](
        at: *mut c_void, bytes: size_t, access: c_int, flags: c_int, fd: c_int, offset: off_t
    ) -> *mut c_void {
        if flags & libc::MAP_ANONYMOUS == 0 {
            keeping_errno(|| descriptor::prepare_for_mapping(fd));
        }
        // An allocator that is starting up cannot serve the search for the next function.
        (!next::mmap64.is_found()).then(|| {
            let [access, flags, fd] = [access, flags, fd].map(i64::from);
            // SAFETY: it is the call that was asked for.
            let start = unsafe { libc::syscall(SYS_mmap, at, bytes, access, flags, fd, offset) };
            start as *mut c_void
        })
    }
    fn [sendfile, sendfile64](to: c_int, from: c_int, at: *mut off_t, bytes: size_t) -> ssize_t {
        refresh_size(from)
    }
    fn [splice, copy_file_range](
        from: c_int, from_at: *mut off_t, to: c_int, to_at: *mut off_t, bytes: size_t, flags: c_uint
    ) -> ssize_t {
        refresh_size(from)
    }
}

fn plain(way: Direction, fd: c_int, at: *mut c_void, bytes: size_t, place: Place) -> Option<isize> {
    let part = iovec { iov_base: at, iov_len: bytes };
    if heat::is_warm(fd, bytes) { attempt(way, fd, &part, 1, place) } else { None }
}

fn vectored(
    way: Direction,
    fd: c_int,
    parts: *const iovec,
    count: c_int,
    place: Place,
) -> Option<isize> {
    if heat::is_warm(fd, 0) { attempt(way, fd, parts, count, place) } else { None }
}

/// Acts on a cancellation first, as libc would. No later step does.
fn attempt(
    way: Direction,
    fd: c_int,
    parts: *const iovec,
    count: c_int,
    place: Place,
) -> Option<isize> {
    // SAFETY: no frame between here and the program has anything to drop.
    unsafe { pthread_testcancel() };
    serve(way, fd, parts, count, place)
}

/// Apart from its callers, so that they have no code for unwinding.
#[inline(never)]
fn serve(
    way: Direction,
    fd: c_int,
    parts: *const iovec,
    count: c_int,
    place: Place,
) -> Option<isize> {
    let mut state = 0;
    // SAFETY: the program lends the parts for the length of its call.
    let outcome = keeping_errno(|| unsafe {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut state);
        let outcome = Call::serve(way, fd, parts, count, place);
        pthread_setcancelstate(state, &mut state);
        outcome
    })?;
    Some(match outcome {
        Ok(bytes) => bytes as isize,
        Err(errno) => {
            nix::errno::Errno::set_raw(errno.raw_os_error());
            -1
        }
    })
}

#[inline(never)]
fn forget(fd: c_int) -> Option<c_int> {
    keeping_errno(|| process::forget(fd));
    None
}

#[inline(never)]
fn refresh_size(fd: c_int) -> Option<ssize_t> {
    keeping_errno(|| descriptor::refresh_size(fd));
    None
}

fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    let before = nix::errno::Errno::last_raw();
    let output = work();
    nix::errno::Errno::set_raw(before);
    output
}
