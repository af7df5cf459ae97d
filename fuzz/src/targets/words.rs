//! The values of flags: sizes, lengths of time, codes, groups and weights.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use penstock_cluster::{Coding, FailureDomain, GroupId, Size, Weight, parse_duration, parse_size};

use crate::Outcome;

pub fn seeds() -> Vec<Vec<u8>> {
    ["4096", "4 KiB", "15E", "3.5s", "1h30m", "1:30:00", "1.5G", "4+2", "1.17/2", "0.125", "rack"]
        .map(Vec::from)
        .into()
}

pub fn run(input: &[u8]) -> Outcome {
    let text = str::from_utf8(input)?;
    let size = parse_size(text).inspect(|&bytes| {
        assert_eq!(parse_size(&bytes.to_string()), Ok(bytes));
        assert_eq!(parse_size(&format!(" {} ", text.to_ascii_uppercase())), Ok(bytes));
        drop(Size(bytes).to_string());
    });
    let duration = parse_duration(text).inspect(|&duration| {
        assert_eq!(parse_duration(&format!("{}ms", duration.as_millis())), Ok(duration));
    });
    let readings = [
        size.map(drop).map_err(Into::into),
        duration.map(drop).map_err(Into::into),
        prints_as_itself::<Coding>(text),
        prints_as_itself::<GroupId>(text),
        prints_as_itself::<Weight>(text),
        prints_as_itself::<FailureDomain>(text),
    ];
    readings.into_iter().reduce(Result::or).expect("there are several")
}

fn prints_as_itself<T: FromStr<Err: Display> + Display + Debug + PartialEq>(text: &str) -> Outcome {
    let value: T = text.parse()?;
    assert_eq!(value.to_string().parse().ok(), Some(value));
    Ok(())
}
