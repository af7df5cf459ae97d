//! Submitting and reaping.

use std::ffi::c_int;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use penstock_client::{self as client, File, Object, Target};

use crate::arguments::{Array, Handle};
use crate::buffer::Buffer;
use crate::failure::{self, Failure, status};

const READ: c_int = 1;
const WRITE: c_int = 2;

pub struct Queue(Mutex<client::Queue<Tag>>);

struct Tag {
    callers: usize,
    buffer: Handle<Buffer>,
    operation: c_int,
}

#[repr(C)]
struct Request {
    operation: c_int,
    file: Handle<File>,
    object: Handle<Object>,
    offset: u64,
    buffer: Handle<Buffer>,
    bytes: usize,
    tag: usize,
}

#[repr(C)]
struct Completion {
    tag: usize,
    buffer: Handle<Buffer>,
    bytes: usize,
    error: c_int,
}

impl Queue {
    fn lock(&self) -> Result<MutexGuard<'_, client::Queue<Tag>>, Failure> {
        let cause = "another thread is using the queue; give each thread its own";
        self.0.try_lock().map_err(|_| Failure::new(libc::EBUSY, cause))
    }
}

impl Request {
    /// Takes the buffer's memory, unless it fails.
    fn prepare(&self) -> Result<(Target, client::Buffer), Failure> {
        if ![READ, WRITE].contains(&self.operation) {
            return Err(Failure::invalid("the operation must be PENSTOCK_READ or PENSTOCK_WRITE"));
        }
        let target = match (self.file.is_null(), self.object.is_null()) {
            (false, true) => self.file.get()?.into(),
            (true, false) => self.object.get()?.into(),
            _ => return Err(Failure::invalid("a request must have either a file or an object")),
        };
        let (buffer, bytes) = (self.buffer.get()?, self.bytes);
        let mut memory = buffer.take()?;
        if let capacity = memory.capacity()
            && bytes > capacity
        {
            buffer.put_back(memory);
            return Err(Failure::invalid(format_args!(
                "a buffer of {capacity} bytes cannot hold {bytes}"
            )));
        }
        memory.set_len(bytes);
        Ok((target, memory))
    }
}

/// Gives the buffer back to its handle.
fn conclude(ended: client::Completion<Tag>) -> (Tag, Result<usize, Failure>) {
    let client::Completion { tag, buffer, outcome } = ended;
    if let Ok(handle) = tag.buffer.get() {
        handle.put_back(buffer);
    }
    let action = if tag.operation == READ { "read" } else { "write" };
    (tag, outcome.map_err(Failure::doing(action)))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_queue_new() -> Handle<Queue> {
    Handle::new(|| Ok(Queue(Mutex::default())))
}

#[unsafe(no_mangle)]
extern "C" fn penstock_submit(
    queue: Handle<Queue>,
    requests: Array<Request>,
    count: usize,
) -> c_int {
    status(|| {
        let (mut queue, requests) = (queue.get()?.lock()?, requests.input(count)?);
        let mut prepared = Vec::new();
        let checked = requests.iter().try_for_each(|it| it.prepare().map(|it| prepared.push(it)));
        let prepared = requests.iter().zip(prepared);
        if checked.is_err() {
            for (request, (_, memory)) in prepared {
                request.buffer.get()?.put_back(memory);
            }
            return checked;
        }
        queue.submit(prepared.map(|(request, (target, memory))| {
            let Request { operation, offset, buffer, tag, .. } = *request;
            let request = match operation {
                READ => client::Request::read(target, offset, memory),
                _ => client::Request::write(target, offset, memory),
            };
            (Tag { callers: tag, buffer, operation }, request)
        }));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_reap(
    queue: Handle<Queue>,
    mut completions: Array<Completion>,
    least: usize,
    most: usize,
    timeout_ms: c_int,
) -> isize {
    failure::or(-1, || {
        if least > most {
            return Err(Failure::invalid(format_args!("cannot reap {least} into room for {most}")));
        }
        let (mut queue, start) = (queue.get()?.lock()?, Instant::now());
        let limit = u64::try_from(timeout_ms).map_or(Duration::MAX, Duration::from_millis);
        let mut reaped = 0;
        for place in completions.output(most)? {
            let limit = if reaped < least { limit } else { Duration::ZERO };
            let Some(ended) = queue.reap_within(limit.saturating_sub(start.elapsed())) else {
                break;
            };
            let (tag, outcome) = conclude(ended);
            let error = outcome.as_ref().map_or_else(|failure| failure.errno, |_| 0);
            let bytes = outcome.map_err(Failure::publish).unwrap_or(0);
            place.write(Completion { tag: tag.callers, buffer: tag.buffer, bytes, error });
            reaped += 1;
        }
        Ok(reaped as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn penstock_queue_free(queue: Handle<Queue>) -> c_int {
    status(|| {
        let (mut requests, mut outcome) = (queue.get()?.lock()?, Ok(()));
        while let Some(ended) = requests.reap() {
            outcome = outcome.and(conclude(ended).1.map(drop));
        }
        drop(requests);
        queue.release().and(outcome)
    })
}
