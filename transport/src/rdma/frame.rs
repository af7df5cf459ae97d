//! What the two ends say to each other: in rdma_cm's private data, and then in SENDs.
//!
//! ```text
//! private data    magic[4] version[2] (Hello | Welcome)
//! first SEND      one packet of zeroes, the probe
//! later SENDs     payload (CallerFrame | ServerFrame) payload_bytes[2]
//! ```
//!
//! The payload comes first, so that it lands on a page boundary.

use std::io;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use super::verbs::{Extent, Mtu};
use crate::Endpoint;

const MAGIC: [u8; 4] = *b"PNSK";
const VERSION: u16 = 1;

/// The size of a receive buffer, and so of the longest SEND.
pub const SLOT_BYTES: usize = 8 << 10;
/// A message whose head and payload add up to no more than this rides in its SEND.
pub const EAGER_BYTES: usize = SLOT_BYTES - 64;
/// The most pieces in which a call lends its payload.
pub const MAX_EXTENTS: usize = 240;
/// How often a server writes to each caller's pulse.
pub const PULSE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Hello {
    pub mtu: Mtu,
    /// `None` for a connection's first link.
    pub join: Option<Join>,
}

/// A random number that only the two ends of a connection know.
pub type Token = [u8; 16];

/// Makes a link a rail of an open connection.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Join {
    pub token: Token,
    /// What calls will name it by.
    pub rail: u16,
    /// As in [`CallerFrame::Pulse`].
    pub pulse: Extent,
    /// Whether the connection has no other pulse, and so ends with this rail.
    pub is_vital: bool,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Welcome {
    /// The smaller of the two ports'.
    pub mtu: Mtu,
    pub terms: Terms,
}

/// What a connection starts with. A rail gets only the countersign.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Terms {
    pub credits: u16,
    pub token: Token,
    /// The answer to the token, by which a rail is known to lead to the same server.
    pub countersign: Token,
    /// Where the server takes rails, besides the address that was dialled.
    pub doors: Vec<Endpoint>,
}

/// Each costs a credit.
#[derive(Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum CallerFrame {
    Call(CallFrame),
    /// Eight bytes for the server to keep changing. Neither end would otherwise notice, on a quiet
    /// connection, that the other's machine had gone.
    Pulse(Extent),
}

#[derive(Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct CallFrame {
    pub tag: u16,
    /// The caller's unanswered calls, sent or not, by which the server sizes its credits.
    pub depth: u16,
    /// The link on which the extents below are good.
    pub rail: u16,
    pub reply_limit: u32,
    /// Where a reply too long for a SEND is to be written.
    pub reply_room: Option<Extent>,
    pub head: CallHead,
    /// The payload, if it is not in this SEND.
    pub lent_payload: Vec<Extent>,
}

#[derive(Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum CallHead {
    Here(Vec<u8>),
    Lent { kind: u8, extent: Extent },
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct ServerFrame {
    pub credits: u16,
    pub reply: Option<Reply>,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Reply {
    pub tag: u16,
    /// Empty if the head is in the room.
    pub head: Vec<u8>,
    /// What was written to the call's room: the payload, and behind it the head.
    pub written_payload_bytes: u32,
    pub written_head_bytes: u32,
}

pub fn encode_greeting(greeting: &impl BorshSerialize) -> io::Result<Vec<u8>> {
    borsh::to_vec(&(MAGIC, VERSION, greeting))
}

/// The fabric pads private data, so bytes left over are no error.
pub fn decode_greeting<T: BorshDeserialize>(mut data: &[u8]) -> io::Result<T> {
    match BorshDeserialize::deserialize(&mut data) {
        Ok((MAGIC, VERSION)) => T::deserialize(&mut data),
        Ok((MAGIC, version)) => Err(io::Error::other(format!(
            "RDMA protocol versions {version} and {VERSION} differ; run one release on all nodes"
        ))),
        _ => Err(io::Error::other("the other end is not Penstock")),
    }
}

/// All of a SEND that follows the payload.
pub fn encode_tail(frame: &impl BorshSerialize, payload_bytes: usize) -> io::Result<Vec<u8>> {
    borsh::to_vec(&(frame, payload_bytes as u16))
}

/// The frame in a SEND, and the length of the payload before it.
pub fn decode<T: BorshDeserialize>(send: &[u8]) -> io::Result<(T, usize)> {
    let parts = send
        .split_last_chunk()
        .and_then(|(rest, length)| rest.split_at_checked(u16::from_le_bytes(*length).into()));
    let (payload, frame) =
        parts.ok_or_else(|| io::Error::other("a message is shorter than its parts"))?;
    Ok((borsh::from_slice(frame)?, payload.len()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SMALL_HEAD_BYTES;

    const EXTENT: Extent = Extent { address: 0x0102, bytes: 3, key: 4 };

    fn call(head_bytes: usize, extents: usize) -> CallerFrame {
        CallerFrame::Call(CallFrame {
            tag: 1,
            depth: 2,
            rail: 0,
            reply_limit: 3,
            reply_room: Some(EXTENT),
            head: CallHead::Here(vec![9; head_bytes]),
            lent_payload: vec![EXTENT; extents],
        })
    }

    #[test]
    fn the_longest_frames_fit_a_slot() {
        for frame in [call(EAGER_BYTES, 0), call(SMALL_HEAD_BYTES, MAX_EXTENTS)] {
            assert!(encode_tail(&frame, 0).unwrap().len() <= SLOT_BYTES);
        }
    }

    #[test]
    fn the_longest_greetings_fit_infinibands_private_data() {
        let (mtu, token) = (borsh::from_slice(&[5]).unwrap(), Token::default());
        let hello =
            Hello { mtu, join: Some(Join { token, rail: 1, pulse: EXTENT, is_vital: true }) };
        assert!(encode_greeting(&hello).unwrap().len() <= 56);
        let doors = vec!["[fd00::1]:1".parse().unwrap(); crate::rdma::rails::MAX_RAILS - 1];
        let welcome =
            Welcome { mtu, terms: Terms { credits: 2, token, countersign: token, doors } };
        assert!(encode_greeting(&welcome).unwrap().len() <= 196);
    }

    #[test]
    fn a_send_decodes_whole_and_no_truncation_of_it_does() {
        let send = [b"data".to_vec(), encode_tail(&call(5, 2), 4).unwrap()].concat();
        assert_eq!(decode(&send).unwrap(), (call(5, 2), 4));
        for len in 0..send.len() {
            assert!(decode::<CallerFrame>(&send[..len]).is_err(), "{len} bytes");
        }
    }

    #[test]
    fn a_greeting_of_another_version_is_refused_by_number() {
        let mut data = encode_greeting(&7u8).unwrap();
        assert_eq!(data, b"PNSK\x01\x00\x07");
        data.resize(56, 0);
        assert_eq!(decode_greeting::<u8>(&data).unwrap(), 7);
        data[4] = 2;
        let error = decode_greeting::<u8>(&data).unwrap_err();
        assert!(error.to_string().contains("versions 2 and 1"), "{error}");
    }
}
