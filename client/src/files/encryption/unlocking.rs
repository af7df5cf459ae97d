//! Whether a client can reach the contents of its file system's files.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;

use penstock_auth::{DatasetKey, FileCipher};
use penstock_cluster::Filesystem;
use penstock_p9p::Handle;

use super::Keyring;
use crate::files::FileSystem;
use crate::{Client, Error};

/// The key, which a plain file system does without, or why it is lacking.
pub struct Encryption(RefCell<Result<Option<DatasetKey>, Error>>);

impl Encryption {
    pub fn of(filesystem: &Filesystem, keyring: &Keyring) -> Self {
        let open = |wrapped| keyring.open(&filesystem.name, &wrapped).map(|(_, key)| key);
        Self(filesystem.key.map(open).transpose().into())
    }

    pub fn cipher_for(&self, Handle { inode, generation }: Handle) -> Option<Box<FileCipher>> {
        let key = self.0.borrow();
        Some(Box::new(key.as_ref().ok()?.as_ref()?.cipher_for(inode.0, generation)))
    }
}

impl FileSystem {
    /// Fails if it is encrypted and this client lacks the key. Regular files then cannot be opened,
    /// created or resized. Names and attributes need no key.
    pub fn check_key(&self) -> Result<(), Error> {
        self.encryption().0.borrow().as_ref().map(drop).map_err(Error::clone)
    }

    /// Takes the key from this file. It fails unless the file system is encrypted, and under it.
    pub async fn use_key_file(&self, file: &Path) -> Result<(), Error> {
        // The key file may have been replaced since the map at hand.
        let map = self.objects().monitors().refresh().await?;
        let filesystem = map.filesystem(self.root().filesystem());
        let Filesystem { name, key, .. } = filesystem.ok_or(crate::Errno::ENODEV)?;
        let wrapped = key.as_ref().ok_or_else(|| Error::NotEncrypted(name.clone()))?;
        let (_, key) = Keyring::only(file.into()).open(name, wrapped)?;
        *self.encryption().0.borrow_mut() = Ok(Some(key));
        Ok(())
    }
}

impl Client {
    /// See [`FileSystem::check_key`].
    pub fn check_key(&self) -> Result<(), Error> {
        self.filesystem()?.wait(async |filesystem: Rc<FileSystem>| filesystem.check_key())
    }

    /// See [`FileSystem::use_key_file`]. A client finds a key of the [usual](Keyring::usual)
    /// keyring by itself.
    pub fn use_key_file(&self, file: impl AsRef<Path>) -> Result<(), Error> {
        let file = file.as_ref().to_owned();
        self.filesystem()?.wait(async move |it: Rc<FileSystem>| it.use_key_file(&file).await)
    }
}
