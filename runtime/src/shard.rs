//! The shard: an event loop that runs tasks, submits their I/O in batches, and sleeps when idle.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use rustix::rand::{GetRandomFlags, getrandom};

use crate::clock::Clock;
use crate::defect::Defect;
use crate::mailbox::{Mail, Mailbox, ShardHandle};
use crate::placement;
use crate::pool::Pool;
use crate::reactor::{Backend, Reactor, readable};
use crate::scope::Family;

/// Tasks run between two visits to the reactor: enough for the work that one completion sets off
/// to be submitted as one batch, few enough that busy tasks cannot hold up I/O.
const TASKS_PER_TURN: usize = 128;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Core>>> = const { RefCell::new(None) };
}

#[derive(Clone, Debug, Default)]
pub struct ShardOptions {
    /// The buffers to register with io_uring.
    pub pool: Option<Pool>,
    /// The processor to pin the thread to, from a [`Placement`](crate::Placement).
    pub core: Option<usize>,
    /// io_uring gives way to epoll where the kernel refuses it.
    pub backend: Backend,
}

pub(crate) struct Core {
    pub clock: Rc<Clock>,
    pub counters: RefCell<BTreeMap<&'static str, u64>>,
    pub defects: RefCell<Vec<Defect>>,
    pub mailbox: Arc<Mailbox>,
    /// Every task of the shard. It is also the scope of those that have no other.
    pub tasks: Rc<Family>,
    /// The scope of the task that is running.
    pub family: RefCell<Rc<Family>>,
    /// Tasks that go on after the next visit to the reactor.
    pub yielded: RefCell<Vec<Waker>>,
    /// A simulated shard has none.
    pub reactor: Option<Rc<Reactor>>,
    random: RefCell<fastrand::Rng>,
}

/// An executor that belongs to the thread that made it.
pub struct Shard(Rc<Core>);

impl Shard {
    pub fn new(options: ShardOptions) -> io::Result<Self> {
        // Pinning comes first: pages are placed on the node of the thread that first touches them.
        if let Some(core) = options.core {
            placement::pin_thread(core)?;
        }
        let reactor = Reactor::new(options.backend, options.pool)?;
        let mut seed = [0; 8];
        getrandom(&mut seed, GetRandomFlags::empty())?;
        let shard =
            Self::assemble(Clock::real(), Some(Rc::new(reactor)), u64::from_ne_bytes(seed))?;
        let _entered = shard.enter();
        shard.0.tasks.spawn(answer_bell(shard.0.mailbox.clone())).detach();
        Ok(shard)
    }

    /// A shard with no access to the world. Time jumps to the next timer whenever no task can run,
    /// and two runs with one seed do the same things in the same order.
    pub fn simulated(seed: u64) -> Self {
        Self::assemble(Clock::simulated(), None, seed).expect("a file descriptor is free")
    }

    fn assemble(clock: Clock, reactor: Option<Rc<Reactor>>, seed: u64) -> io::Result<Self> {
        let tasks = Rc::<Family>::default();
        Ok(Self(Rc::new(Core {
            clock: Rc::new(clock),
            counters: RefCell::default(),
            defects: RefCell::default(),
            yielded: RefCell::default(),
            mailbox: Arc::new(Mailbox::new()?),
            family: RefCell::new(tasks.clone()),
            tasks,
            reactor,
            random: RefCell::new(fastrand::Rng::with_seed(seed)),
        })))
    }

    pub fn handle(&self) -> ShardHandle {
        ShardHandle(self.0.mailbox.clone())
    }

    /// Runs the shard until `main` is done. Other tasks pause then, and end when the shard is dropped.
    ///
    /// # Panics
    /// If a task panics, or a simulated shard has nothing left to wait for.
    pub fn block_on<T>(&self, main: impl Future<Output = T>) -> T {
        let _entered = self.enter();
        let core = &*self.0;
        let due =
            Arc::new(MainIsDue { flag: AtomicBool::new(true), mailbox: core.mailbox.clone() });
        let waker = Waker::from(due.clone());
        let mut main = pin!(main);
        loop {
            if due.flag.swap(false, SeqCst) {
                core.family.replace(core.tasks.clone());
                if let Poll::Ready(output) = main.as_mut().poll(&mut Context::from_waker(&waker)) {
                    return output;
                }
            }
            core.run_tasks();
            core.wait(|| due.flag.load(SeqCst) || !core.yielded.borrow().is_empty());
            core.yielded.borrow_mut().drain(..).for_each(Waker::wake);
            core.clock.wake_due_timers();
        }
    }

    fn enter(&self) -> Entered {
        Entered(CURRENT.replace(Some(self.0.clone())))
    }
}

impl Core {
    fn run_tasks(&self) {
        for mail in std::iter::from_fn(|| self.mailbox.queue.pop()).take(TASKS_PER_TURN) {
            match mail {
                Mail::Task(task) if task.metadata().get() => drop(task),
                Mail::Task(task) => drop(task.run()),
                Mail::Job(job) => {
                    self.family.replace(self.tasks.clone());
                    job();
                }
            }
        }
    }

    /// Submits and reaps I/O, sleeping until the next event if nothing is ready to run.
    fn wait(&self, has_work: impl Fn() -> bool) {
        let Some(reactor) = &self.reactor else {
            if self.mailbox.queue.is_empty() && !has_work() {
                let pause = self.clock.until_next_timer();
                self.clock.skip(pause.expect("the simulation is deadlocked"));
            }
            return;
        };
        let idle = self.mailbox.fall_asleep() && !has_work();
        reactor.turn(if idle { self.clock.until_next_timer() } else { Some(Duration::ZERO) });
        self.mailbox.wake_up();
        reactor.deliver();
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        let _entered = self.enter();
        // Dropping a task may spawn another, and another thread may be part-way through a wake-up.
        while !self.0.tasks.is_empty() {
            self.0.tasks.end();
            while self.0.mailbox.queue.pop().is_some() {}
        }
        self.0.mailbox.close();
    }
}

async fn answer_bell(mailbox: Arc<Mailbox>) {
    while readable(&mailbox.bell).await.is_ok() {
        let _ = rustix::io::read(&mailbox.bell, &mut [0; 8]);
    }
}

struct MainIsDue {
    flag: AtomicBool,
    mailbox: Arc<Mailbox>,
}

impl Wake for MainIsDue {
    fn wake(self: Arc<Self>) {
        self.flag.store(true, SeqCst);
        self.mailbox.rouse();
    }
}

struct Entered(Option<Rc<Core>>);

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

pub(crate) fn with<T>(use_shard: impl FnOnce(&Core) -> T) -> T {
    CURRENT.with_borrow(|core| use_shard(core.as_deref().expect("this thread is running a shard")))
}

/// Like [`with`], for code that may also run outside a shard.
pub(crate) fn try_with<T>(use_shard: impl FnOnce(&Core) -> T) -> Option<T> {
    CURRENT.try_with(|core| core.borrow().as_deref().map(use_shard)).ok()?
}

/// A random number, fit for identifiers and jitter but not for keys.
pub fn random() -> u64 {
    with(|shard| shard.random.borrow_mut().u64(..))
}

/// What this shard does its I/O with: `None` in a simulation.
pub fn backend() -> Option<Backend> {
    with(|shard| shard.reactor.as_ref().map(|reactor| reactor.backend()))
}
