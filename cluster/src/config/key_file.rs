//! The text of a key file.

use std::path::Path;

use penstock_auth::Identity;

use super::section::{Field, Result, Source};

pub(crate) fn parse(file: &Path, text: &str) -> Result<Identity> {
    let source = &Source { file, folder: file, text };
    let value = source.parse()?;
    let known = ["name", "cluster", "secret", "warrant"];
    let top = Field { source, key: String::new(), value: &value }.section(&known)?;
    Ok(Identity {
        name: top.required("name")?.name()?,
        cluster: top.required("cluster")?.parsed()?,
        secret: top.required("secret")?.parsed()?,
        warrant: top.optional("warrant", Field::parsed)?,
    })
}

pub(crate) fn print(Identity { name, secret, cluster, warrant }: &Identity) -> String {
    let secret = secret.to_hex();
    let warrant = warrant.iter().map(|warrant| format!("warrant = \"{warrant}\"\n"));
    format!(
        "# A Penstock key. Whoever can read this file can act as {name}.\n\
         name = \"{name}\"\ncluster = \"{cluster}\"\nsecret = \"{}\"\n{}",
        secret.as_str(),
        String::from_iter(warrant)
    )
}
