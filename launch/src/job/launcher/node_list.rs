//! Lists of nodes as Slurm writes them, such as `n[01-04,7],gpu1`.

use crate::Error;

pub(super) const MAX_NODES: usize = 2048;
const MAX_NAME_BYTES: usize = 64;

/// The names in their order, each once in any case.
pub fn expand(list: &str) -> Result<Vec<String>, Error> {
    let refusal = || {
        Error::Options(format!(
            "{list:?} is not a list of 1 to {MAX_NODES} nodes, such as n[1-4],n7"
        ))
    };
    let mut is_inside = false;
    let items = list.split(|letter: char| {
        is_inside = letter == '[' || is_inside && letter != ']';
        !is_inside && (letter == ',' || letter.is_whitespace())
    });
    let mut names = Vec::<String>::new();
    for item in items.filter(|item| !item.is_empty()) {
        for name in expand_item(item).ok_or_else(refusal)? {
            if !is_name(&name) || names.len() == MAX_NODES {
                return Err(refusal());
            }
            if !names.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
                names.push(name);
            }
        }
    }
    if names.is_empty() { Err(refusal()) } else { Ok(names) }
}

/// Whether it is fit for a path, a command line and the configuration.
pub(super) fn is_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.starts_with(|letter: char| letter.is_ascii_alphanumeric())
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter))
}

fn expand_item(mut item: &str) -> Option<Vec<String>> {
    let mut names = vec![String::new()];
    while let Some((text, rest)) = item.split_once('[') {
        let (ranges, mut longer) = (rest.split_once(']')?, Vec::new());
        for name in &names {
            for range in ranges.0.split(',').map(str::trim) {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                let (numbers, width) =
                    (first.parse::<u64>().ok()?..=last.parse().ok()?, first.len());
                if numbers.is_empty() {
                    return None;
                }
                longer.extend(
                    numbers.take(MAX_NODES + 1).map(|it| format!("{name}{text}{it:0width$}")),
                );
                if longer.len() > MAX_NODES {
                    return None;
                }
            }
        }
        (names, item) = (longer, ranges.1);
    }
    Some(names.into_iter().map(|name| name + item).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_keep_their_width_and_multiply() {
        assert_eq!(
            expand("n[08-10, 7],\u{a0}gpu1 N7\r").unwrap(),
            ["n08", "n09", "n10", "n7", "gpu1"]
        );
        assert_eq!(expand("r[1-2]n[1-2]").unwrap(), ["r1n1", "r1n2", "r2n1", "r2n2"]);
    }

    #[test]
    fn what_is_no_list_is_refused() {
        for list in ["", "n[1-", "n[3-1]", "n[1,5-3]", "n[a]", "n[1-99999999999]", "../n", "-x"] {
            assert!(expand(list).is_err(), "{list}");
        }
    }
}
