//! An atomic operation on one object: how to build one, its limits, and how to read its outcome.

use bytes::Bytes;
use penstock_transport::wire::Errno;
use penstock_transport::{MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Payload, SEAL_BYTES};

use crate::Version;
use crate::checksum::{BLOCK_BYTES, block_checksums, checksum};
use crate::consistency::Progress;
use crate::step::{Answer, Guard, Mutation, Query, Run, Steps};

pub const MAX_OBJECT_BYTES: u64 = 1 << 36;
pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_VALUE_BYTES: usize = 128 << 10;
/// The most guards in an operation, and the most steps.
pub const MAX_STEPS: usize = 1024;
/// The longest encoding of an operation's guards and steps.
pub const MAX_STEP_BYTES: usize = 240 << 10;
/// The longest encoding of the answer to a `Map`: every other block is a span of 16 bytes.
pub const MAX_MAP_BYTES: usize = 64 + 8 * (MAX_PAYLOAD_BYTES / BLOCK_BYTES);

static PADDING: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operation {
    pub guards: Vec<Guard>,
    pub steps: Steps,
    pub payload: Payload,
}

impl Operation {
    pub fn query(queries: impl IntoIterator<Item = Query>) -> Self {
        Self::of(Steps::Queries(queries.into_iter().collect()))
    }

    /// Mutations that carry no data. [`write`](Self::write) and [`append`](Self::append) add those that do.
    pub fn mutate(mutations: impl IntoIterator<Item = Mutation>) -> Self {
        Self::of(Steps::Mutations(mutations.into_iter().collect()))
    }

    fn of(steps: Steps) -> Self {
        Self { guards: Vec::new(), steps, payload: Payload::default() }
    }

    pub fn only_if(mut self, guard: Guard) -> Self {
        self.guards.push(guard);
        self
    }

    /// # Panics
    /// If this is an operation of queries.
    pub fn then(mut self, mutation: Mutation) -> Self {
        let Steps::Mutations(mutations) = &mut self.steps else { panic!("queries cannot mutate") };
        mutations.push(mutation);
        self
    }

    pub fn write(mut self, offset: u64, data: Bytes) -> Self {
        let (len, checksums) = self.carry(data);
        self.then(Mutation::Write { offset, len, checksums })
    }

    pub fn append(mut self, data: Bytes) -> Self {
        let (len, checksums) = self.carry(data);
        self.then(Mutation::Append { len, checksums })
    }

    /// Starting each write on a block lets the OSD hand it to the drive where it was received.
    fn carry(&mut self, data: Bytes) -> (u32, Vec<u32>) {
        let carried = (data.len().try_into().unwrap_or(u32::MAX), block_checksums(&data).collect());
        if !data.is_empty() {
            let used = self.payload.len();
            self.payload
                .push(Bytes::from_static(&PADDING[..used.next_multiple_of(BLOCK_BYTES) - used]));
            self.payload.push(data);
        }
        carried
    }

    /// Checks the limits. The caller does so before sending, and the server again.
    pub fn check(&self) -> Result<(), Errno> {
        let count = match &self.steps {
            Steps::Queries(queries) => {
                queries.iter().try_for_each(check_query).map(|()| queries.len())
            }
            Steps::Mutations(mutations) => {
                mutations.iter().try_for_each(check_mutation).map(|()| mutations.len())
            }
        }?;
        self.guards.iter().try_for_each(check_guard)?;
        let encoded =
            borsh::object_length(&(&self.guards, &self.steps)).map_err(|_| Errno::EINVAL)?;
        let (reply_head, reply_payload) = self.reply_bound();
        require(count > 0, Errno::EINVAL)?;
        require(
            count.max(self.guards.len()) <= MAX_STEPS && encoded <= MAX_STEP_BYTES,
            Errno::E2BIG,
        )?;
        require(
            self.payload.len().max(reply_payload) <= MAX_PAYLOAD_BYTES
                && reply_head + SEAL_BYTES <= MAX_HEAD_BYTES,
            Errno::E2BIG,
        )
    }

