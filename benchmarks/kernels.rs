//! The kernels and the phases of a run one at a time, small programs, the exchange, and the machine's memory latency to set
//! them beside.

use std::hint::black_box;
use std::io::Write;
use std::time::{Duration, Instant};

use criterion::{BatchSize, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use slog_jit::{Engine, Options};
use slog_rt::net::exchange::{Algorithm, Exchange};
use slog_threads::Pool;

const ROWS: u64 = 1 << 18;

/// One thread, and then all the cores.
fn thread_counts() -> [usize; 2] {
    [1, Options::default().threads.max(2)]
}

fn engine(threads: usize, source: &str) -> Engine {
    let mut options = Options::default();
    options.threads = threads;
    let mut engine = Engine::new(options).unwrap();
    engine.add_source("benchmark", source).unwrap();
    engine
}

/// An engine that has `ROWS` scattered pairs.
fn with_pairs(threads: usize) -> Engine {
    let mut engine = engine(threads, &format!("[(range 0 {ROWS} n) --> (pair n {{% {{* n 40503}} {ROWS}}})]"));
    engine.run().unwrap();
    engine
}

/// Times one new rule over the pairs. On several threads that is rounds of deriving and merging.
fn kernels(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("kernel");
    group.throughput(Throughput::Elements(ROWS)).sample_size(10);
    for (name, rule) in [
        ("insert", "[(pair x y) --> (copy y x x)]"),
        ("join", "[(pair x y) (pair y z) --> (two x z)]"),
        ("index", "[(pair x y) (pair z y) (pair x w) --> (both z w)]"),
        ("intern", "[(pair x y) --> (holds (box x y))]"),
        ("aggregate", "[(pair x _) --> (total x {sum pair x})]"),
    ] {
        for threads in thread_counts() {
            let prepare = || {
                let mut engine = with_pairs(threads);
                engine.add_source("rule", rule).unwrap();
                engine
            };
            group.bench_function(BenchmarkId::new(name, threads), |bencher| {
                bencher.iter_batched_ref(prepare, |engine| engine.run().unwrap(), BatchSize::PerIteration)
            });
        }
    }
}

/// The phases before and after the rules.
fn files(criterion: &mut Criterion) {
    let (mut group, folder) = (criterion.benchmark_group("file"), tempfile::tempdir().unwrap());
    let text: String = (0..ROWS).map(|n| format!("package.Class{}\tmethod{n}\t{n}\n", n % 4099)).collect();
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    zipped.write_all(text.as_bytes()).unwrap();
    std::fs::write(folder.path().join("plain.tsv"), text).unwrap();
    std::fs::write(folder.path().join("zipped.tsv.gz"), zipped.finish().unwrap()).unwrap();
    group.throughput(Throughput::Elements(ROWS)).sample_size(10);
    for threads in thread_counts() {
        for file in ["plain.tsv", "zipped.tsv.gz"] {
            let read = |engine: &mut Engine| engine.add_data(folder.path().join(file)).and_then(|()| engine.run());
            group.bench_function(BenchmarkId::new(format!("read {file}"), threads), |bencher| {
                bencher.iter_batched_ref(|| engine(threads, ""), |it| read(it).unwrap(), BatchSize::PerIteration)
            });
        }
        let mut engine = with_pairs(threads);
        group.bench_function(BenchmarkId::new("sort", threads), |it| it.iter(|| engine.facts("pair", 2).unwrap()));
        let saved = folder.path().join("saved.slogdb");
        group.bench_function(BenchmarkId::new("save", threads), |it| it.iter(|| engine.save(&saved).unwrap()));
    }
}

/// What it costs to start and end a phase with nothing in it.
fn phase(criterion: &mut Criterion) {
    let pool = Pool::new(thread_counts()[1], false);
    let mut items = vec![0; pool.threads()];
    criterion.bench_function("empty phase", |bencher| bencher.iter(|| pool.for_each(&mut items, |item| *item += 1)));
}

fn latency(criterion: &mut Criterion) {
    for (name, source) in [
        ("paths", include_str!("../examples/paths.slog")),
        ("dependent", include_str!("../examples/types/dependent.slog")),
    ] {
        for threads in thread_counts() {
            let name = format!("source to answer/{name}/{threads}");
            criterion.bench_function(&name, |bencher| bencher.iter(|| engine(threads, source).run().unwrap()));
        }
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

criterion_group!(benches, kernels, files, phase, latency, exchange, memory_latency);
criterion_main!(benches);
