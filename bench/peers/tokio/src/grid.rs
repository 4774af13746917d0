//! The shapes of polder/grid.c.

use crate::work::{finish_timed, steps_for, work};
use kanal::{bounded_async, AsyncReceiver, AsyncSender};
use std::time::Instant;
use tokio::spawn;

const STAGES: usize = 4;
const CREW: u64 = 8;

pub enum Shape {
    Pipeline,
    Pool,
    FanIn,
    FanOut,
}

async fn source(output: AsyncSender<u64>, first: u64, stride: u64, last: u64, steps: u64) {
    for item in (first..=last).step_by(stride as usize) {
        output.send(work(item, steps)).await.unwrap();
    }
}

async fn relay(input: AsyncReceiver<u64>, output: AsyncSender<u64>, steps: u64) {
    while let Ok(item) = input.recv().await {
        output.send(work(item, steps)).await.unwrap();
    }
}

async fn sink(input: AsyncReceiver<u64>, steps: u64) -> u64 {
    let mut sum = 0u64;
    while let Ok(item) = input.recv().await {
        sum = sum.wrapping_add(work(item, steps));
    }
    sum
}

pub async fn run(shape: Shape, capacity: usize, work_ns: u64, items: u64) -> u64 {
    let steps = steps_for(work_ns);
    let start = Instant::now();
    let (output, mut input) = bounded_async(capacity);
    let mut sinks = Vec::new();
    match shape {
        Shape::Pipeline => {
            spawn(source(output, 1, 1, items, steps));
            for _ in 2..STAGES {
                let (output, next) = bounded_async(capacity);
                spawn(relay(input, output, steps));
                input = next;
            }
            sinks.push(spawn(sink(input, steps)));
        }
        Shape::Pool => {
            let (results, collected) = bounded_async(capacity);
            spawn(source(output, 1, 1, items, 0));
            for _ in 0..CREW {
                spawn(relay(input.clone(), results.clone(), steps));
            }
            sinks.push(spawn(sink(collected, 0)));
        }
        Shape::FanIn => {
            for first in 1..=CREW {
                spawn(source(output.clone(), first, CREW, items, steps));
            }
            drop(output);
            sinks.push(spawn(sink(input, 0)));
        }
        Shape::FanOut => {
            spawn(source(output, 1, 1, items, 0));
            sinks.extend((0..CREW).map(|_| spawn(sink(input.clone(), steps))));
        }
    }
    finish_timed(start, crate::everyday::sum_of(sinks).await)
}
