//! Field types that 9P and LIOP share, beyond the little-endian ones that `borsh` gives.

use std::fmt;
use std::io::{self, Read, Write};
use std::ops::Deref;

use borsh::{BorshDeserialize, BorshSerialize};

/// A list behind a two-byte count, where a `Vec` has a four-byte one.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Short<T>(pub Vec<T>);

/// 9P's string: `len[2]`, then bytes that need not be UTF-8.
pub type Text = Short<u8>;

impl<T: BorshSerialize> BorshSerialize for Short<T> {
    fn serialize<W: Write>(&self, writer: &mut W) -> io::Result<()> {
        let count = u16::try_from(self.0.len())
            .map_err(|_| io::Error::other("a field has over 65,535 items"))?;
        count.serialize(writer)?;
        self.0.iter().try_for_each(|item| item.serialize(writer))
    }
}

impl<T: BorshDeserialize> BorshDeserialize for Short<T> {
    fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Self> {
        let count = u16::deserialize_reader(reader)?;
        (0..count).map(|_| T::deserialize_reader(reader)).collect::<io::Result<_>>().map(Self)
    }
}

impl<T> Deref for Short<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: fmt::Debug> fmt::Debug for Short<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<T> From<Vec<T>> for Short<T> {
    fn from(items: Vec<T>) -> Self {
        Self(items)
    }
}

impl From<&[u8]> for Text {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl From<&str> for Text {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

/// A Linux error number, as both protocols carry it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Errno(pub u32);

macro_rules! errnos {
    ($($name:ident)*) => {
        impl Errno {
            $(pub const $name: Self = Self(libc::$name as u32);)*
        }
    };
}

errnos! {
    EPERM ENOENT EINTR EIO ENXIO E2BIG EBADF EAGAIN ENOMEM EACCES EBUSY EEXIST EXDEV ENODEV ENOTDIR
    EISDIR EINVAL EMFILE EFBIG ENOSPC EROFS EMLINK ERANGE ENAMETOOLONG ENOLCK ENOSYS ENOTEMPTY ELOOP
    ENODATA EPROTO EBADMSG EMSGSIZE EOPNOTSUPP ETIMEDOUT ESTALE ECANCELED EREMOTE EDEADLK EOVERFLOW
    EKEYEXPIRED
}

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0 as i32)
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        io::Error::from(*self).fmt(f)
    }
}

impl std::error::Error for Errno {}
