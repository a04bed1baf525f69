//! The kernels one at a time, compile time, the exchange, and the machine's memory latency to set them beside.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{BatchSize, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use slog_jit::{Engine, Options};
use slog_rt::net::exchange::{Algorithm, Exchange};

const ROWS: u64 = 1 << 18;

fn engine(source: &str) -> Engine {
    let mut options = Options::default();
    options.threads = 1;
    let mut engine = Engine::new(options).unwrap();
    engine.add_source("benchmark", source).unwrap();
    engine
}

/// Times one new rule over `ROWS` scattered pairs that are already there.
fn kernels(criterion: &mut Criterion) {
    let pairs = format!("[(range 0 {ROWS} n) --> (pair n {{% {{* n 40503}} {ROWS}}})]");
    let mut group = criterion.benchmark_group("kernel");
    group.throughput(Throughput::Elements(ROWS)).sample_size(10);
    for (name, rule) in [
        ("insert", "[(pair x y) --> (copy y x x)]"),
        ("join", "[(pair x y) (pair y z) --> (two x z)]"),
        ("intern", "[(pair x y) --> (holds (box x y))]"),
    ] {
        let prepare = || {
            let mut engine = engine(&pairs);
            engine.run().unwrap();
            engine.add_source("rule", rule).unwrap();
            engine
        };
        group.bench_function(name, |bencher| {
            bencher.iter_batched_ref(prepare, |engine| engine.run().unwrap(), BatchSize::PerIteration)
        });
    }
}

fn compile(criterion: &mut Criterion) {
    for (name, source) in [
        ("paths", include_str!("../examples/paths.slog")),
        ("dependent", include_str!("../examples/types/dependent.slog")),
    ] {
        criterion.bench_function(&format!("compile/{name}"), |bencher| bencher.iter(|| engine(source).run().unwrap()));
    }
}

fn all_to_all(ranks: usize, algorithm: Algorithm, words: usize, repeats: u64) -> Duration {
    let start = Instant::now();
    std::thread::scope(|scope| {
        for comm in slog_rt::net::loopback::connect(ranks) {
            scope.spawn(move || {
                let mut exchange = Exchange::new(Box::new(comm));
                exchange.algorithm = algorithm;
                (0..repeats).for_each(|_| _ = black_box(exchange.all_to_all(vec![vec![7; words]; ranks], 0)));
            });
        }
    });
    start.elapsed()
}

fn exchange(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("exchange");
    group.sample_size(10).warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_secs(1));
    for (ranks, words) in [16, 64].into_iter().flat_map(|ranks| [1, 64, 256, 1024, 4096].map(|words| (ranks, words))) {
        for algorithm in [Algorithm::Bruck, Algorithm::Direct] {
            let id = BenchmarkId::new(format!("{ranks} ranks, {words} words a parcel"), format!("{algorithm:?}"));
            group.bench_function(id, |bencher| {
                bencher.iter_custom(|repeats| all_to_all(ranks, algorithm, words, repeats))
            });
        }
    }
}

/// Each load's address is the last one's value, around one cycle through 512 MB.
fn memory_latency(criterion: &mut Criterion) {
    let slots = 1u32 << 27;
    let next: Vec<u32> = (0..slots).map(|at| at.wrapping_mul(1_664_525).wrapping_add(1_013_904_223) % slots).collect();
    let mut at = 0;
    criterion.bench_function("memory latency", |bencher| bencher.iter(|| at = black_box(next[at as usize])));
}

criterion_group!(benches, kernels, compile, exchange, memory_latency);
criterion_main!(benches);
