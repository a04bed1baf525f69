//! Random programs that terminate. Each statement is read off a tape of choices, so a shorter or smaller tape is a
//! simpler program, and shrinking comes free.
//!
//! Relations are in layers. A rule that makes new values, negates or folds reads only layers below its head's.

use proptest::prelude::*;

const LAYERS: usize = 4;
const LITERALS: [&str; 12] = ["0", "1", "2", "3", "1", "2", "40", "-1", "\"a\"", "\"bc\"", "5000000000", "70"];
/// Half of the programs have these too, since one float makes a database wide.
const FLOATS: [&str; 6] = ["1.0", "2.5", "-0.1", "0.0", "1e100", "3.0"];
const PRELUDE: &str = "(comp steps wrap hull) (steps 0 0) [(> n 0) (< n 50) (integer? n) --> (steps n {add1 {steps {/ n 2}}})] \
    (wrap (boxed x) (pair x (boxed x))) [(number? x) --> (wrap x (boxed x))] (hull (span a b) (span c d) (span {min a c} {max b d}))";

pub fn statements() -> impl Strategy<Value = Vec<String>> {
    let tapes = |count| prop::collection::vec(prop::collection::vec(any::<u8>(), 0..90), count);
    (tapes(10..50), tapes(1..14), any::<bool>()).prop_map(|(facts, rules, has_floats)| {
        let facts = facts.iter().map(|tape| Writer::new(tape, 0, has_floats).fact());
        let rules = rules.iter().enumerate().map(|(number, tape)| Writer::new(tape, number, has_floats).rule());
        [PRELUDE.to_owned()].into_iter().chain(facts).chain(rules).collect()
    })
}

struct Writer<'a> {
    tape: std::slice::Iter<'a, u8>,
    number: usize,
    has_floats: bool,
    bound: usize,
    layer: usize,
    /// Reads only lower layers, and so may make values.
    is_creative: bool,
    /// Rules that answer this one's requests, or that close its relation.
    helpers: String,
}

impl<'a> Writer<'a> {
    fn new(tape: &'a [u8], number: usize, has_floats: bool) -> Self {
        Self { tape: tape.iter(), number, has_floats, bound: 0, layer: 0, is_creative: true, helpers: String::new() }
    }

    fn pick(&mut self, choices: usize) -> usize {
        self.tape.next().map_or(0, |&byte| usize::from(byte) % choices)
    }

