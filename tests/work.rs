//! How much work a run does, as `--stats` counts it. Counts, unlike times, do not depend on the machine.

mod support;

use serde_json::Value;
use support::{ALONE, FINE, Folder, Mode, slog};

struct Counted {
    sizes: String,
    stats: Value,
}

impl Counted {
    fn total(&self, list: &str, key: &str) -> u64 {
        self.stats[list].as_array().unwrap().iter().map(|item| item[key].as_u64().unwrap()).sum()
    }
}

fn edge_file(folder: &Folder, edges: impl Iterator<Item = [u64; 2]>) -> String {
    folder.file("edge.tsv", edges.map(|[from, to]| format!("{from}\t{to}\n")).collect::<String>())
}

fn count(mode: Mode, rules: &str, edges: impl Iterator<Item = [u64; 2]>) -> Counted {
    count_file(mode, ("p.slog", rules), edges)
}

fn count_file(mode: Mode, (name, program): (&str, &str), edges: impl Iterator<Item = [u64; 2]>) -> Counted {
    let folder = Folder::new();
    edge_file(&folder, edges);
    let arguments = [&folder.file(name, program), "-F", &folder.path(""), "--stats", &folder.path("stats")];
    let sizes = mode.run(&arguments).success();
    Counted { sizes, stats: serde_json::from_str(&folder.read("stats")).unwrap() }
}

#[test]
fn an_inequality_keeps_a_set_whole() {
    let run = count(ALONE, "[(edge p x) (edge p y) (=/= x y) --> (sibling x y)]", (0..1000).map(|child| [0, child]));
    assert_eq!(run.sizes, "edge/2\t1000\nsibling/2\t999000\n");
    assert!(run.total("ranks", "rows_visited") < 999_000 / 8);
}

#[test]
fn groups_with_the_same_set_store_it_once() {
    // The 3,000 nodes that lead to node 0 each reach its 500 successors, no two of which share a chunk.
    let edges = || (1..=3000).map(|node| [node, 0]).chain((1..=500).map(|at| [0, 5000 + 40 * at]));
    let rules = "[(edge x y) (edge y z) --> (two x z)] [(two x z) (edge x _) (< x {+ x 1}) --> (any z)]";
    for mode in [ALONE, Mode::Threads(3, "{}")] {
        let run = count(mode, rules, edges());
        assert_eq!(run.sizes, "any/1\t500\nedge/2\t3500\ntwo/2\t1500000\n");
        assert!(run.total("ranks", "table_bytes") < 3000 * 500 * 8 / 8, "{}", run.stats);
    }
}

#[test]
fn scattered_components_cost_no_more_than_compact_ones() {
    let rules = "[(edge a b) --> (same a b) (same b a)] [(same a b) (same b c) --> (same a c)]";
    let [compact, scattered] = [|class, member| 64 * class + member, |class, member| class + 40 * member].map(|node| {
        let node: fn(u64, u64) -> u64 = node;
        count(ALONE, rules, (0..40).flat_map(|class| (1..64).map(move |at| [node(class, at / 2), node(class, at)])))
    });
    assert_eq!([&compact.sizes, &scattered.sizes], ["edge/2\t2520\nsame/2\t163840\n"; 2]);
    assert!(scattered.total("ranks", "rows_visited") < 2 * compact.total("ranks", "rows_visited"));
}

