//! Reading a rule.

use super::TextError;
use super::parse::Parser;
use super::words::either;
use crate::validate::{MAX_RULE_ID, MAX_STEPS, at_most};
use crate::{Choice, Item, Level, Mode, Rule, RuleId, Setting, Shadow, Step};

const KEYWORDS: [&str; 7] = ["id", "ruleset", "type", "min_size", "max_size", "step", "}"];
const VERBS: [&str; 4] = ["take", "choose", "chooseleaf", "emit"];
const MSR_TYPES: [&str; 2] = ["msr_firstn", "msr_indep"];

impl Parser<'_> {
    pub(super) fn rule(&mut self) -> Result<(), TextError> {
        let line = self.words.line;
        let mut name = None;
        if !self.words.accept("{") {
            name = Some(self.words.name()?.to_owned());
            self.words.expect("{")?;
        }
        let (mut id, mut steps) = (None, Vec::new());
        let expected = "id, type, min_size, max_size, step, or the rule's closing \"}\"";
        loop {
            match self.words.opening(&KEYWORDS, expected)? {
                "id" | "ruleset" => {
                    let number = self.words.number("the rule's id", 0..=MAX_RULE_ID)?;
                    self.words.once("the rule's id", &mut id, RuleId(number))?;
                    if self.map.rules.contains_key(&RuleId(number)) {
                        return Err(self.taken("rule with the id", number));
                    }
                }
                "type" if MSR_TYPES.iter().any(|name| self.words.accept(name)) => {
                    return Err(self.words.error(
                        "multi-step retry rules are not supported: remove the rule, or make it \
                         \"type erasure\" and write \"choose indep\" for each \"choosemsr\"",
                    ));
                }
                // These three tell Ceph which pools may use the rule. No mapping depends on them.
                "type" => self.words.keyword(&[("replicated", ()), ("erasure", ())])?,
                size @ ("min_size" | "max_size") => _ = self.words.number(size, 0..=u32::MAX)?,
                "step" => {
                    steps.push(self.step()?);
                    self.check(at_most("steps in a rule", steps.len(), MAX_STEPS))?;
                }
                _ => break,
            }
        }
        let refuse = |complaint: String| TextError::new(line, complaint);
        let id =
            id.ok_or_else(|| refuse("the rule has no id: add a line such as \"id 0\"".into()))?;
        let name = name.unwrap_or_else(|| format!("rule{}", id.0));
        if self.map.rule_named(&name).is_some() {
            return Err(refuse(self.taken("rule named", name).complaint));
        }
        self.map.rules.insert(id, Rule { name, steps });
        Ok(())
    }

    fn step(&mut self) -> Result<Step, TextError> {
        if let Some((name, setting)) = Setting::NAMED.into_iter().find(|it| self.words.accept(it.0))
        {
            return Ok(Step::Set(setting, self.words.number(name, 0..=setting.greatest())?));
        }
        let steps = Vec::from_iter(VERBS.into_iter().chain(Setting::NAMED.map(|(name, _)| name)));
        match self.words.opening(&steps, either(&steps))? {
            "take" => self.root().map(Step::Take),
            "choose" => self.choice().map(Step::Choose),
            "chooseleaf" => self.choice().map(Step::ChooseLeaf),
            _ => Ok(Step::Emit),
        }
    }

    fn root(&mut self) -> Result<Item, TextError> {
        let item = self.known_item()?.item;
        if !self.words.accept("class") {
            return Ok(item);
        }
        let class = self.words.name()?;
        let original = item.bucket().ok_or_else(|| {
            self.words.error("only a bucket can be taken by class: leave the class out")
        })?;
        let shadow = self.shadow_ids.get(&Shadow { original, class: class.into() });
        shadow.map(|&id| Item::Bucket(id)).ok_or_else(|| {
            let cure =
                format!("give it to one, or use a class of the map ({})", either(&self.classes));
            self.words.error(format!("no device has the class {class}: {cure}"))
        })
    }

    fn choice(&mut self) -> Result<Choice, TextError> {
        let mode = self.words.keyword(&Mode::NAMED)?;
        let count = self.words.number("how many to choose", i16::MIN..=i16::MAX)?;
        self.words.expect("type")?;
        let level = self.known_level()?;
        Ok(Choice { mode, count, level })
    }

    fn known_level(&mut self) -> Result<Level, TextError> {
        let next = self.words.clone().next().and_then(|word| self.levels.get(word).copied());
        let hint = if next.is_some() { String::new() } else { self.words.hint(self.levels.keys()) };
        let types = either(self.map.levels.values());
        self.words.value(format_args!("a type defined above ({types}){hint}"), |_| next)
    }
}
