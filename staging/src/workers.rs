//! Threads that take tasks in the order in which they were given.

use std::num::NonZeroUsize;
use std::thread;

use crossbeam::channel::{Sender, bounded};

use crate::data::Buffers;

/// Each may keep two directories open.
const MAX_WAITING_TASKS: usize = 128;

type Task<'a> = Box<dyn FnOnce(&mut Buffers) + Send + 'a>;

pub struct Workers<'a>(Sender<Task<'a>>);

impl<'a> Workers<'a> {
    /// Returns once every task that `lead` gave has ended.
    pub fn employ(threads: NonZeroUsize, lead: impl FnOnce(Self)) {
        let (sender, receiver) = bounded::<Task>(MAX_WAITING_TASKS);
        thread::scope(|scope| {
            for tasks in vec![receiver; threads.get()] {
                scope.spawn(move || {
                    let mut buffers = Buffers::new();
                    tasks.iter().for_each(|task| task(&mut buffers));
                });
            }
            lead(Self(sender));
        });
    }

    /// Waits while the queue is full.
    pub fn give(&self, task: impl FnOnce(&mut Buffers) + Send + 'a) {
        self.0.send(Box::new(task)).expect("the workers outlive the queue");
    }
}
