//! The file that opens an encrypted dataset: a line of 64 hexadecimal digits, and comments.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use penstock_auth::{Fingerprint, Secret};
use penstock_cluster::text;
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

use crate::Error;

pub fn read(file: &Path) -> Result<Secret, Error> {
    let refuse = |cause: String| Error::KeyFile { file: file.into(), cause };
    let text = text::read(file).map_err(|error| refuse(format!("cannot be read: {error}")))?;
    let secret = parse(&Zeroizing::new(text)).ok_or_else(|| {
        refuse("is not a dataset's, which has one line of 64 hexadecimal digits".into())
    })?;
    if fs::metadata(file).is_ok_and(|file| file.permissions().mode() & 0o007 != 0) {
        return Err(refuse("is open to every user; run `chmod o= FILE` on it".into()));
    }
    Ok(secret)
}

/// Makes one for its owner alone, whole and durable. It never replaces a file.
pub fn create(file: &Path) -> Result<Secret, Error> {
    let secret = Secret::random();
    let refuse =
        |error| Error::KeyFile { file: file.into(), cause: format!("cannot be made: {error}") };
    write(file, &secret).map(|()| secret).map_err(refuse)
}

fn write(file: &Path, secret: &Secret) -> io::Result<()> {
    let file = std::path::absolute(file)?;
    let folder = file.parent().unwrap_or(&file);
    let mut draft = NamedTempFile::new_in(folder)?;
    writeln!(
        draft,
        "# Penstock dataset key {}. Keep a copy: without it, the data cannot be read.\n{}",
        Fingerprint::of(secret),
        secret.to_hex().as_str()
    )?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(&file)?;
    File::open(folder)?.sync_all()
}

fn parse(text: &str) -> Option<Secret> {
    let lines = text.lines().filter_map(|line| line.split('#').next());
    let mut lines = lines.map(str::trim).filter(|line| !line.is_empty());
    lines.next().filter(|_| lines.next().is_none())?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::fs::Permissions;

    use super::*;

    #[test]
    fn a_key_is_private_never_replaced_and_read_however_it_was_saved() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("key");
        let made = create(&file).unwrap();
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert!(create(&file).is_err());

        let clean = fs::read_to_string(&file).unwrap();
        let edited = format!("\u{feff}\n{}", clean.to_uppercase().replace('\n', " \t\r\n"));
        let wide = edited.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [clean.clone().into_bytes(), edited.into_bytes(), wide] {
            fs::write(&file, bytes).unwrap();
            assert_eq!(read(&file).unwrap().to_hex(), made.to_hex());
        }

        let refusal = || read(&file).unwrap_err().to_string();
        for text in ["", "password", &clean[..clean.len() - 2], &clean.repeat(2)] {
            fs::write(&file, text).unwrap();
            assert!(refusal().contains("64 hexadecimal digits"), "{text:?}");
        }
        fs::write(&file, clean).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(0o604)).unwrap();
        assert!(refusal().contains("open to every user"));
    }
}
