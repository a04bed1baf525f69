//! The public API, and with it the desugarer against answers that are worked out here, in Rust.

mod support;

use proptest::prelude::*;
use slog_jit::{Engine, Options, Value};

fn engine(source: &str) -> Engine {
    let mut engine = Engine::new(Options::default()).unwrap();
    engine.add_source("test", source).unwrap();
    engine
}

fn answers(engine: &mut Engine, pattern: &str) -> Vec<String> {
    engine.query(pattern).unwrap().iter().map(|fact| fact.to_string()).collect()
}

fn list(items: &[i64]) -> String {
    format!("{items:?}").replace(',', "")
}

#[test]
fn results_can_be_walked_and_given_back() {
    let facts = engine(r#"(a (b 1 ["x" (c)]))"#).facts("a", 1).unwrap();
    let Some(Value::Fact(nested)) = facts.iter().next().unwrap().fields().next() else { panic!() };
    let [Value::Int(1), Value::List(items)] = nested.fields().collect::<Vec<_>>()[..] else { panic!() };
    assert!(matches!(items.items().collect::<Vec<_>>()[..], [Value::Str("x"), Value::Fact(c)] if c.name() == "c"));
    let mut other = engine("[(b n _) --> (seen n)]");
    other.add_fact("copy", &[Value::Fact(nested)]).unwrap();
    assert_eq!(answers(&mut other, "(seen _)"), ["(seen 1)"]);
    assert!(other.add_fact("no name", &[]).is_err() && other.add_fact("big", &[Value::Int(i64::MAX)]).is_err());
}

#[test]
fn data_comes_from_a_file_or_a_folder() {
    let folder = support::Folder::new();
    let (edges, broken) = (folder.file("edge.csv", "1,2\n"), folder.file("edge.tsv", "7\t8\n9\n"));
    let mut engine = engine("[(edge x y) (edge y z) --> (hop x z)]");
    engine.add_data(edges).unwrap();
    let error = engine.add_data(&broken).unwrap_err().to_string();
    assert!(error.contains("edge.tsv:2"), "{error}");
    std::fs::write(broken, "2\t3\n").unwrap();
    engine.add_data(folder.path("")).unwrap();
    assert_eq!(answers(&mut engine, "(edge _ _)"), ["(edge 1 2)", "(edge 2 3)"]);
    assert_eq!(answers(&mut engine, "(hop _ _)"), ["(hop 1 3)"]);
}

#[test]
fn an_equivalence_takes_in_facts_and_rules_from_any_run() {
    let mut engine = engine("(same 1 2) (same 3 4) (same 5 6) (link 6 7)");
    for (source, class) in [
        ("[(same x y) --> (same y x)]", &[2][..]),
        ("[(same x y) (same y z) --> (same x z)]", &[1, 2]),
        ("(same 3 2)", &[1, 2, 3, 4]),
        ("[(link x y) --> (same x y)] (link 4 5)", &[1, 2, 3, 4, 5, 6, 7]),
        ("(box (same 8 7))", &[1, 2, 3, 4, 5, 6, 7, 8]),
    ] {
        engine.add_source("more", source).and_then(|()| engine.run()).unwrap();
        assert_eq!(answers(&mut engine, "(same 1 _)"), Vec::from_iter(class.iter().map(|n| format!("(same 1 {n})"))));
    }
}

#[test]
fn a_failed_run_is_taken_back() {
    let mut options = Options::default();
    options.max_facts = Some(100);
    let mut engine = Engine::new(options).unwrap();
    engine.add_source("facts", "(n 0)").and_then(|()| engine.run()).unwrap();
    let error = engine.add_source("rule", "[(n x) --> (n {add1 x})]").and_then(|()| engine.run()).unwrap_err();
    assert!(error.to_string().contains("rule:1:1"), "{error}");
    assert_eq!(answers(&mut engine, "(n _)"), ["(n 0)"]);
}

#[test]
#[cfg(target_os = "linux")]
fn dropping_an_engine_frees_its_code() {
    let code = || {
        std::fs::read_to_string("/proc/self/maps")
            .unwrap()
            .lines()
            .filter(|line| line.contains(" r-xp 00000000 00:00 0") && !line.contains('['))
            .count()
    };
    // In a process of its own, since other tests make code too.
    if std::env::var_os("SLOG_TEST_ALONE").is_none() {
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        assert!(
            support::finish(alone.arg("dropping_an_engine").env("SLOG_TEST_ALONE", "1"), "")
                .success()
                .contains("1 passed")
        );
        return;
    }
    let mut engine = engine("(n 0) [(n x) (< x 10) --> (n {add1 x})]");
    engine.run().unwrap();
    assert_eq!(code(), 0, "so little work needs no code");
    engine.add_source("more", "[(n x) (< x 100000) --> (n {add1 x})]").unwrap();
    engine.run().unwrap();
    assert!(code() > 0);
    drop(engine);
    assert_eq!(code(), 0);
}

proptest! {
    #![proptest_config(support::config(12))]

    #[test]
    fn lists_sort_split_and_fold_as_in_rust(items in prop::collection::vec(-5..9i64, 0..9)) {
        let rules = "[(given xs) --> (mine {sort !do(xs)})] [(given [a ... x b ...]) --> (cut a x b)] (folded {count cut _ _ _} {sum member})
            [(given [_ ... x _ ...]) --> (member x)] [(member x) ~(given [_ ... x _ ... x _ ...]) --> (once x)]";
        let mut engine = engine(&format!("{}\n{rules} (given {})", include_str!("../examples/lists.slog"), list(&items)));
        let cuts: Vec<String> = (0..items.len()).map(|at| format!("(cut {} {} {})", list(&items[..at]), items[at], list(&items[at + 1..]))).collect();
        prop_assert_eq!(answers(&mut engine, "(cut _ _ _)"), cuts);
        let mut sorted = items.clone();
        sorted.sort();
        prop_assert_eq!(answers(&mut engine, "(mine _)"), [format!("(mine {})", list(&sorted))]);
        let runs = || sorted.chunk_by(i64::eq);
        prop_assert_eq!(answers(&mut engine, "(once _)"), runs().filter(|run| run.len() == 1).map(|run| format!("(once {})", run[0])).collect::<Vec<_>>());
        prop_assert_eq!(answers(&mut engine, "(folded _ _)"), [format!("(folded {} {})", items.len(), runs().map(|run| run[0]).sum::<i64>())]);
    }

    /// Large and scattered enough to pass through every kind of set, and to be gathered, renumbered and deferred.
    #[test]
    fn closures_equal_a_search(nodes in 20..400usize, stride in prop::sample::select(vec![1, 33, 1 << 35]), seeds in prop::collection::vec(any::<(u16, u16)>(), 30..500)) {
        let edges: Vec<[usize; 2]> = seeds.iter().map(|&(a, b)| [a as usize % nodes, b as usize % nodes]).collect();
        let mut engine = engine("[(edge x y) --> (path x y) (twice x y)] [(path x y) (edge y z) --> (path x z)] [(twice x y) (twice y z) --> (twice x z)]
            [(edge p x) (edge p y) --> (same x y)] [(same a b) (edge a x) (edge b y) --> (same x y)]");
        engine.add_facts("edge", edges.iter().map(|edge| edge.map(|node| Value::Int(node as i64 * stride)))).unwrap();
        let onward: Vec<Vec<usize>> = (0..nodes).map(|node| edges.iter().filter(|edge| edge[0] == node).map(|edge| edge[1]).collect()).collect();
        let closure = |mut stack: Vec<[usize; 2]>, next: &dyn Fn([usize; 2]) -> Vec<[usize; 2]>| {
            let mut seen = std::collections::HashSet::new();
            while let Some(pair) = stack.pop() {
                stack.extend(if seen.insert(pair) { next(pair) } else { Vec::new() });
            }
            seen.len() as u64
        };
        let children = |[a, b]: [usize; 2]| onward[a].iter().flat_map(|&x| onward[b].iter().map(move |&y| [x, y])).collect::<Vec<_>>();
        let paths = closure(edges.clone(), &|[x, y]| onward[y].iter().map(|&z| [x, z]).collect());
        let same = closure((0..nodes).flat_map(|p| children([p, p])).collect(), &children);
        prop_assert_eq!(&engine.relations().unwrap()[1..].iter().map(|relation| relation.count).collect::<Vec<_>>(), &[paths, same, paths]);
    }
}

#[test]
fn a_relation_stops_being_an_equivalence_when_it_is_given_a_pair_one_way() {
    let mut engine = Engine::new(Options::default()).unwrap();
    let rules = "(edge 1 2) [(edge a b) --> (same a b) (same b a)] [(same a b) (same b c) --> (same a c)]";
    for (step, size) in [(rules, 4), ("(same 2 3)", 6), ("[(same a b) --> (same b a)]", 9)] {
        engine.add_source("step", step).unwrap();
        assert_eq!(engine.facts("same", 2).unwrap().iter().count(), size, "{step}");
    }
}

#[test]
fn rules_whose_results_are_refused_leave_none_behind() {
    let contradiction = "[(seen x) ~(marked x) --> (holds (mark x))] [(mark y) --> (marked y)]";
    let partial_join = "(comp same) [(number? x) --> (same x x x)] (lattice best same) [(seen x) --> (best x)]";
    for rules in [contradiction, partial_join] {
        let mut engine = engine(&format!("(given 0) (given 1) {rules}"));
        engine.run().unwrap();
        engine.add_source("step", "[(given x) --> (seen x)]").unwrap();
        assert!(engine.run().is_err(), "{rules}");
        assert_eq!(engine.facts("seen", 1).unwrap().iter().count(), 0, "{rules}");
        assert_eq!(engine.facts("given", 1).unwrap().iter().count(), 2, "{rules}");
    }
}