    /// The most that the reply's head and its payload can take.
    pub(crate) fn reply_bound(&self) -> (usize, usize) {
        const OUTCOME_BYTES: usize = 80;
        const FIXED_BYTES: usize = 32;
        const RUN_BYTES: usize = 5;
        let Steps::Queries(queries) = &self.steps else {
            return (OUTCOME_BYTES, 0);
        };
        queries.iter().fold((OUTCOME_BYTES, 0), |(head, payload), query| match *query {
            Query::Stat => (head + FIXED_BYTES, payload),
            Query::Read { len, .. } => {
                let runs = 2 * (len as usize / BLOCK_BYTES) + 3;
                (head + FIXED_BYTES + runs * RUN_BYTES, payload + len as usize)
            }
            Query::Get { max_bytes, .. } | Query::Scan { max_bytes, .. } => {
                (head + FIXED_BYTES + max_bytes as usize, payload)
            }
            Query::Map { .. } => (head + MAX_MAP_BYTES, payload),
        })
    }
}

impl Mutation {
    /// Cuts a received payload into the data of each mutation (empty for most) and verifies it.
    pub fn split_payload(mutations: &[Self], payload: &Bytes) -> Result<Vec<Bytes>, Errno> {
        let mut used = 0usize;
        let mut cut = |mutation: &Self| {
            let Some((len, checksums)) = mutation.data().filter(|&(len, _)| len > 0) else {
                return Ok(Bytes::new());
            };
            let start = used.next_multiple_of(BLOCK_BYTES);
            used = start + len;
            require(used <= payload.len(), Errno::EINVAL)?;
            let data = payload.slice(start..used);
            require(block_checksums(&data).eq(checksums.iter().copied()), Errno::EBADMSG)?;
            Ok(data)
        };
        let data = mutations.iter().map(&mut cut).collect::<Result<_, Errno>>()?;
        require(used == payload.len(), Errno::EINVAL).map(|()| data)
    }
}

fn require(holds: bool, otherwise: Errno) -> Result<(), Errno> {
    if holds { Ok(()) } else { Err(otherwise) }
}

fn check_pair(key: &[u8], value: &[u8]) -> Result<(), Errno> {
    require(key.len() <= MAX_KEY_BYTES, Errno::ENAMETOOLONG)?;
    require(value.len() <= MAX_VALUE_BYTES, Errno::E2BIG)
}

fn check_keys(from: &[u8], until: &Option<Vec<u8>>) -> Result<(), Errno> {
    require(until.as_deref().is_none_or(|until| from <= until), Errno::EINVAL)?;
    check_pair(from, &[]).and(check_pair(until.as_deref().unwrap_or_default(), &[]))
}

fn check_range(offset: u64, len: u64) -> Result<(), Errno> {
    require(offset.saturating_add(len) <= MAX_OBJECT_BYTES, Errno::EFBIG)
}

fn check_guard(guard: &Guard) -> Result<(), Errno> {
    match guard {
        Guard::Exists | Guard::Absent | Guard::VersionIs(_) | Guard::Encrypted => Ok(()),
        Guard::DataIs { offset, data } => check_range(*offset, data.len() as u64),
        Guard::ValueIs { key, .. } | Guard::ValueAtMost { key, .. } => check_pair(key, &[]),
    }
}

fn check_query(query: &Query) -> Result<(), Errno> {
    match query {
        Query::Stat => Ok(()),
        Query::Read { offset, .. } => check_range(*offset, 0),
        Query::Get { key, .. } => check_pair(key, &[]),
        Query::Scan { from, until, max_pairs, .. } => {
            require(*max_pairs > 0, Errno::EINVAL).and(check_keys(from, until))
        }
        Query::Map { offset, len } => {
            require(*len as usize <= MAX_PAYLOAD_BYTES, Errno::E2BIG).and(check_range(*offset, 0))
        }
    }
}

