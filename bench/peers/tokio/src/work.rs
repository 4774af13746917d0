//! The arithmetic of common/work.h.

use std::{env, time::Instant};

pub fn steps_for(nanoseconds: u64) -> u64 {
    let rate = env::var("BENCH_STEPS_PER_MS").map_or(620_000, |text| crate::number(&text));
    (nanoseconds * rate + 500_000) / 1_000_000
}

#[inline(never)]
pub fn work(mut value: u64, steps: u64) -> u64 {
    for _ in 0..steps {
        value = (value ^ (value >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
    value
}

pub fn finish_timed(start: Instant, sum: u64) -> u64 {
    crate::report("elapsed_us", start.elapsed().as_secs_f64() * 1e6);
    sum & i64::MAX as u64
}

pub fn arithmetic(steps: u64) -> u64 {
    let start = Instant::now();
    finish_timed(start, std::hint::black_box(work(1, steps)))
}
