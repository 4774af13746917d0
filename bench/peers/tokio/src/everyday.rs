//! The workloads of polder/everyday.c.

use kanal::bounded_async;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{oneshot, watch, Notify, RwLock};
use tokio::time::{sleep, timeout};
use tokio::{spawn, task::JoinHandle};

const PARTIES: u64 = 4;
const MPMC_CAPACITY: usize = 256;
const LOCK_USERS: u64 = 32;
const WRITE_ONE_IN: u64 = 100;
const TABLE_LENGTH: usize = 8;
const NAPS: u64 = 20;
const GATE_ROUNDS: u64 = 5;
const CLIENTS: u64 = 1000;
const SERVERS: u64 = 4;
const CHANNEL_CAPACITY: usize = 128;
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Starts all the tasks before it waits for any.
pub async fn sum_of(tasks: impl IntoIterator<Item = JoinHandle<u64>>) -> u64 {
    let mut sum = 0u64;
    for task in Vec::from_iter(tasks) {
        sum = sum.wrapping_add(task.await.unwrap());
    }
    sum
}

pub async fn mpmc(messages: u64) -> u64 {
    let (sender, receiver) = bounded_async(MPMC_CAPACITY);
    let share = messages / PARTIES;
    sum_of((0..PARTIES).map(|_| {
        let (sender, receiver) = (sender.clone(), receiver.clone());
        spawn(async move {
            for i in 0..share {
                sender.send(i).await.unwrap();
            }
        });
        spawn(async move {
            let mut sum = 0;
            for _ in 0..share {
                sum += receiver.recv().await.unwrap();
            }
            sum
        })
    }))
    .await
}

pub async fn rwlock(operations: u64) -> u64 {
    let table = Arc::new(RwLock::new([0u64; TABLE_LENGTH]));
    let consistent = sum_of((0..LOCK_USERS).map(|user| {
        let table = table.clone();
        spawn(async move {
            let mut consistent = 0;
            for i in user..user + operations / LOCK_USERS {
                if i % WRITE_ONE_IN == 0 {
                    table.write().await.iter_mut().for_each(|entry| *entry += 1);
                } else {
                    let entries = table.read().await;
                    let sum: u64 = entries.iter().sum();
                    consistent += u64::from(sum == entries[0] * TABLE_LENGTH as u64);
                }
            }
            consistent
        })
    }))
    .await;
    let writes = table.read().await[0];
    consistent + writes * TABLE_LENGTH as u64
}

pub async fn sleepers(tasks: u64) -> u64 {
    sum_of((0..tasks).map(|number| {
        spawn(async move {
            let mut slept = 0;
            for nap in 0..NAPS {
                let milliseconds = 1 + (number + nap) % 5;
                sleep(Duration::from_millis(milliseconds)).await;
                slept += milliseconds;
            }
            slept
        })
    }))
    .await
}

pub async fn gate(tasks: u64) -> u64 {
    let mut passed = 0;
    for _ in 0..GATE_ROUNDS {
        let (opener, gate) = watch::channel(());
        let arrivals = Arc::new((AtomicU64::new(0), Notify::new()));
        let crowd = Vec::from_iter((0..tasks).map(|_| {
            let (mut gate, arrivals) = (gate.clone(), arrivals.clone());
            spawn(async move {
                let (count, all_here) = &*arrivals;
                if count.fetch_add(1, Ordering::SeqCst) + 1 == tasks {
                    all_here.notify_one();
                }
                u64::from(gate.changed().await.is_ok())
            })
        }));
        arrivals.1.notified().await;
        opener.send(()).unwrap();
        passed += sum_of(crowd).await;
    }
    passed
}

pub async fn calls(count: u64) -> u64 {
    let (requests, inbox) = bounded_async::<(u64, oneshot::Sender<u64>)>(CHANNEL_CAPACITY);
    for _ in 0..SERVERS {
        let inbox = inbox.clone();
        spawn(async move {
            while let Ok((argument, reply)) = inbox.recv().await {
                reply.send(2 * argument + 1).unwrap();
            }
        });
    }
    sum_of((0..CLIENTS).map(|_| {
        let requests = requests.clone();
        spawn(async move {
            let mut sum = 0;
            for argument in 0..count / CLIENTS {
                let (reply, answer) = oneshot::channel();
                let call = async {
                    requests.send((argument, reply)).await.unwrap();
                    answer.await.unwrap()
                };
                sum += timeout(CALL_TIMEOUT, call).await.expect("a call timed out");
            }
            sum
        })
    }))
    .await
}