#[test]
fn a_deep_recursion_stops_asking_other_ranks() {
    let mode = Mode::Ranks(4, 1, r#"{"spread_wide":1000,"replicate":40000,"review":64,"tick":64}"#);
    let run = count(mode, "(seen 0) [(seen x) (edge x y) --> (seen y)]", (0..60_000).map(|node| [node, node + 1]));
    assert_eq!(run.sizes, "edge/2\t60000\nseen/1\t60001\n");
    assert!(run.total("strata", "supersteps") < 30_000);
}

/// The edges along three axes, in a block of 40 by 20 by 10 nodes.
fn mesh() -> impl Iterator<Item = [u64; 2]> {
    let edge = |node: u64, (step, size): (u64, u64)| (node / step % size + 1 < size).then_some([node, node + step]);
    (0..8000).flat_map(move |node| [(1, 10), (10, 20), (200, 40)].into_iter().filter_map(move |axis| edge(node, axis)))
}

#[test]
fn ranks_fire_a_recursion_in_one_order() {
    let rules = "[(edge p x) (edge p y) (=/= x y) --> (same x y)] [(same a b) (edge a x) (edge b y) --> (same x y)]";
    let alone = count(ALONE, rules, mesh());
    let spread = count(Mode::Ranks(6, 1, r#"{"spread_wide":1000,"spare_root":6}"#), rules, mesh());
    assert_eq!((&spread.sizes, &spread.stats["ranks"][0]["facts"]), (&alone.sizes, &0.into()), "{}", spread.stats);
    let [alone, spread] = [alone, spread].map(|run| run.total("ranks", "rows_visited"));
    assert!(2 * spread < 5 * alone, "{spread} against {alone}");
}

#[test]
fn a_closure_that_is_too_deep_to_cross_ranks_is_sliced() {
    let rules = "[(edge x y) --> (path x y)] [(path x y) (edge y z) --> (path x z)]";
    let run = count(Mode::Ranks(8, 1, r#"{"spread_wide":1000,"tick":64}"#), rules, (0..6000).map(|at| [at, at + 1]));
    assert_eq!(run.sizes, "edge/2\t6000\npath/2\t18003000\n");
    assert!(run.stats["partitioned"].to_string().contains("sliced"), "{}", run.stats);
    assert!(run.total("strata", "supersteps") < 1000, "{}", run.stats);
}

#[test]
fn a_negation_copies_no_large_relation_to_every_rank() {
    let rules = "[(edge x _) --> (node x)] [(edge x y) --> (path x y)] [(path x y) (edge y z) --> (path x z)]
        [(node x) (node y) ~(path x y) --> (cut x y)]";
    let mode = Mode::Ranks(8, 1, r#"{"spread_wide":10000,"replicate":10000,"tick":64}"#);
    let run = count(mode, rules, (0..3000).map(|node| [node, (node + 1) % 3000]));
    assert_eq!(run.sizes, "cut/2\t0\nedge/2\t3000\nnode/1\t3000\npath/2\t9000000\n");
    // A chunk of 32 facts takes 8 bytes.
    assert!(run.total("ranks", "bytes_sent") < 7 * 9_000_000 / 4);
}

#[test]
fn stats_say_how_threads_and_ranks_were_used() {
    let (rules, ring) = ("[(edge x y) (edge y z) --> (two x z)]", || (0..3000).map(|node| [node, (node + 1) % 3000]));
    let alone = count(Mode::Threads(3, FINE), rules, ring()).stats;
    assert_eq!((&alone["ranks"][0]["threads"], &alone["partitioned"]), (&3.into(), &Value::Array(Vec::new())));
    assert!(alone["ranks"][0]["seconds_serial"].as_f64().is_some_and(|seconds| seconds > 0.0));
    let spread = count(Mode::Ranks(2, 1, r#"{"spread_any":100}"#), rules, ring()).stats;
    assert_eq!(spread["partitioned"][0], serde_json::json!({"relation": "edge/2", "reason": "too large for one rank"}));
}

#[test]
fn words_widen_when_the_keys_run_out_in_any_phase() {
    let (rules, chain) =
        ("[(edge x y) --> (link (to {number->string x}) {* y 4000000000})]", || (0..9000).map(|n| [n, n + 1]));
    let rules = format!("{rules} [(link a _) --> (weight a {{sum link a}})]");
    let sizes = "edge/2\t9000\nlink/2\t9000\nto/1\t9000\nweight/2\t9000\n";
    for (mode, bits) in [
        (ALONE, 32),
        (Mode::Wide(&ALONE), 64),
        (Mode::Threads(1, r#"{"narrow_keys":4096,"small_ints":1}"#), 64),
        (Mode::Threads(3, r#"{"narrow_keys":20480,"is_fine_grained":true}"#), 64),
        (Mode::Ranks(3, 1, r#"{"narrow_keys":5120,"spread_any":9,"spread_atoms":9}"#), 64),
    ] {
        let run = count(mode, &rules, chain());
        assert_eq!((&run.sizes[..], &run.stats["word_bits"]), (sizes, &bits.into()), "{mode:?}");
    }
}

#[test]
fn mirrors_keep_nested_facts_from_sending_the_work_to_rank_0() {
    let rules = "[(edge x _) (range 0 99 i) --> (pair x (both {% x 50} {% i 3}))]";
    let mode = Mode::Ranks(4, 1, r#"{"many_ranks":0,"spread_wide":1000}"#);
    let run = count(mode, rules, (0..20_000).map(|node| [node, 0]));
    assert_eq!(run.sizes, "both/2\t150\nedge/2\t20000\npair/2\t60000\n");
    assert!(2 * run.stats["ranks"][0]["rows_visited"].as_u64().unwrap() < run.total("ranks", "rows_visited"));
}

#[test]
fn rules_that_scan_one_column_share_the_scan() {
    let rules = String::from_iter((0..20).map(|n| format!("[(edge _ y) (> y {n}) --> (above {n} y)]")));
    let rules = format!("[(edge x y) --> (copy x y)] [(copy x y) (edge y x) --> (loop x)] {rules}");
    let run = count(ALONE, &rules, (0..20_000).map(|row| [1000 + 40 * row, row % 10]));
    assert!(run.sizes.starts_with("above/2\t45\n"), "{}", run.sizes);
    assert!(run.total("ranks", "rows_visited") < 10 * 20_000);
}

#[test]
fn heads_that_need_different_atoms_are_not_multiplied() {
    let rules = "[(edge k x) --> (back x k)] [(edge k x) (back y k) --> (left (of x)) (right (of y))]";
    let run = count(ALONE, rules, (0..2000).map(|row| [0, row]));
    assert_eq!(run.sizes, "back/2\t2000\nedge/2\t2000\nleft/1\t2000\nof/1\t2000\nright/1\t2000\n");
    assert!(run.total("ranks", "rows_visited") < 20 * 2000);
}

#[test]
fn a_join_inside_a_pattern_tries_only_the_facts_that_hold_it() {
    let rules = "[(edge _ y) (range 0 9 key) --> (pair y key)] [(edge 0 y) --> (seen y 0) (step (pair y 0))]
        [(seen x key) (step (pair _ key)) (edge x y) --> (seen y key)] [(seen 3000 key) --> (step (pair 3000 key))]";
    let run = count(ALONE, rules, (0..3000).map(|node| [node, node + 1]));
    assert_eq!(run.sizes, "edge/2\t3000\npair/2\t27000\nseen/2\t3000\nstep/1\t2\n");
    assert!(run.total("ranks", "rows_visited") < 100 * 3000);
}

#[test]
fn columns_that_travel_together_do_not_keep_sets_apart() {
    let rules = "[(edge 0 y) --> (user y)] [(user y) --> (holds y 0 0)]
        [(holds 1 a _) (< a 500) (= b {add1 a}) (user y) --> (holds y b b)]";
    let run = count(ALONE, rules, (1..=2000).map(|user| [0, user]));
    assert_eq!(run.sizes, "edge/2\t2000\nholds/3\t1002000\nuser/1\t2000\n");
    assert!(run.total("ranks", "table_bytes") < 1_002_000);
}

#[test]
fn an_equivalence_takes_linear_room() {
    for closure in [
        "[(edge a b) --> (same a b)] [(same a b) --> (same b a)] [(same a b) (same b c) --> (same a c)]",
        "[(edge a b) --> (same a b)] [(same a b) --> (same b a)] [(same b a) (same b c) --> (same a c)]",
        "[(edge a b) --> (same a b) (same b a)] [(same a b) (same b c) --> (same a c)]",
    ] {
        let rules = format!("{closure} [(edge 7 b) (same a b) (edge a _) --> (kin a)]");
        let run = count(ALONE, &rules, (1..100_000).map(|node| [node, node / 2]));
        assert_eq!(run.sizes, "edge/2\t99999\nkin/1\t99999\nsame/2\t10000000000\n");
        assert!(run.total("ranks", "table_bytes") < 200 * 100_000);
    }
}

#[test]
fn threads_that_share_one_costly_fact_find_all_its_matches() {
    let rules = "(hub 0) [(hub h) (edge h x) (edge x y) (edge y z) (= t {+ x z}) (< t 700) --> (far x t)] [(far 1 t) (< t 0) --> (hub t)]";
    let edges =
        || (0..400).flat_map(|x| (1..=if x == 0 { 399 } else { 60 }).map(move |step| [x, (x + step * 7) % 400]));
    let (folder, alone) = (Folder::new(), count(ALONE, rules, edges()));
    let table = edge_file(&folder, edges());
    assert!(slog(&["plan", &folder.file("p.slog", rules), "-F", &table]).success().contains("share"));
    assert_eq!(count(Mode::Threads(4, FINE), rules, edges()).sizes, alone.sizes);
}

#[test]
fn a_common_value_ends_the_sharing_of_a_link() {
    // Nearly all of `wide`'s first values are unique, but every lookup is for the one that is not.
    let rules = "[(edge a b) --> (wide a b {+ b 1} {+ b 2})] [(range 1 200000 b) --> (at 0 b 7)]
        [(at a b tag) (wide a b _ next) --> (at a next tag)]";
    // The first plan derives nothing new, so no stage fills to end a round.
    for mode in [ALONE, Mode::Threads(2, "{}")] {
        let run = count(mode, rules, (1..=50_000).map(|n| if n % 50 == 0 { [0, n] } else { [n, 0] }));
        assert_eq!(run.sizes, "at/3\t199999\nedge/2\t50000\nwide/4\t50000\n");
        assert!(run.total("ranks", "rows_visited") < 200_000 * 1000 / 50, "{mode:?}");
    }
}

#[test]
fn a_union_counts_the_same_whatever_the_size_of_its_table() {
    let (rules, edges) =
        ("[(edge x y) (edge y z) --> (two x z)]", || (0..9000).map(|n| [n % 90, n / 90 * 64 + n % 90]));
    let [small, large] = [r#"{"hot":0,"large_table":1000000}"#, r#"{"hot":0,"large_table":1}"#]
        .map(|tuning| count(Mode::Threads(1, tuning), rules, edges()).total("ranks", "rows_visited"));
    assert_eq!(small, large);
}

#[test]
fn facts_that_move_between_ranks_do_not_fire_again() {
    // Each fact of `seen` costs 500 rows, and most have fired when it is partitioned.
    let rules = "(seen 0 0) [(seen a b) (< b 4999) --> (seen {+ a 7} {+ b 1})]
        [(seen a b) (edge x y) (= {+ a x} {* y b}) --> (seen x a)]";
    let rows = |mode| {
        let run = count(mode, rules, (0..100).map(|at| [1000 * at + 1, 7]));
        assert_eq!(run.sizes, "edge/2\t100\nseen/2\t5000\n");
        (run.total("ranks", "rows_visited"), run.stats["partitioned"].to_string())
    };
    let (spread, partitioned) = rows(Mode::Ranks(2, 1, r#"{"spread_any":1500,"tick":64}"#));
    assert!(partitioned.contains("seen/2"), "{partitioned}");
    assert!(5 * spread < 6 * rows(ALONE).0, "{spread}");
}

#[test]
fn a_relation_that_meets_only_small_ones_is_shared_out_by_its_whole_key() {
    let rules = "(colour 0 5) (colour 1 6) [(edge x y) --> (cell {% x 2} x {+ x y} {- x y})]
        [(cell c x s d) (colour c k) --> (painted k x s d)]";
    let mode = Mode::Ranks(8, 1, r#"{"spread_wide":1000,"splits_buckets":false}"#);
    let run = count(mode, rules, (0..20_000).map(|at| [at, 3 * at]));
    assert_eq!(run.sizes, "cell/4\t20000\ncolour/2\t2\nedge/2\t20000\npainted/4\t20000\n");
    let fullest = run.stats["ranks"].as_array().unwrap().iter().map(|rank| rank["facts"].as_u64().unwrap()).max();
    assert!(6 * fullest.unwrap() < run.total("ranks", "facts"), "{fullest:?}");
}

#[test]
fn nested_facts_that_are_alike_get_neighbouring_keys_on_any_rank() {
    let rules = "[(edge _ j) --> (holds {/ j 512} (item j))] [(holds g i) (range 0 200 c) --> (also g c i)]";
    let mode = Mode::Ranks(4, 1, r#"{"many_ranks":0,"spread_wide":1000}"#);
    let run = count(mode, rules, (0..8192).map(|at| [at, at * 2731 % 8192]));
    assert_eq!(run.sizes, "also/3\t1638400\nedge/2\t8192\nholds/2\t8192\nitem/1\t8192\n");
    assert!(run.total("ranks", "rows_visited") < 1_638_400 / 6);
}

/// Large enough for sieves, gathers and bounds, which small programs never reach. The keys come close together, and far apart.
#[test]
fn batched_lookups_agree_with_the_interpreter() {
    let rules = "[(edge x y) (= 0 {% y 97}) --> (holds x y)] [(holds x h) (edge x y) (< x y) --> (holds y h)]
        [(edge x y) (= 0 {% x 5}) --> (stores x y)] [(holds x h) (stores x y) (holds y g) --> (field h g)]
        [(edge x _) --> (source x)] [(stores x _) (holds x h) (field h g) --> (loaded x g)]
        (lattice least min) [(source x) --> (least x x)] [(least x l) (edge x y) --> (least y l)] (total {sum least _})";
    for spacing in [1, 1_000_003] {
        let edges = || (0..9000u64).map(|n| [n / 3 * spacing, n * n % 7919 * spacing]);
        let sizes = count(Mode::Interpreter, rules, edges()).sizes;
        assert!(sizes.contains("source/1\t3000\n") && !sizes.contains("\t0\n"), "{sizes}");
        let folder = Folder::new();
        let files = [folder.file("p.slog", rules), edge_file(&folder, edges())];
        let shown = ["(source _)", "(field _ _)", "(loaded _ _)", "(total _)"].map(|pattern| ["--query", pattern]);
        let answers = |mode: Mode| mode.run(&[&[&files[0], "-F", &files[1]], shown.as_flattened()].concat()).success();
        let wanted = answers(Mode::Interpreter);
        assert!(["(source ", "(field ", "(loaded ", "(total "].iter().all(|start| wanted.contains(start)));
        let eager = r#"{"hot":0,"large_table":1,"is_fine_grained":true}"#;
        for mode in [ALONE, Mode::Threads(3, eager), Mode::Wide(&Mode::Threads(2, FINE))] {
            assert_eq!(count(mode, rules, edges()).sizes, sizes, "{mode:?}");
            assert!(answers(mode) == wanted, "{mode:?}");
        }
    }
}

#[test]
fn a_rule_whose_guard_fails_is_not_run() {
    let rules = r#"(format "ELF") (reach 0) [(reach x) (edge x y) --> (reach y)]
        [(format "PE") (edge x _) --> (based x)] [(based x) (reach y) (< x y) --> (based y) (reach y)]"#;
    let chain = || (0..2000).map(|node| [node, node + 1]);
    let (guarded, plain) = (count(ALONE, rules, chain()), count(ALONE, rules.lines().next().unwrap(), chain()));
    assert_eq!(guarded.sizes, format!("based/1\t0\n{}", plain.sizes));
    assert_eq!(guarded.total("ranks", "rows_visited"), plain.total("ranks", "rows_visited"));
}

/// Each would try every pair of 3,000 facts, as it is written.
#[test]
fn records_that_are_spread_over_relations_take_linear_work() {
    let records = "[(edge x y) --> (low x x) (high x {+ y 8}) (team x {% x 20})]";
    for (rules, size) in [
        ("[(team a t) (team b t) (low a x) (low b y) (< x y) --> (found a 0)]", 2998),
        ("[(team a t) (team b t) (low a x) (low b y) (< y x) (=/= a b) --> (found a 0)]", 2998),
        ("[(low a l) (high a h) (low b m) (high b k) (<= l k) (<= m h) --> (found a b)]", 8998),
        ("(found 0 0) [(found x _) (low a l) (high a h) (< l {+ x 5}) (< {+ x 10} h) --> (found {+ x 10} 0)]", 3001),
        ("(lattice found min) [(team a t) (low a x) (team b t) (low b y) (< x y) --> (found a y)]", 2998),
        ("[(low a l) (high a h) (low b m) (team b t) (= {+ l h} {+ {* m 2} {+ t 15}}) --> (found a b)]", 1500),
        ("[(low x _) (low y _) (> {* y 2} 5) --> (found x 0)]", 3000),
    ] {
        let run = count(ALONE, &format!("{records} {rules}"), (0..3000).map(|at| [10 * at, 10 * at + 7]));
        assert!(run.sizes.contains(&format!("found/2\t{size}\n")), "{rules}: {}", run.sizes);
        assert!(run.total("ranks", "rows_visited") < 150 * 3000, "{rules}: {}", run.stats);
    }
}

#[test]
fn atoms_that_meet_only_after_a_request_are_not_stored_as_pairs() {
    for (rules, size) in [
        ("[(edge x y) --> (list [y 0 x])] [(edge x _) (list [_ ... x _ ...]) --> (found x 0)]", 1000),
        (
            "(twice ?(of n) {* n 2}) [(edge x _) (edge y _) (twice !(of x) k) (twice !(of {+ y 10}) k) --> (found x y)]",
            999,
        ),
    ] {
        let run = count(ALONE, rules, (0..1000).map(|at| [10 * at, 10 * at + 7]));
        assert!(run.sizes.contains(&format!("found/2\t{size}\n")), "{rules}: {}", run.sizes);
        assert!(run.total("ranks", "facts") < 30 * 1000, "{rules}: {}", run.stats);
    }
}

#[test]
fn a_plan_for_small_relations_is_not_kept_for_one_large_group() {
    let rules = "(n 0) [(n i) (< i 40000) --> (n {+ i 1})] [(near -1) --> (n -1)] [(n i) --> (event i) (at i {* 3 i})] \
        [(event x) (event y) (at x s) (at y t) (< s t) (< t {+ s 7}) --> (near x)]";
    let run = count(ALONE, rules, std::iter::empty());
    assert!(run.sizes.contains("near/1\t40000\n"), "{}", run.sizes);
    assert!(run.total("ranks", "rows_visited") < 40000 * 40000 / 20, "{}", run.stats);
}

#[test]
fn windows_intervals_and_computed_keys_take_linear_work() {
    let slog = [
        ("[(edge x _) (edge _ y) (< {abs {- x y}} 9) --> (found x y)]", 5999),
        ("[(edge x _) (edge _ y) (< x {+ y 9}) (< y {+ x 9}) --> (found x y)]", 5999),
        ("[(edge x _) (edge y _) (edge z _) (< x z) (< z y) (< y {+ x 25}) --> (found x y)]", 2998),
        ("[(edge p q) (edge u v) (<= p v) (<= u q) --> (found p u)]", 3000),
        ("(found 0 0) [(found x _) (edge p q) (<= p x) (< x q) --> (found {+ q 3} p)]", 3001),
        ("[(edge x _) (edge y _) (> {- y x} 95) --> (found x 0)]", 2990),
        ("[(edge x y) --> (t {/ x 15000} x y)] [(t k x _) (t j y _) (> j k) (> y x) --> (found x x)]", 1500),
        ("[(edge x _) (edge y _) (= {* x 2} {* y 3}) --> (found x y)]", 1000),
        ("(found 0 0) [(found k y) (edge p q) (= y {- {* p 2} {- q 7}}) --> (found k {+ y 10})]", 3001),
        (
            "[(edge p _) --> (span 0 p 8)] (found 0 0) [(found k x) (span k p n) (<= p x) (< x {+ p n}) --> (found k {+ p 10})]",
            3001,
        ),
        ("[(edge p q) (edge u v) (< {max p u} {min q v}) --> (found p u)]", 3000),
        ("[(edge p _) --> (span p 15)] [(span p n) (span u m) (< p {+ u m}) (< u {+ p n}) --> (found p u)]", 8998),
        (
            "(found 0 0) [(found x _) (< x 2999) --> (found {+ x 1} 0)] [(found x _) (found y _) (= {* x 3} {* y 7}) --> (found x 1)]",
            3429,
        ),
        ("[(edge x _) --> (name {number->string x})] [(name a) (name b) (string<? a b) --> (found a 0)]", 2999),
        (
            "[(edge x y) --> (t {/ x 15000} x y)] [(t k x _) (t k y _) (t k z _) (=/= x y) (=/= y z) (=/= x z) --> (found x 0)]",
            3000,
        ),
        (
            "[(edge x y) --> (t {/ x 15000} x y)] [(t k x _) (t k y _) (t k z _) (< x y) (=/= y z) (=/= x z) --> (found x 0)]",
            2998,
        ),
        ("[(edge x _) --> (found x 0)] [(found x k) (found y k) (=/= x y) (< k 3) --> (found x {+ k 1})]", 12000),
        ("[(edge x y) --> (t {/ x 15000} x y)] [(t k x _) (t j y _) (=/= x y) --> (found x j)]", 6000),
        ("[(edge x _) (edge y _) (< x y) --> (found x 0) (found y 1)]", 5998),
        ("[(edge x y) --> (t 0 x y)] [(t k x _) (t k y _) (t k z _) (=/= y z) --> (found x 0)]", 3000),
        ("(found 0 0) [(edge x _) (found _ _) --> (found x 1)] [(found x 0) (edge x _) --> (found {+ x 10} 0)]", 6001),
        ("[(edge x _) --> (found x 0)] [(found x k) (found y k) (> {+ y 5} x) (< k 1) --> (found x {+ k 1})]", 6000),
        ("(lattice found min) [(edge x _) (edge y _) (< x y) --> (found x y)]", 2999),
        ("(lattice found max) [(edge x _) (edge y _) (< x y) --> (found x {- x y})]", 2999),
        ("[(edge x _) (edge _ y) (= {abs {- x y}} 3) --> (found x y)]", 2999),
        ("[(edge x p) (edge y q) (<= {+ {abs {- x y}} {abs {- p q}}} 20) --> (found x y)]", 8998),
        ("[(edge x p) (edge y q) (< {+ {* {- x y} {- x y}} {* {- p q} {- p q}}} 9) --> (found x y)]", 3000),
        ("[(edge x _) (edge y _) (< x y) (< {* {- y x} 0.1} 1.5) --> (found x y)]", 2999),
        ("[(edge x _) (edge y _) (= {+ {* 2 x} {* 3 y}} 30000) --> (found x y)]", 501),
        (
            "[(edge x _) --> (name {number->string x})] [(name a) (name b) (< {abs {- {string->number a} {string->number b}}} 11) (< {string->number a} {string->number b}) --> (found a b)]",
            2999,
        ),
    ];
    let declarations = ".decl edge, found(x: T, y: T)\n.input edge(filename = \"edge.tsv\")\n.printsize found";
    let souffle = [
        ("number", "found(x, y) :- edge(x, _), edge(_, y), x - y < 9, y - x < 9.", 5999),
        ("number", "found(x, y) :- edge(x, _), y = min z : { edge(z, _), z > x }.", 2999),
        ("number", "found(x, y) :- edge(x, _), y = min z - x : { edge(z, _), z > x }.", 2999),
        ("number", "found(x, n) :- edge(x, _), n = count : { edge(z, _), z < x }.", 3000),
        ("unsigned", "found(x, n) :- edge(x, y), n = sum w : { edge(z, w), z > x, z <= 2 * y }.", 3000),
        ("number", "found(y, y) :- edge(x, _), y = x + 8, edge(l, h), l <= y, y <= h.", 0),
        ("number", "found(x, x) :- edge(x, y), edge(l, h), l < x, h < y.", 2999),
        ("float", "found(x, y) :- edge(x, _), edge(_, y), y > x, y < x + 9.", 3000),
        ("float", "found(x, y) :- edge(x, _), y = min z : { edge(z, _), z > x }.", 2999),
        ("float", "found(x, y) :- edge(x, _), y = max x - z : { edge(z, _), z > x }.", 2999),
        ("float", "found(x, x) :- edge(x, _), edge(y, _), x > y.", 2999),
        ("symbol", "found(x, x) :- edge(x, _), edge(y, _), x > y.", 2999),
        ("unsigned", "found(x, y) :- edge(x, _), y = max z : { edge(_, z), z < x }.", 2999),
    ];
    let slog = slog.map(|(rules, size)| ("p.slog", rules.to_owned(), format!("found/2\t{size}\n")));
    let souffle = souffle.map(|(sort, rule, size)| {
        ("p.dl", format!(".type T <: {sort}\n{declarations}\n{rule}"), format!("found\t{size}\n"))
    });
    for (name, program, size) in slog.into_iter().chain(souffle) {
        let run = count_file(ALONE, (name, &program), (0..3000).map(|at| [10 * at, 10 * at + 7]));
        assert!(run.sizes.contains(&size), "{program}: {}", run.sizes);
        assert!(run.total("ranks", "rows_visited") < 150 * 3000, "{program}: {}", run.stats);
    }
}

#[test]
fn values_that_must_all_differ_are_not_all_tried() {
    let rules = "[(edge x _) --> (a x)] [(a x) (a y) (a z) (=/= x y) (=/= y z) (=/= x z) --> (b x)]";
    let run = count(ALONE, rules, (0..3000).map(|at| [at, at]));
    assert_eq!(run.sizes, "a/1\t3000\nb/1\t3000\nedge/2\t3000\n");
    // A loop counts all the chunks of its set, though it ends at its first match.
    assert!(run.total("ranks", "rows_visited") < 4 * 3000 * 3000 / 32, "{}", run.stats);
}

#[test]
fn a_closure_whose_ends_must_differ_is_not_cubic() {
    let rules = "[(edge a b) --> (same a b) (same b a)] [(same a b) (same b c) (=/= a c) --> (same a c)]";
    let run = count(ALONE, rules, (1..600).map(|node| [node / 2, node]));
    assert_eq!(run.sizes, "edge/2\t599\nsame/2\t359400\n");
    assert!(run.total("ranks", "rows_visited") < 2 * 359_400, "{}", run.stats);
}

/// The programs find the same pairs, but in the recursion both facts of each are new.
#[test]
fn two_new_facts_are_joined_once() {
    let facts = "[(edge k x) --> (left k x x 0) (right k x x 0)] [(left k x _ _) (right k y _ _) (= {% {+ x y} 999} 998) --> (pair x y)]";
    let recursion = "[(pair x y) (< x 0) --> (left 0 x y 1) (right 0 x y 1)]";
    let [once, recursive] = [facts.to_owned(), format!("{facts} {recursion}")]
        .map(|rules| count(ALONE, &rules, (0..2000).map(|at| [at % 4, at * 1000])));
    assert_eq!(once.sizes, recursive.sizes);
    let [once, recursive] = [once, recursive].map(|run| run.total("ranks", "rows_visited"));
    assert!(2 * recursive < 3 * once, "{recursive} rows, and {once} with no recursion");
}

#[test]
fn a_deferred_variant_that_is_needed_does_not_repeat_the_scan_of_another() {
    // The rules that never match make all these one recursion.
    let rules = "[(edge x y) --> (path x y) (label x 7) (label y 7)] [(path x y) (edge y z) --> (path x z)]
        [(path x y) (label x v) --> (label y v)] [(label x -1) --> (path x x)] [(seen -1) --> (path 0 0) (near 0 0)]
        [(edge x y) (< y 100) --> (near x y)] [(near x y) (edge y z) (< z 100) --> (near x z)]
        [(near x y) (seen x) (edge x y) --> (seen y)] [(path 0 3000) --> (seen 0)]";
    let run = count(Mode::Threads(1, r#"{"review":64}"#), rules, (0..3000).map(|node| [node, node + 1]));
    assert!(run.sizes.ends_with("path/2\t4501500\nseen/1\t100\n"));
    // Each scan of the paths takes 150,000.
    assert!(run.total("ranks", "rows_visited") < 900_000, "{}", run.stats);
}

#[test]
fn a_column_that_comes_as_large_sets_stays_so() {
    // By the rules alone, either column of `late` would do.
    let rules = "[(edge x y) --> (path x y)] [(path x y) (edge y z) --> (path x z)] [(edge y _) ~(path y 0) --> (step y {+ y 1})]";
    for head in ["(late x z)", "(late z x)"] {
        let rules = format!("{rules} [(path x y) (step y z) --> {head}]");
        let run = count(ALONE, &rules, (0..2000).map(|node| [node, node + 1]));
        assert!(run.sizes.contains("late/2\t1999000\n"), "{}", run.sizes);
        assert!(run.total("ranks", "rows_visited") < 1_999_000 / 4, "{head}: {}", run.stats);
    }
}

#[test]
fn equal_sets_are_filtered_once() {
    // Each of 2,000 nodes leads to node 0, and so has its 2,000 successors. A tenth of those pass.
    let edges = || (1..=2000).flat_map(|node| [[node, 0], [0, 5000 + node]]);
    let rules = "[(edge x y) (edge y z) --> (two x z)] [(edge x 0) ~(two x 0) --> (kind x {% x 2})]
        [(two x z) (kind x k) (= k {% z 10}) --> (kept x z)]";
    for mode in [ALONE, Mode::Threads(3, "{}")] {
        let run = count(mode, rules, edges());
        assert!(run.sizes.contains("kept/2\t400000\n"), "{}", run.sizes);
        assert!(run.total("ranks", "rows_visited") < 2 * 4_000_000, "{}", run.stats);
    }
}

#[test]
fn of_two_columns_that_a_recursion_keeps_the_one_that_packs_becomes_its_sets() {
    for target in ["z k", "k z"] {
        let rules = format!(
            "[(edge y z) (= k {{% z 2}}) --> (first y {target})] [(first y a b) --> (reach y a b)]
            [(edge x y) (reach y a b) --> (reach x a b)]"
        );
        let run = count(ALONE, &rules, (0..3000).map(|node| [node, node + 1]));
        assert!(run.sizes.ends_with("reach/3\t4501500\n"), "{}", run.sizes);
        assert!(run.total("ranks", "table_bytes") < 4 * 4_501_500, "{target}: {}", run.stats);
    }
}

#[test]
fn a_subsumption_that_keeps_the_least_distance_finds_each_about_once() {
    // The longer a path is in steps, the cheaper, so rounds would correct each node hundreds of times.
    let rules = ".decl edge(x: number, y: number) .input edge(filename=\"edge.tsv\")
        .decl d(x: number, cost: number) btree_delete .printsize d
        d(0, 0). d(y, c + (y - x) * (y - x)) :- d(x, c), edge(x, y). d(x, a) <= d(x, b) :- b < a.";
    let run = count_file(ALONE, ("p.dl", rules), (0..1000).flat_map(|node| [[node, node + 1], [node, node + 2]]));
    assert_eq!(run.sizes, "d\t1002\n");
    assert!(run.total("ranks", "rows_visited") < 200_000, "{}", run.stats);
}

#[test]
fn an_interval_that_lies_in_another_is_found_by_a_search_in_a_recursion() {
    let rules = "[(edge a b) --> (span a b)] [(span a b) (span c d) (<= c a) (<= b d) (=/= a c) --> (inner a b)]
        [(inner a b) (< b 0) --> (span b a)]";
    let run = count(ALONE, rules, (0..5000).flat_map(|at| [[20 * at, 20 * at + 9], [20 * at + 2, 20 * at + 5]]));
    assert_eq!(run.sizes, "edge/2\t10000\ninner/2\t5000\nspan/2\t10000\n");
    assert!(run.total("ranks", "rows_visited") < 500 * 10_000, "{}", run.stats);
}

#[test]
fn comparisons_get_their_windows_where_a_recursion_fills_the_relations() {
    let shapes = [
        "[(tick i) --> (low i {* 10 i}) (high i {+ 5 {* 10 i}}) (point {+ 2 {* 10 i}})]
        [(low b l) (high b h) (point x) (<= l x) (<= x h) --> (found b x)]",
        "[(tick i) --> (point {* 4 i})]
        [(point a) (point c) (< {/ a 2} {/ c 2}) (< {/ c 2} {+ {/ a 2} 4}) --> (found a c)] (found -1 0)",
        "[(tick i) --> (pair i {* 5 i} 1)]
        [(pair x a b) (pair y c d) (< {+ a b} {+ c d}) (< {+ c d} {+ {+ a b} 7}) --> (found x y)] (found -1 0)",
    ];
    for shape in shapes {
        let rules =
            format!("(tick 0) [(tick i) (< i 19999) --> (tick {{+ i 1}})] {shape} [(found -7 -7) --> (tick 0)]");
        let run = count(ALONE, &rules, std::iter::empty());
        assert!(run.sizes.contains("found/2\t20000\n"), "{}", run.sizes);
        assert!(run.total("ranks", "rows_visited") < 20_000 * 20_000 / 10, "{shape}: {}", run.stats);
    }
}

#[test]
fn a_recursion_with_a_subsumption_joins_on_computed_keys() {
    let rules = ".decl a, b(x: number) a(x) :- x = range(0, 2000). b(x) :- x = range(0, 2000).
        .decl best(key: number, cost: unsigned) best(-1, 1). best(k, high) <= best(k, low) :- low < high.
        best(x, cost) :- best(-1, cost), a(x), b(y), x * x % 2003 = y * y % 2003 + 1.
        .printsize best";
    let squares = std::collections::BTreeSet::from_iter((0..2000).map(|y| y * y % 2003));
    let found = (0..2000).filter(|x| squares.contains(&(x * x % 2003 - 1))).count();
    let run = count_file(ALONE, ("p.dl", rules), std::iter::empty());
    assert_eq!(run.sizes, format!("best\t{}\n", 1 + found));
    assert!(run.total("ranks", "rows_visited") < 2000 * 2000 / 20, "{}", run.stats);
}

#[test]
fn a_set_that_many_groups_have_goes_through_the_last_loops_once() {
    let rules = "[(range 0 3000 n) --> (spoke 0 n)] [(range 0 8 n) --> (far {* 64 n})]
        [(spoke _ n) (far m) --> (holds n 7 m)] [(spoke _ n) (< n 50) --> (near 0 n)]
        [(spoke h n) (holds n t m) (near h k) --> (found m k t h)]
        [(found m _ _ h) (< m 0) --> (spoke h m) (holds m m m) (near h m)]";
    let run = count(ALONE, rules, std::iter::empty());
    assert!(run.sizes.contains("found/4\t400\n"), "{}", run.sizes);
    assert!(run.total("ranks", "rows_visited") < 3000 * 400 / 2, "{}", run.stats);
}

#[test]
fn a_chain_through_a_hub_takes_linear_work_in_a_recursion() {
    let drip = "(tick 0) [(tick n) (< n 19999) --> (tick {+ n 1})] [(found _ n) (< n 0) --> (tick n)]";
    let back = "[(found x n) (< n 0) --> (a x n) (b x n) (c x n)]";
    let shapes = [
        format!("[(range 0 20000 n) --> (a 0 n) (b n 1) (c 1 n)] [(a x y) (b y z) (c z w) --> (found x w)] {back}"),
        format!(
            "[(range 0 20000 n) --> (a n 0) (b 0 n) (c n 1)] (d 1 2)
            [(a x y) (b y z) (c z w) (d w v) --> (found x v)] {back}"
        ),
        format!(
            "[(tick n) --> (a 0 n)] [(range 0 20000 n) --> (b n 1) (c 1 n) (d n {{+ n 1}})]
            [(a x y) (b y z) (c z w) (d w v) --> (found x v)] {drip}"
        ),
    ];
    for rules in shapes {
        let run = count(ALONE, &rules, std::iter::empty());
        assert!(run.sizes.contains("found/2\t20000\n"), "{}", run.sizes);
        assert!(run.total("ranks", "rows_visited") < 100 * 20_000, "{rules}: {}", run.stats);
    }
}

#[test]
fn plain_joins_take_linear_work_where_one_value_has_many_facts() {
    // Each is some facts for every `n`, a rule, and how many facts that finds.
    let shapes = [
        ("(a n 0) (b n 0)", "(a x y) (b y z) --> (found z x)", 60_000),
        ("(a n {% n 5}) (b {% n 5} n)", "(a x y) (b x z) --> (found y z)", 60_000),
        ("(a (p n 0) 0) (b {% n 5} {* n 40})", "(a (p _ y) _) (b y z) --> (found z y)", 12_000),
        ("(a (p 0 n) 0) (b {% n 5} n) (c n 0)", "(a (p x _) _) (b _ x) (c x y) --> (found x y)", 1),
        ("(a {+ n 1} n) (b (p n 0) 0) (c n 0)", "(a x _) (b (p x y) _) (c y _) --> (found x y)", 59_999),
    ];
    let back = "[(found x y) (< y 0) --> (a x y) (b x y) (c x y)]";
    for ((facts, rule, size), back) in shapes.into_iter().flat_map(|it| [(it, ""), (it, back)]) {
        let rules = format!("[(range 0 60000 n) --> {facts}] [{rule}] {back}");
        let run = count(ALONE, &rules, std::iter::empty());
        assert!(run.sizes.contains(&format!("found/2\t{size}\n")), "{rules}: {}", run.sizes);
        assert!(run.total("ranks", "rows_visited") < 200 * 60_000, "{rules}: {}", run.stats);
    }
}

#[test]
fn later_strata_run_beside_a_long_recursion() {
    let rules = "(far 0) (seed 0) (seed 1) (seed 2) (seed 3) (seed 4)
        [(far x) (edge x y) --> (far y)] [(seed x) --> (a x)] [(a x) (> x 0) --> (b x)]
        [(b x) (> x 1) --> (c x)] [(c x) (> x 2) --> (d x)] [(edge x _) ~(far x) ~(d x) --> (lost x)]";
    let edges = || (0..200_000).filter(|&node| node != 199_990).map(|node| [node, node + 1]);
    // With short phases, a helper that is slow to come misses little of the recursion.
    for (mode, own_plans) in [(ALONE, 1), (Mode::Threads(2, r#"{"tick":64}"#), 0)] {
        let run = count(mode, rules, edges());
        assert_eq!(run.sizes, "a/1\t5\nb/1\t4\nc/1\t3\nd/1\t2\nedge/2\t199999\nfar/1\t199991\nlost/1\t9\nseed/1\t5\n");
        assert!((1..4).all(|at| run.stats["strata"][at]["plans"] == own_plans), "{}", run.stats);
    }
}
