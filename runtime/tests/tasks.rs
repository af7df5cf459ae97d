use std::cell::{Cell, RefCell};
use std::future::pending;
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;
use penstock_runtime::{
    Elapsed, Scope, Semaphore, Shard, ShardOptions, ShardThread, Signal, now, random, sleep, spawn,
    timeout, yield_now,
};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn virtual_time_jumps_to_the_next_timer() {
    Shard::simulated(0).block_on(async {
        let start = now();
        assert_eq!(timeout(HOUR, sleep(2 * HOUR)).await, Err(Elapsed));
        assert_eq!(timeout(2 * HOUR, sleep(HOUR)).await, Ok(()));
        assert_eq!(start.elapsed(), 2 * HOUR);
    });
}

#[test]
fn a_seed_decides_the_order_of_events() {
    let order = |seed| {
        let order = Rc::new(RefCell::new(Vec::new()));
        let sleeper = |index| {
            let order = order.clone();
            spawn(
                sleep(Duration::from_millis(random() % 10))
                    .map(move |()| order.borrow_mut().push(index)),
            )
        };
        Shard::simulated(seed).block_on(async { join_all((0..50).map(sleeper)).await });
        order.take()
    };
    assert_eq!(order(1), order(1));
    assert_ne!(order(1), order(2));
}

#[test]
fn dropping_a_scope_stops_and_frees_the_tasks_that_its_tasks_spawned() {
    Shard::simulated(0).block_on(async {
        let (scope, ticks) = (Scope::default(), Rc::new(Cell::new(0)));
        let counted = ticks.clone();
        let ticker = async move {
            loop {
                counted.set(counted.get() + 1);
                sleep(HOUR).await;
            }
        };
        scope.run(async { spawn(ticker).detach() }).await;
        sleep(HOUR * 3 / 2).await;
        drop(scope);
        sleep(10 * HOUR).await;
        assert_eq!((ticks.get(), Rc::strong_count(&ticks)), (2, 1));
    });
}

#[test]
fn a_semaphore_serves_in_order_and_skips_a_waiter_that_gave_up() {
    Shard::simulated(0).block_on(async {
        let (semaphore, served) = (Semaphore::new(3), Rc::new(RefCell::new(Vec::new())));
        let held = semaphore.acquire(2).await;
        let wait = |units| {
            let (semaphore, served) = (semaphore.clone(), served.clone());
            spawn(async move {
                semaphore.acquire(units).map(|_permit| served.borrow_mut().push(units)).await
            })
        };
        let (quitter, large, small) = (wait(2), wait(3), wait(1));
        sleep(HOUR).await;
        assert!(served.borrow().is_empty(), "one unit is free, but not for the last in line");
        drop((quitter, held));
        join_all([large, small]).await;
        assert_eq!((served.take(), semaphore.available()), (vec![3, 1], 3));
    });
}

#[test]
fn a_signal_wakes_only_those_whose_condition_holds() {
    Shard::simulated(0).block_on(async {
        let state = Rc::new((Signal::default(), Cell::new(0)));
        let wait_for = |level| {
            let state = state.clone();
            spawn(async move { state.0.until(|| state.1.get() >= level).await })
        };
        let (low, high) = (wait_for(1), wait_for(2));
        yield_now().await;
        state.1.set(1);
        state.0.notify();
        low.await;
        assert_eq!(timeout(HOUR, high).await, Err(Elapsed));
    });
}

#[test]
fn other_threads_wake_a_sleeping_shard_and_learn_when_it_has_stopped() {
    let thread = ShardThread::start("test", ShardOptions::default()).unwrap();
    let handle = thread.handle().clone();
    for round in 0..5000 {
        assert_eq!(block_on(handle.run(move || async move { round })), Some(round));
    }
    let never = handle.run(pending::<()>);
    drop(thread);
    assert_eq!(block_on(never), None);
    assert_eq!(block_on(handle.run(|| async {})), None);
}

#[test]
fn a_pinned_shard_runs_on_its_core_alone() {
    let core = penstock_runtime::Placement::choose(&Default::default(), 1).core(0).unwrap();
    let thread =
        ShardThread::start("test", ShardOptions { core: Some(core), ..Default::default() })
            .unwrap();
    let allowed = block_on(
        thread.handle().run(|| async { rustix::thread::sched_getaffinity(None).unwrap() }),
    )
    .unwrap();
    assert!(allowed.count() == 1 && allowed.is_set(core));
}
