//! Seals and the window against replays. The parts are a head, a payload, the bits to flip in the
//! two once they are sealed, and the numbers of a run of calls.

use std::collections::BTreeSet;

use penstock_auth::{Handshake, ReplayWindow, Seal};

use crate::Outcome;
use crate::input::{encode, first_parts, join};
use crate::rigs::keys;

const NUMBER: u64 = 7;

thread_local! {
    static SEAL: Seal = {
        let mut caller = Handshake::as_caller(&keys::secret(2));
        let mut server = Handshake::as_server(&keys::secret(3));
        server.read::<()>(&caller.write(&()).unwrap()).unwrap();
        caller.read::<()>(&server.write(&()).unwrap()).unwrap();
        caller.write(&()).unwrap();
        caller.finish().unwrap().calls
    };
}

pub fn seeds() -> Vec<Vec<u8>> {
    vec![join([b"head".into(), b"payload".into(), vec![0; 64], encode(&[1u64, 3, 2, 3, 9000])])]
}

pub fn run(input: &[u8]) -> Outcome {
    let [head, payload, flips, numbers] = first_parts(input);
    let (mut window, mut admitted) = (ReplayWindow::after(0), BTreeSet::from([0]));
    for number in numbers.as_chunks().0.iter().take(8).copied().map(u64::from_le_bytes) {
        assert!(window.admit(number).is_err() || admitted.insert(number), "a replay was admitted");
    }
    SEAL.with(|seal| {
        assert!(seal.verify(head, payload.len()).is_err(), "a forgery was verified");
        assert!(seal.decrypt(head, &mut payload.to_vec()).is_err(), "a forgery was decrypted");
        if head.is_empty() {
            return Err("a message has a kind".into());
        }
        let mut signed = seal.sign(NUMBER, head, payload.len());
        let is_intact = !flip(&mut signed, flips);
        assert_eq!(
            seal.verify(&signed, payload.len()).ok(),
            is_intact.then_some((head.len(), NUMBER))
        );

        let mut hidden = payload.to_vec();
        let mut sealed = seal.encrypt(NUMBER, head, &mut hidden);
        let payload_flips = flips.get(sealed.len()..).unwrap_or_default();
        let is_intact = !(flip(&mut sealed, flips) | flip(&mut hidden, payload_flips));
        let opened = seal.decrypt(&sealed, &mut hidden).ok().map(|opened| (opened, hidden));
        assert_eq!(opened, is_intact.then(|| ((head.to_vec(), NUMBER), payload.to_vec())));
        Ok(())
    })
}

/// Returns whether anything changed.
fn flip(bytes: &mut [u8], flips: &[u8]) -> bool {
    bytes.iter_mut().zip(flips).for_each(|(byte, flip)| *byte ^= flip);
    flips.iter().take(bytes.len()).any(|&flip| flip != 0)
}