    fn one_of(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.pick(choices.len())]
    }

    fn fresh(&mut self) -> String {
        self.bound += 1;
        format!("x{}", self.bound - 1)
    }

    fn known(&mut self) -> String {
        if self.bound == 0 || self.pick(7) == 6 {
            if self.has_floats && self.pick(3) == 2 { self.one_of(&FLOATS) } else { self.one_of(&LITERALS) }.into()
        } else {
            format!("x{}", self.pick(self.bound))
        }
    }

    fn clause(&mut self, layer: usize, mut part: impl FnMut(&mut Self) -> String) -> String {
        let arity = [2, 2, 1, 2, 3, 1, 2, 0, 4][self.pick(9)];
        format!("(r{layer}{})", (0..arity).map(|_| format!(" {}", part(self))).collect::<String>())
    }

    fn value(&mut self, depth: usize) -> String {
        match self.pick(if self.is_creative && depth < 2 { 14 } else { 1 }) {
            10 => format!("(c{} {})", { self.layer }, self.value(depth + 1)),
            11 => format!("(c{} {} {})", { self.layer }, self.value(depth + 1), self.value(depth + 1)),
            12 => format!("[{} {}]", self.value(depth + 1), self.value(depth + 1)),
            13 if self.bound > 0 => format!("[{} {} ...]", self.known(), self.known()),
            _ => self.known(),
        }
    }

    fn fact(&mut self) -> String {
        self.layer = [0, 0, 0, 1, 0, 2][self.pick(6)];
        self.clause(self.layer, |this| this.value(0))
    }

    fn pattern(&mut self) -> String {
        match self.pick(24) {
            0..=10 => self.fresh(),
            11..=17 if self.bound > 0 => self.known(),
            18 => format!("(c{} {})", self.pick(self.layer + 1), self.pattern()),
            19 => format!("(= {1} (c{0} _ {2}))", self.pick(self.layer + 1), self.fresh(), self.fresh()),
            20 if self.is_creative => format!("[{} ... {} _ ...]", self.fresh(), self.fresh()),
            21 => format!("[{} {} ...]", self.fresh(), self.fresh()),
            22 => format!("(or {} {})", self.one_of(&LITERALS), self.one_of(&LITERALS)),
            _ => "_".into(),
        }
    }

    fn lower(&mut self) -> usize {
        self.pick(self.layer)
    }

    fn atom(&mut self) -> String {
        let layer = if self.is_creative || self.pick(2) == 0 { self.lower() } else { self.layer };
        self.clause(layer, Self::pattern)
    }

    fn closed(&mut self) -> String {
        let layer = self.lower();
        self.clause(layer, |this| match this.pick(8) {
            6 => "_".into(),
            7 => format!("(c0 {})", this.known()),
            _ => this.known(),
        })
    }

    fn condition(&mut self) -> String {
        let (a, b, lower, number) = (self.known(), self.known(), self.lower(), self.number);
        match self.pick(if self.is_creative { 29 } else { 15 }) {
            0..=5 => self.atom(),
            6 | 7 => format!("~{}", self.closed()),
            8 => format!("({} {a} {b})", self.one_of(&["=/=", "<", ">=", "=/=", "=", "term<?", "string<?"])),
            9 => format!("({} {a})", self.one_of(&["number?", "not-string?", "string?", "not-number?", "float?"])),
            10 => format!("(or {} (and {} (=/= {a} {b})))", self.closed(), self.closed()),
            11 => format!("(integer? {a}) (+ {a} 1 {0}) (< {0} 9) (> {0} -2)", self.fresh()),
            12 => format!("({} r{lower} {a} {})", self.one_of(&["maximum", "minimum", "sum"]), self.fresh()),
            13 => format!("(count r{lower} _ {a} {})", self.fresh()),
            14 => {
                self.helpers += &format!(" [(or (r{lower} q y) (r{lower} y q)) --> (reply{number} ?do(q) y)]");
                format!("-- (reply{number} !do({a}) {})", self.fresh())
            }
            15 => format!(
                "({} {a} {b} {})",
                self.one_of(&["-", "/", "%", "min", "bitwise-xor", "string-append", "string-split"]),
                self.fresh()
            ),
            16 => format!(
                "({} {a} {})",
                self.one_of(&["steps", "depth", "string-length", "number->string"]),
                self.fresh()
            ),
            17 => format!("(range 0 {{min {a} 40}} {})", self.fresh()),
            18 => format!("(= {} (c{lower} {}))", self.fresh(), self.pattern()),
            19 => format!("[(r{lower} {0}) --> (side{number} {0})]", self.fresh()),
            20 => format!("(r{lower} {a} {{r{lower} {b}}})"),
            21 | 22 => self.lattice(lower, &a),
            23 => format!("(wrap {a} {})", self.fresh()),
            24 => format!("({} {a} {b} {})", self.one_of(&["*", "+", "max"]), self.fresh()),
            25 => format!("(r{lower} {0} _) (+ {0} {a} {b})", self.fresh()),
            26 if self.has_floats => {
                format!("({} {a} {})", self.one_of(&["to-float", "sqrt", "round", "abs"]), self.fresh())
            }
            27 if self.has_floats => format!("(mean r{lower} {a} {})", self.fresh()),
            _ => {
                // A negation of what this rule's own nested heads go on to derive.
                self.helpers += &format!(
                    " (marked{number} ?(mark{number} (or 1 2))) [(mark{number} y) (r{lower} y z) --> (marked{number} z)]"
                );
                format!("~(marked{number} {a}) --> (holds{number} (mark{number} {b})) --")
            }
        }
    }

    /// Looks a key up in a new lattice, which recurs along a lower layer's pairs.
    fn lattice(&mut self, lower: usize, key: &str) -> String {
        let (name, join) = (format!("l{}-{}", self.number, self.bound), self.one_of(&["min", "max", "hull"]));
        let (start, pattern, step) = match join {
            "min" => ("n", "v", "{+ v 1}"),
            "max" => ("n", "v", "{- v 2}"),
            _ => ("(span n n)", "(span a b)", "(span {max {- a 1} -3} b)"),
        };
        self.helpers += &format!(
            " (lattice {name} {join}) [(r{lower} x n) (number? n) --> ({name} x {start})] \
             [({name} x {pattern}) (or (r{lower} x y) (r{lower} y x _)) --> ({name} y {step})]"
        );
        format!("({name} {key} {})", self.fresh())
    }

    fn rule(&mut self) -> String {
        (self.layer, self.is_creative) = (1 + self.pick(LAYERS - 1), self.pick(2) == 1);
        let own = format!("r{}", self.layer);
        let test = self.one_of(&["", "", "(=/= x z)"]);
        let laws =
            [format!(" [({own} x y) ({own} y z) {test} --> ({own} x z)]"), format!(" [({own} x y) --> ({own} y x)]")];
        let witnessed = [
            format!(" [({own} k x) ({own} k y) (=/= x y) --> ({own} x k)]"),
            format!(" [({own} k x) ({own} k y) ({own} j z) (=/= x y) (=/= x z) (=/= y z) --> ({own} x j)]"),
            format!(" [({own} k x) ({own} k y) ({own} j y) (=/= j k) --> ({own} x x)]"),
        ];
        self.helpers = match self.pick(19) {
            at @ 16.. => witnessed[at - 16].clone(),
            count => laws[..count.saturating_sub(13)].concat(),
        };
        let mut body = vec![self.atom()];
        (0..[0, 1, 1, 2, 1, 2, 3, 6][self.pick(8)]).for_each(|_| body.push(self.condition()));
        let heads: Vec<String> =
            (0..1 + self.pick(7) / 3).map(|_| self.clause(self.layer, |this| this.value(0))).collect();
        format!("[{} --> {}]{}", body.join(" "), heads.join(" "), self.helpers)
    }
}
