//! A capability. Only the seed passes as it is, and any that is signed anew passes for one name.

use std::time::Duration;

use borsh::BorshDeserialize;
use penstock_auth::{Capability, Notary, NotaryKeys};

use crate::Outcome;
use crate::rigs::keys;

const LIFETIME: Duration = Duration::from_secs(60);

fn notary() -> Notary {
    Notary::new(NotaryKeys::All(keys::secret(4)), LIFETIME)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (file, reads, writes) = (1 << 48 | 7, true, false);
    let capability = Capability { file, generation: 1, pool: 1, reads, writes, expires_s: 0 };
    Vec::from_iter(notary().sign("ann", capability, Duration::ZERO))
}

pub fn run(input: &[u8]) -> Outcome {
    let notary = notary();
    assert_eq!(notary.verify("ann", input).is_some(), seeds() == [input]);
    let claimed = Capability::deserialize(&mut &input[..])?;
    let signed = notary.sign("ann", claimed, Duration::ZERO).expect("it has every dataset's key");
    let renewed = Capability { expires_s: LIFETIME.as_secs(), ..claimed };
    assert_eq!(["ann", "bob"].map(|name| notary.verify(name, &signed)), [Some(renewed), None]);
    Ok(())
}
