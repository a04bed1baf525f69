//! The rules of `programs/points-to.slog`, each starting from the atom that a person tuning it would start from.

use ascent::ascent;

use crate::Facts;

ascent! {
    struct PointsTo;
    relation heap_type(u32, u32);
    relation extends(u32, u32);
    relation declares(u32, u32, u32);
    relation entry(u32);
    relation alloc(u32, u32, u32);
    relation copy(u32, u32);
    relation cast(u32, u32, u32);
    relation store(u32, u32, u32);
    relation load(u32, u32, u32);
    relation array_store(u32, u32);
    relation array_load(u32, u32);
    relation static_store(u32, u32);
    relation static_load(u32, u32, u32);
    relation static_call(u32, u32, u32);
    relation virtual_call(u32, u32, u32, u32);
    relation this(u32, u32);
    relation formal(u32, u32, u32);
    relation actual(u32, u32, u32);
    relation returns(u32, u32);
    relation result(u32, u32);
    relation throw(u32, u32);
    relation catch(u32, u32, u32);

    relation subtype(u32, u32);
    relation dispatch(u32, u32, u32);
    relation reachable(u32);
    relation calls(u32, u32);
    relation points(u32, u32);
    relation passes(u32, u32);
    relation field_points(u32, u32, u32);
    relation element_points(u32, u32);
    relation static_points(u32, u32);
    relation throws(u32, u32);
    relation polymorphic(u32);
    relation unsafe_cast(u32);

    subtype(t, t) <-- (heap_type(_, t) | extends(t, _) | extends(_, t));
    subtype(t, v) <-- extends(t, u), subtype(u, v);
    dispatch(t, sig, m) <-- declares(t, sig, m);
    dispatch(t, sig, m) <-- extends(t, u), dispatch(u, sig, m), !declares(t, sig, _);

    reachable(m) <-- entry(m);
    reachable(m) <-- calls(_, m);

    points(v, h) <-- reachable(m), alloc(v, h, m);
    points(to, h) <-- copy(to, from), points(from, h);
    points(to, h) <-- passes(to, from), points(from, h);
    points(to, h) <-- cast(to, from, t), points(from, h), heap_type(h, u), subtype(u, t);

    field_points(object, f, h) <-- store(base, f, from), points(base, object), points(from, h);
    points(to, h) <-- load(to, base, f), points(base, object), field_points(object, f, h);
    element_points(object, h) <-- array_store(base, from), points(base, object), points(from, h);
    points(to, h) <-- array_load(to, base), points(base, object), element_points(object, h);
    static_points(f, h) <-- static_store(f, from), points(from, h);
    points(to, h) <-- reachable(m), static_load(to, f, m), static_points(f, h);

    calls(site, callee) <-- reachable(m), static_call(site, callee, m);
    calls(site, callee), points(v, h) <--
        virtual_call(site, base, sig, m), points(base, h), reachable(m), heap_type(h, t), dispatch(t, sig, callee), this(callee, v);
    passes(to, from) <-- calls(site, m), formal(m, i, to), actual(site, i, from);
    passes(to, from) <-- calls(site, m), returns(m, from), result(site, to);

    throws(m, h) <-- throw(v, m), points(v, h);
    throws(m, h) <-- calls(site, callee), throws(callee, h), (static_call(site, _, m) | virtual_call(site, _, _, m));
    points(v, h) <-- throws(m, h), catch(m, t, v), heap_type(h, u), subtype(u, t);

    polymorphic(site) <-- calls(site, a), calls(site, b), if a != b;
    unsafe_cast(to) <-- cast(to, from, t), points(from, h), heap_type(h, u), !subtype(u, t);
}

pub fn points_to(facts: &mut Facts) {
    let mut program = PointsTo {
        heap_type: facts.pairs("heap_type"),
        extends: facts.pairs("extends"),
        declares: facts.triples("declares"),
        entry: facts.singles("entry"),
        alloc: facts.triples("alloc"),
        copy: facts.pairs("move"),
        cast: facts.triples("cast"),
        store: facts.triples("store"),
        load: facts.triples("load"),
        array_store: facts.pairs("array_store"),
        array_load: facts.pairs("array_load"),
        static_store: facts.pairs("static_store"),
        static_load: facts.triples("static_load"),
        static_call: facts.triples("static_call"),
        virtual_call: facts.quads("virtual_call"),
        this: facts.pairs("this"),
        formal: facts.triples("formal"),
        actual: facts.triples("actual"),
        returns: facts.pairs("returns"),
        result: facts.pairs("result"),
        throw: facts.pairs("throw"),
        catch: facts.triples("catch"),
        ..Default::default()
    };
    program.run();
    println!("points\t{}\nfield_points\t{}", program.points.len(), program.field_points.len());
    println!("calls\t{}\nthrows\t{}", program.calls.len(), program.throws.len());
    println!("polymorphic\t{}\nunsafe_cast\t{}", program.polymorphic.len(), program.unsafe_cast.len());
}
