//! Reading `choose_args`.

use super::TextError;
use super::parse::Parser;
use super::words::Words;
use crate::{Item, Substitute, WeightSet, WeightSetId};

impl Parser<'_> {
    pub(super) fn weight_set(&mut self) -> Result<(), TextError> {
        // Ceph prints the id without its sign, so that -1 comes out as 2^64 - 1.
        let read = |word: &str| word.parse().or(word.parse().map(u64::cast_signed)).ok();
        let id = WeightSetId(self.words.value("the weight set's id, a whole number", read)?);
        if self.map.weight_sets.contains_key(&id) {
            return Err(self.taken("weight set with the id", id.0));
        }
        let mut set = WeightSet::new();
        self.words.expect("{")?;
        loop {
            match self.words.next() {
                Some("{") => self.substitute(&mut set)?,
                Some("}") => break,
                other => return Err(self.words.unexpected(other, "\"{\" or \"}\"")),
            }
        }
        self.map.weight_sets.insert(id, set);
        Ok(())
    }

    fn substitute(&mut self, set: &mut WeightSet) -> Result<(), TextError> {
        self.words.expect("bucket_id")?;
        let (bucket, mut substitute) = (self.bucket_id()?, Substitute::default());
        if set.contains_key(&bucket) {
            return Err(
                self.taken("entry for the bucket with the id", Item::Bucket(bucket).number())
            );
        }
        loop {
            let fit = self.map.check_substitute(bucket, &substitute);
            self.check(fit)?;
            match self.words.opening(&["weight_set", "ids", "}"], "weight_set, ids or \"}\"")? {
                "weight_set" if substitute.weights.is_empty() => {
                    substitute.weights = self.words.list(|words| words.list(Words::weight))?;
                }
                "ids" if substitute.numbers.is_empty() => {
                    let number = |words: &mut Words| words.number("an id", i32::MIN..=i32::MAX);
                    substitute.numbers = self.words.list(number)?;
                }
                "}" => break,
                again => {
                    return Err(self.words.error(format!("{again} is given twice: remove one")));
                }
            }
        }
        set.insert(bucket, substitute);
        Ok(())
    }
}
