//! The tokio side of the benchmarks, with the command line and output of common/workload.h.

mod everyday;
mod grid;
mod work;

use grid::Shape;
use std::{env, fs, process};

fn usage() -> ! {
    eprintln!("usage: tokio-workloads WORKLOAD WORKERS SIZE");
    process::exit(2)
}

fn number(text: &str) -> u64 {
    text.parse().unwrap_or_else(|_| usage())
}

fn report(name: &str, value: f64) {
    println!("{name} {value:.4}");
}

fn peak_kib() -> u64 {
    let status = fs::read_to_string("/proc/self/status").expect("cannot read /proc/self/status");
    let (_, rest) = status.split_once("VmHWM:").expect("no VmHWM");
    number(rest.split_whitespace().next().expect("no VmHWM"))
}

async fn run(workload: String, size: u64) -> u64 {
    match workload.split(':').collect::<Vec<_>>()[..] {
        ["stages"] => grid::run(Shape::Pipeline, 0, 2000, size).await,
        ["pool"] => grid::run(Shape::Pool, 64, 300, size).await,
        ["mpmc"] => everyday::mpmc(size).await,
        ["rwlock"] => everyday::rwlock(size).await,
        ["sleepers"] => everyday::sleepers(size).await,
        ["gate"] => everyday::gate(size).await,
        ["calls"] => everyday::calls(size).await,
        ["arithmetic"] => work::arithmetic(size),
        [name, capacity, work_ns] => {
            let shape = match name {
                "grid-pipeline" => Shape::Pipeline,
                "grid-pool" => Shape::Pool,
                "grid-fan-in" => Shape::FanIn,
                "grid-fan-out" => Shape::FanOut,
                _ => usage(),
            };
            grid::run(shape, number(capacity) as usize, number(work_ns), size).await
        }
        _ => usage(),
    }
}

fn main() {
    let arguments: Vec<String> = env::args().collect();
    let [_, workload, workers, size] = &arguments[..] else {
        usage()
    };
    let (workers, size) = (number(workers), number(size));
    if workers == 0 || size == 0 {
        usage()
    }
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers as usize)
        .enable_time()
        .build()
        .expect("cannot start the runtime");
    // Spawned, because block_on would run it on one more thread than the others get.
    let first = runtime.spawn(run(workload.clone(), size));
    println!("checksum {}", runtime.block_on(first).unwrap());
    report("peak_mib", peak_kib() as f64 / 1024.0);
}
