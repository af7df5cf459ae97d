//! A signed ticket, and the rights in it.

use std::hint::black_box;
use std::time::Duration;

use penstock_auth::Signed;

use crate::Outcome;
use crate::input::{decode_exactly, encode};
use crate::rigs::keys::{self, AUTHORITY};

pub fn seeds() -> Vec<Vec<u8>> {
    vec![encode(&keys::unsigned(&keys::users_ticket()))]
}

pub fn run(input: &[u8]) -> Outcome {
    let bytes = keys::sign_at(0, input);
    let signed: Signed = decode_exactly(&bytes)?;
    assert_eq!(signed.to_string().parse().as_ref(), Ok(&signed));
    let (holder, now) = (keys::users_ticket().holder, Duration::from_secs(1 << 31));
    let ticket = signed.check(&AUTHORITY.key(), holder, now)?;
    assert!(bytes != input, "a ticket passed that the authority had not signed");
    assert!(ticket.holder == holder && ticket.expires_s > now.as_secs());

    let (rights, known) = (&ticket.rights, keys::users_rights());
    assert!(rights.cover(rights));
    if known.cover(rights) {
        assert!(rights.on_pool(2).is_none() && rights.on_dataset(2).is_none());
        assert_eq!(rights.users(), known.users());
    }
    black_box((rights.is_within_bounds(), AUTHORITY.notary_keys(rights), ticket.own_id(1, 0)));
    Ok(keys::roll().honour(&ticket)?)
}
