//! A cluster's keys, the same in every run, and the pieces of a handshake with any contents.

use std::io::{self, Read, Write};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_auth::{
    Access, Account, Authority, Grants, Identity, Principal, Rights, Roll, Secret, Signed, Ticket,
    Users,
};
use penstock_runtime::Pool;
use penstock_transport::{Endpoint, MemoryNetwork, Message, Network, Secrecy, Trust, guard};

use crate::input::encode;

pub static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::new(secret(1)));
/// The kind of a handshake's messages.
const STEP_KIND: u8 = 1;
/// In a seed, it asks for the authority's signature.
const UNSIGNED: [u8; 64] = [0; 64];

pub fn secret(byte: u8) -> Secret {
    Secret::from([byte; 32])
}

pub fn monitor() -> Identity {
    AUTHORITY.first_identities().next().expect("the monitors' comes first")
}

pub fn user() -> Identity {
    Identity { name: "ann".into(), secret: secret(2), cluster: AUTHORITY.key(), warrant: None }
}

pub fn users_rights() -> Rights {
    let users = Users::One(Account { uid: 1000, gid: 100, groups: vec![4, 20] });
    let (pools, datasets) = ([(1, Access::Write)].into(), [(1, Access::Serve)].into());
    Rights::User(Grants { pools, datasets, users })
}

pub fn users_ticket() -> Ticket {
    roll().ticket_for(user().secret.public_key(), 1 << 32).expect("the user is on the roll")
}

pub fn roll() -> Roll {
    static ROLL: LazyLock<Roll> = LazyLock::new(|| {
        let (mut principals, keys) = (AUTHORITY.founders(), vec![user().secret.public_key()]);
        principals.insert(user().name, Principal { keys, rights: users_rights() });
        Roll { epoch: 5, principals: Arc::new(principals) }
    });
    ROLL.clone()
}

/// Encodes as a [`Signed`] does.
pub fn unsigned(ticket: &Ticket) -> (Vec<u8>, [u8; 64]) {
    (encode(ticket), UNSIGNED)
}

/// Signs the [`unsigned`] ticket that starts `start` bytes in, if one does.
pub fn sign_at(start: usize, bytes: &[u8]) -> Vec<u8> {
    let sign = || {
        let (before, mut rest) = bytes.split_at_checked(start)?;
        let (ticket, signature) = <(Vec<u8>, [u8; 64])>::deserialize(&mut rest).ok()?;
        let ticket = borsh::from_slice(&ticket).ok().filter(|_| signature == UNSIGNED)?;
        let signed: Signed = AUTHORITY.sign(&ticket);
        Some([before, &encode(&signed), rest].concat())
    };
    sign().unwrap_or_else(|| bytes.to_vec())
}

pub fn address() -> Endpoint {
    ([127, 0, 0, 1], 7400).into()
}

/// A host on new wires, both bare and behind a guard whose monitor is at the [`address`].
pub fn host(identity: fn() -> Identity) -> [Rc<dyn Network>; 2] {
    thread_local!(static POOL: Pool = Pool::new(8 << 20).expect("there is memory for a pool"));
    let bare = MemoryNetwork::default().host(address().ip(), POOL.with(Pool::clone));
    let trust = Trust {
        load_key: Box::new(move || Ok(identity())),
        monitors: vec![address()],
        secrecy: Secrecy::Nothing,
        ticket_lifetime: Duration::from_secs(3600),
        may_answer: |_, _| true,
    };
    [bare.clone(), guard(bare, trust).expect("the key loads")]
}

pub fn step(bytes: Vec<u8>) -> Message {
    Message::encode(&(STEP_KIND, bytes)).expect("a step is short")
}

pub fn step_in(message: &Message) -> Vec<u8> {
    message.decode::<(u8, Vec<u8>)>().expect("the guard sends only steps").1
}

/// The contents of a step, as they are.
pub struct Contents(pub Vec<u8>);

impl BorshSerialize for Contents {
    fn serialize<W: Write>(&self, writer: &mut W) -> io::Result<()> {
        writer.write_all(&self.0)
    }
}

impl BorshDeserialize for Contents {
    fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Self> {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).map(|_| Self(bytes))
    }
}
