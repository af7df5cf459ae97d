//! RDMA's private data and SENDs, in both directions. Acting on one would take a device.

use borsh::{BorshDeserialize, BorshSerialize};
use penstock_transport::rdma_frames::*;

use crate::Outcome;

pub fn seeds() -> Vec<Vec<u8>> {
    let (mtu, extent) = (borsh::from_slice(&[5]).unwrap(), Extent { address: 8, bytes: 3, key: 4 });
    let join = Some(Join { token: [1; 16], rail: 1, pulse: extent, is_vital: true });
    let terms = Terms { doors: vec!["[fd00::1]:1".parse().unwrap()], ..Terms::default() };
    let call = CallerFrame::Call(CallFrame {
        tag: 1,
        depth: 2,
        rail: 0,
        reply_limit: 4096,
        reply_room: Some(extent),
        head: CallHead::Here(vec![192, 1]),
        lent_payload: vec![extent; 2],
    });
    let reply = Reply { tag: 1, head: vec![193], written_payload_bytes: 3, written_head_bytes: 0 };
    vec![
        encode_greeting(&Hello { mtu, join }).unwrap(),
        encode_greeting(&Welcome { mtu, terms }).unwrap(),
        [b"data".to_vec(), encode_tail(&call, 4).unwrap()].concat(),
        encode_tail(&ServerFrame { credits: 2, reply: Some(reply) }, 0).unwrap(),
    ]
}

pub fn run(input: &[u8]) -> Outcome {
    let greetings = greeting::<Hello>(input).or(greeting::<Welcome>(input));
    greetings.or(send::<CallerFrame>(input)).or(send::<ServerFrame>(input))
}

fn greeting<T: BorshSerialize + BorshDeserialize>(input: &[u8]) -> Outcome {
    let again = encode_greeting(&decode_greeting::<T>(input)?).unwrap();
    assert!(input.starts_with(&again), "a greeting encodes to other bytes than it came from");
    Ok(())
}

fn send<T: BorshSerialize + BorshDeserialize>(input: &[u8]) -> Outcome {
    let (frame, payload_bytes) = decode::<T>(input)?;
    let again = encode_tail(&frame, payload_bytes).unwrap();
    assert!(input[payload_bytes..] == again, "a frame encodes to other bytes than it came from");
    Ok(())
}
