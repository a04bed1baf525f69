//! The rules of `programs/andersen.slog`, each starting from the atom that a person tuning it would start from.

use ascent::ascent;

use crate::Facts;

ascent! {
    struct Andersen;
    relation exported(u32);
    relation address(u32, u32, u32);
    relation copy(u32, u32);
    relation field_address(u32, u32, u32);
    relation member(u32, u32, u32);
    relation arithmetic(u32, u32);
    relation array(u32);
    relation initial(u32, u32);
    relation store(u32, u32, u32);
    relation load(u32, u32);
    relation memcpy(u32, u32);
    relation site(u32, u32);
    relation direct(u32, u32);
    relation indirect(u32, u32);
    relation code(u32, u32);
    relation parameter(u32, u32, u32);
    relation argument(u32, u32, u32);
    relation returns(u32, u32);
    relation result(u32, u32);
    relation global(u32);
    relation heap(u32);
    relation free(u32);

    relation live(u32);
    relation points(u32, u32);
    relation holds(u32, u32);
    relation copied(u32, u32);
    relation calls(u32, u32);
    relation binds(u32, u32);
    relation escapes(u32);
    relation modifies(u32, u32);
    relation freed(u32);
    relation bad_free(u32);
    relation leak(u32);

    live(f) <-- exported(f);
    live(g) <-- calls(_, g);

    points(v, l) <-- live(f), address(v, l, f);
    points(to, l) <-- copy(to, from), points(from, l);
    points(to, l) <-- binds(to, from), points(from, l);
    points(to, m) <-- field_address(to, base, i), points(base, l), member(l, i, m);
    points(to, l) <-- arithmetic(to, from), points(from, l), array(l);

    holds(l, m) <-- initial(l, m);
    holds(l, m) <-- store(p, from, _), points(p, l), points(from, m);
    points(to, m) <-- load(to, p), points(p, l), holds(l, m);

    copied(to, from) <-- memcpy(p, q), points(p, d), points(q, s), member(d, i, to), member(s, i, from);
    holds(to, m) <-- copied(to, from), holds(from, m);

    calls(c, g) <-- live(f), site(c, f), direct(c, g);
    calls(c, g) <-- indirect(c, p), points(p, l), code(l, g), site(c, f), live(f);
    binds(to, from) <-- calls(c, g), parameter(g, i, to), argument(c, i, from);
    binds(to, from) <-- calls(c, g), returns(g, from), result(c, to);

    escapes(l) <-- global(l);
    escapes(m) <-- escapes(l), holds(l, m);
    escapes(m) <-- escapes(l), member(l, _, m);
    modifies(f, l) <-- store(p, _, f), points(p, l), escapes(l);
    modifies(f, l) <-- modifies(g, l), calls(c, g), site(c, f);

    freed(l) <-- free(p), points(p, l);
    bad_free(p) <-- free(p), points(p, l), !heap(l);
    leak(l) <-- heap(l), !freed(l), !escapes(l), points(_, l);
}

pub fn andersen(facts: &mut Facts) {
    let mut program = Andersen {
        exported: facts.singles("exported"),
        address: facts.triples("address"),
        copy: facts.pairs("copy"),
        field_address: facts.triples("field_address"),
        member: facts.triples("member"),
        arithmetic: facts.pairs("arithmetic"),
        array: facts.singles("array"),
        initial: facts.pairs("initial"),
        store: facts.triples("store"),
        load: facts.pairs("load"),
        memcpy: facts.pairs("memcpy"),
        site: facts.pairs("site"),
        direct: facts.pairs("direct"),
        indirect: facts.pairs("indirect"),
        code: facts.pairs("code"),
        parameter: facts.triples("parameter"),
        argument: facts.triples("argument"),
        returns: facts.pairs("returns"),
        result: facts.pairs("result"),
        global: facts.singles("global"),
        heap: facts.singles("heap"),
        free: facts.singles("free"),
        ..Default::default()
    };
    program.run();
    println!("points\t{}\nholds\t{}", program.points.len(), program.holds.len());
    println!("calls\t{}\nmodifies\t{}", program.calls.len(), program.modifies.len());
    println!("bad_free\t{}\nleak\t{}", program.bad_free.len(), program.leak.len());
}