fn check_mutation(mutation: &Mutation) -> Result<(), Errno> {
    match mutation {
        Mutation::Create | Mutation::Remove | Mutation::Append { .. } => Ok(()),
        Mutation::Write { offset, len, .. } => check_range(*offset, u64::from(*len)),
        Mutation::Punch { offset, len } => check_range(*offset, *len),
        Mutation::Truncate { size } => check_range(*size, 0),
        Mutation::Set { key, value, .. } => check_pair(key, value),
        Mutation::Unset { key, .. } => check_pair(key, &[]),
        Mutation::UnsetRange { from, until, .. } => check_keys(from, until),
    }
}

/// What an operation that succeeded gives back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// The object's version after mutations. Queries leave it zero.
    pub version: Version,
    /// The group's time: the latest that any request for a change had given by then.
    pub time_us: u64,
    /// The offset at which the first `Append` landed, if there was one.
    pub appended_at: Option<u64>,
    /// Only a PROAR role gives it.
    pub progress: Option<Progress>,
    pub answers: Vec<Answer>,
    pub payload: Payload,
}

impl Outcome {
    /// Whether every holder has the change, or all that the queries saw.
    pub fn is_everywhere(&self) -> bool {
        self.progress.is_none_or(|progress| progress.is_everywhere)
    }

    /// What each `Read` found, in order.
    pub fn reads(&self) -> impl Iterator<Item = ReadData> {
        let mut payload = self.payload.clone().into_bytes();
        self.answers.iter().filter_map(move |answer| {
            let Answer::Read { runs, checksum } = answer else {
                return None;
            };
            let len = runs
                .iter()
                .map(|run| if let Run::Data(len) = run { *len as usize } else { 0 })
                .sum::<usize>();
            Some(ReadData {
                runs: runs.clone(),
                data: payload.split_to(len.min(payload.len())),
                checksum: *checksum,
            })
        })
    }

    /// Whether this answers `steps` in shape, with every byte as the server checksummed it.
    pub(crate) fn answers(&self, steps: &Steps) -> bool {
        let Steps::Queries(queries) = steps else {
            return self.answers.is_empty();
        };
        let mut reads = self.reads();
        let fits = |pair| match pair {
            (&Query::Read { len, .. }, &Answer::Read { .. }) => {
                reads.next().is_some_and(|read| read.len() <= len as usize && read.is_intact())
            }
            (Query::Stat, Answer::Stat(_))
            | (Query::Get { .. }, Answer::Value(_))
            | (Query::Scan { .. }, Answer::Pairs { .. })
            | (Query::Map { .. }, Answer::Map(_)) => true,
            _ => false,
        };
        queries.len() == self.answers.len() && queries.iter().zip(&self.answers).all(fits)
    }
}

/// A stretch of an object, holes included.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReadData {
    runs: Vec<Run>,
    data: Bytes,
    checksum: u32,
}

impl ReadData {
    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// The data runs alone, end to end.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    /// Less than was asked for if the object ended first.
    pub fn len(&self) -> usize {
        self.runs.iter().map(|&(Run::Data(len) | Run::Hole(len))| len as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The stretch with its holes as zeroes. It is copied only if it has some.
    pub fn into_bytes(self) -> Bytes {
        if self.len() == self.data.len() {
            return self.data;
        }
        let (mut whole, mut data) = (Vec::with_capacity(self.len()), self.data);
        for run in self.runs {
            match run {
                Run::Data(len) => whole.extend_from_slice(&data.split_to(len as usize)),
                Run::Hole(len) => whole.resize(whole.len() + len as usize, 0),
            }
        }
        whole.into()
    }

    fn is_intact(&self) -> bool {
        let holes =
            self.runs.iter().map(|run| if let Run::Hole(len) = run { *len as usize } else { 0 });
        holes.sum::<usize>() + self.data.len() == self.len()
            && checksum(std::slice::from_ref(&self.data)) == self.checksum
    }
}
