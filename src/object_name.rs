//! Objects' names as the command line shows and takes them.
//!
//! A file's object is its fid in brackets. A named object that could pass for one gets a backslash
//! in front, so that a name from a listing never leads to another object.

use penstock_liop::{Fid, ObjectName};

pub fn parse(text: &[u8]) -> ObjectName {
    match text.strip_prefix(b"\\").filter(|rest| resembles_fid(rest)) {
        Some(name) => ObjectName::named(name),
        None => parse_fid(text).map_or_else(|| ObjectName::named(text), ObjectName::File),
    }
}

pub fn spell(name: &ObjectName) -> Vec<u8> {
    match name {
        ObjectName::Named(bytes) if resembles_fid(bytes) => [b"\\", &bytes[..]].concat(),
        ObjectName::Named(bytes) => bytes.to_vec(),
        ObjectName::File(_) => name.to_string().into(),
    }
}

fn resembles_fid(text: &[u8]) -> bool {
    let backslashes = text.iter().take_while(|&&byte| byte == b'\\').count();
    text[backslashes..].starts_with(b"[0x")
}

fn parse_fid(text: &[u8]) -> Option<Fid> {
    let fields = str::from_utf8(text).ok()?.strip_prefix("[0x")?.strip_suffix(']')?.split(":0x");
    let numbers: Option<Vec<_>> = fields.map(|field| u64::from_str_radix(field, 16).ok()).collect();
    let [file, object, generation] = numbers?[..] else { return None };
    Some(Fid { file, object: object.try_into().ok()?, generation: generation.try_into().ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_name_leads_back_to_its_own_object() {
        let file = ObjectName::File(Fid { file: 5, object: 0, generation: 1 });
        assert_eq!(spell(&file), b"[0x5:0x0:0x1]");
        let named = ["[0x5:0x0:0x1]", r"\[0x5:0x0:0x1]", r"\a", "[0x"].map(ObjectName::named);
        for name in named.into_iter().chain([file]) {
            assert_eq!(parse(&spell(&name)), name);
        }
    }
}
