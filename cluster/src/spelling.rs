//! What somebody who has mistyped a key may have meant.

/// Below this Jaro-Winkler similarity, a suggestion misleads.
const LEAST_LIKENESS: f64 = 0.75;

/// The one of `known` that is most like `typed`, in any letter case, if any is much like it.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let rated = known.into_iter().map(|it| (strsim::jaro_winkler(&typed, &it.to_lowercase()), it));
    let best = rated.max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|&(likeness, _)| likeness > LEAST_LIKENESS).map(|(_, it)| it)
}
