//! A layout as the value of an extended attribute: `key=value` words, such as
//! `pool=fast stripe_unit=65536 stripe_count=4 object_size=4194304 origin=ancestor:2`.

use std::collections::BTreeMap;

use penstock_client::{NamedLayout, Origin, Striping, StripingChoice};
use penstock_cluster::parse_size;

/// It is never listed, so programs that copy extended attributes do not meet it.
pub const LAYOUT_XATTR: &str = "system.penstock.layout";
const SIZES: [&str; 2] = ["stripe_unit", "object_size"];

pub fn encode(NamedLayout { pool, striping, origin }: &NamedLayout) -> Vec<u8> {
    let Striping { stripe_unit, stripe_count, object_size } = striping;
    let origin = match origin {
        Origin::File => "file".into(),
        Origin::Directory => "directory".into(),
        Origin::Ancestor { levels } => format!("ancestor:{levels}"),
        Origin::Default => "default".into(),
    };
    let text = format!(
        "pool={pool} stripe_unit={stripe_unit} stripe_count={stripe_count} \
         object_size={object_size} origin={origin}"
    );
    text.into_bytes()
}

/// Only the pool is needed. `None` if a word is unknown or repeated, or the striping is not valid.
pub fn decode(value: &[u8]) -> Option<NamedLayout> {
    let pairs = pairs(str::from_utf8(value).ok()?)?;
    let mut words = BTreeMap::from_iter(pairs.iter().map(|(key, value)| (&**key, &**value)));
    if words.len() < pairs.len() {
        return None;
    }
    let choice = StripingChoice {
        stripe_unit: words.remove("stripe_unit").map(parse_size).transpose().ok()?,
        stripe_count: words.remove("stripe_count").map(str::parse).transpose().ok()?,
        object_size: words.remove("object_size").map(parse_size).transpose().ok()?,
    };
    let origin = match words.remove("origin").map(str::to_ascii_lowercase).as_deref() {
        Some("file") => Origin::File,
        Some("directory") | None => Origin::Directory,
        Some("default") => Origin::Default,
        Some(other) => Origin::Ancestor { levels: other.strip_prefix("ancestor:")?.parse().ok()? },
    };
    let (pool, striping) = (words.remove("pool")?.into(), choice.complete().ok()?);
    words.is_empty().then_some(NamedLayout { pool, striping, origin })
}

/// The keys in lower case, and their values. A size may have a space before its unit.
fn pairs(text: &str) -> Option<Vec<(String, String)>> {
    let text = Vec::from_iter(text.split('=').map(str::trim)).join("=");
    let mut pairs = Vec::<(String, String)>::new();
    for word in text.split_whitespace() {
        match word.split_once('=') {
            Some((key, value)) => pairs.push((key.to_ascii_lowercase(), value.into())),
            None => {
                let (_, size) = pairs.last_mut().filter(|(key, _)| SIZES.contains(&&**key))?;
                size.extend([" ", word]);
            }
        }
    }
    Some(pairs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_spacing_do_not_matter() {
        let typed = decode("Pool = Fast\tSTRIPE_UNIT=1\u{a0}MB object_size=4 MiB\r\n".as_bytes());
        let clean = "pool=Fast stripe_unit=1048576 stripe_count=1 object_size=4194304";
        assert_eq!(encode(&typed.unwrap()), format!("{clean} origin=directory").as_bytes());
    }

    #[test]
    fn a_stray_word_joins_no_value() {
        for text in ["pool=a b", "pool=a POOL=b", "pool=a stripe_unit=40 96"] {
            assert!(decode(text.as_bytes()).is_none(), "{text}");
        }
    }
}
