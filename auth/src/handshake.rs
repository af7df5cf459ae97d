//! Noise's XX pattern, by which two ends prove their keys without revealing their secrets.
//!
//! ```text
//! caller -> e
//! server <- e, ee, s, es     and its ticket, encrypted
//! caller -> s, se            and its ticket, encrypted
//! ```

use borsh::{BorshDeserialize, BorshSerialize};
use snow::{Builder, HandshakeState};

use crate::{PublicKey, Seal, Seals, Secret};

const PROTOCOL: &str = "Noise_XX_25519_AESGCM_SHA256";
/// Ends that differ in it fail the handshake.
const PROLOGUE: &[u8] = b"penstock 1";
/// Short enough for a transport's small messages.
const MAX_HANDSHAKE_BYTES: usize = 4000;

pub struct Handshake(HandshakeState);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the handshake was altered on its way, or is of another version")]
pub struct HandshakeError;

impl Handshake {
    pub fn as_caller(secret: &Secret) -> Self {
        Self::begin(secret, |builder| builder.build_initiator())
    }

    pub fn as_server(secret: &Secret) -> Self {
        Self::begin(secret, |builder| builder.build_responder())
    }

    fn begin(secret: &Secret, build: fn(Builder) -> Result<HandshakeState, snow::Error>) -> Self {
        let begin = || {
            let builder = Builder::new(PROTOCOL.parse()?).prologue(PROLOGUE)?;
            build(builder.local_private_key(secret.bytes())?)
        };
        Self(begin().expect("the protocol is built in"))
    }

    /// The next message of the pattern, with `contents` in it.
    pub fn write(&mut self, contents: &impl BorshSerialize) -> Result<Vec<u8>, HandshakeError> {
        let contents = borsh::to_vec(contents).map_err(|_| HandshakeError)?;
        let mut message = vec![0; MAX_HANDSHAKE_BYTES];
        let len = self.0.write_message(&contents, &mut message).map_err(|_| HandshakeError)?;
        message.truncate(len);
        Ok(message)
    }

    pub fn read<T: BorshDeserialize>(&mut self, message: &[u8]) -> Result<T, HandshakeError> {
        let mut contents = [0; MAX_HANDSHAKE_BYTES];
        let len = self.0.read_message(message, &mut contents).map_err(|_| HandshakeError)?;
        borsh::from_slice(&contents[..len]).map_err(|_| HandshakeError)
    }

    /// Once the other end's second step has been read, the key that it has proved.
    pub fn peer(&self) -> Result<PublicKey, HandshakeError> {
        let key = self.0.get_remote_static().and_then(|key| key.try_into().ok());
        key.map(PublicKey).ok_or(HandshakeError)
    }

    pub fn finish(mut self) -> Result<Seals, HandshakeError> {
        if !self.0.is_handshake_finished() {
            return Err(HandshakeError);
        }
        // `snow` takes no associated data, and no message over 64 KiB.
        let (calls, replies) = self.0.dangerously_get_raw_split();
        Ok(Seals { calls: Seal::new(&calls.into()), replies: Seal::new(&replies.into()) })
    }
}
