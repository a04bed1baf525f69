import doctest
import os
import pathlib
import signal
import subprocess
import sys
import threading
import time

import pytest

import slog_jit
from slog_jit import Engine, Error, Fact, SlogWarning

ROOT = pathlib.Path(__file__).parents[2]
PATHS = "[(edge x y) --> (path x y)] [(path x y) (edge y z) --> (path x z)]"
ENDLESS = "[(n x) --> (n {add1 x})]"


def engine_of(source, **options):
    engine = Engine(**options)
    engine.add_source(source)
    return engine


def test_the_documented_examples_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs/python.md").read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(manual, {}, "python.md", None, 0)
    for failed, attempted in doctest.testmod(slog_jit), doctest.DocTestRunner().run(examples):
        assert failed == 0 < attempted


def test_results_are_sequences_that_outlast_changes():
    engine = engine_of(PATHS)
    engine.add_facts("edge", ((n, n + 1) for n in range(100)))
    paths = engine.facts("path")
    engine.add_fact("edge", 100, "end")
    assert list(paths) == [(x, y) for x in range(100) for y in range(x + 1, 101)]
    assert (paths[0], paths[-1], paths[1:3]) == ((0, 1), (99, 100), [(0, 2), (0, 3)])
    with pytest.raises(IndexError):
        paths[len(paths)]
    assert list(engine.query("(path 99 _)")) == [Fact("path", (99, 100)), Fact("path", (99, "end"))]
    assert list(engine.query("(edge 0 y) (edge y _)")) == [(Fact("edge", (0, 1)), Fact("edge", (1, 2)))]
    assert engine.relations() == [("edge", 2, 101), ("path", 2, 5151)]


def test_every_kind_of_value_comes_back_as_it_went():
    values = [
        -(2**62),
        2**62 - 1,
        1,
        1.0,
        1e300,
        "",
        'é"\n\0😀',
        (),
        (1, (2,)),
        Fact("a"),
        Fact("b", [Fact("a"), [1, 2]]),
    ]
    engine = Engine()
    engine.add_facts("value", [(value,) for value in values])
    engine.add_fact("unit")
    assert sorted(repr(value) for (value,) in engine.facts("value")) == sorted(map(repr, values))
    assert (list(engine.facts("b")), list(engine.facts("unit"))) == ([(Fact("a"), (1, 2))], [()])
    engine.add_facts("again", engine.facts("value"))
    assert list(engine.facts("again")) == list(engine.facts("value"))


def test_depth_and_sharing_cost_no_stack_and_no_time():
    deep = shared = Fact("z")
    for _ in range(50_000):
        deep = Fact("s", (deep,))
    for _ in range(200):
        shared = Fact("pair", (shared, shared))
    engine = engine_of("[(top a b) --> (depths {depth a} {depth b})]")
    engine.add_fact("top", deep, shared)
    assert list(engine.facts("depths")) == [(50_001, 201)]
    ((deep_again, shared_again),) = engine.facts("top")
    assert str(deep_again) == "(s " * 50_000 + "(z)" + ")" * 50_000
    assert shared_again.fields[0] is shared_again.fields[1]


def cyclic():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    ("row", "kind", "complaint"),
    [
        ((None,), TypeError, "not NoneType"),
        ((b"x",), TypeError, "not bytes"),
        ("x", TypeError, "a row is a tuple"),
        ({"x": 1}, TypeError, "a row is a tuple"),
        (7, TypeError, "a row is a tuple"),
        ((2**62,), ValueError, "63 bits"),
        ((2**80,), ValueError, "63 bits"),
        ((float("nan"),), ValueError, "not a finite number"),
        (("\ud800",), ValueError, "surrogates"),
        ((1, 2), ValueError, "it has 2 fields, and row 0 has 1"),
        ((Fact("a b"),), ValueError, "cannot be a fact's name"),
        ((cyclic(),), ValueError, "cannot hold itself"),
    ],
)
def test_a_bad_row_is_named_and_none_is_added(row, kind, complaint):
    engine = Engine()
    with pytest.raises(kind, match=f"row 1 of `r`: .*{complaint}"):
        engine.add_facts("r", [(1,), row])
    assert engine.relations() == []


def test_errors_and_warnings_are_the_commands():
    engine = engine_of("(n 1)")
    engine.run()
    with pytest.raises(Error, match=r"(?s)never closed.*rules:1:1"):
        engine.add_source("(n", name="rules")
    engine.add_source("[(n x) --> (m x y)]")
    with pytest.raises(Error, match=r"(?s)`y` is used in a head.*input-3:1:17") as caught:
        engine.run()
    assert "taken back" in caught.value.__notes__[0]
    engine.add_source("[(nn x) --> (m x)]")
    with pytest.warns(SlogWarning, match="`nn/1` is read, but never written") as warned:
        assert list(engine.facts("n")) == [(1,)]
    assert warned[0].filename == __file__
    with pytest.warns(SlogWarning, match="no relation `nnn`; did you mean `nn/1`"):
        assert list(engine.facts("nnn")) == []
    engine.add_fact("n", 1, 2)
    with pytest.raises(Error, match="n/1 and n/2"):
        engine.facts("n")
    assert list(engine.facts("n", 2)) == [(1, 2)]


@pytest.mark.parametrize(("limit", "complaint"), [({"max_facts": 100}, "100 facts"), ({"timeout": 0.1}, "time limit")])
def test_limits_stop_a_run(limit, complaint):
    with pytest.raises(Error, match=complaint):
        engine_of("(n 0)" + ENDLESS, **limit).run()


def test_a_run_lets_other_threads_work_and_stops_on_ctrl_c():
    # A shell's background job ignores SIGINT, and Python then installs no handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    engine = engine_of("(n 0)", timeout=60)
    engine.run()
    engine.add_source(ENDLESS)

    def interrupt():
        # This can only see the engine busy while the run has let go of the GIL.
        while True:
            time.sleep(0.05)
            try:
                engine._native.has_additions()
            except RuntimeError:
                return os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        engine.run()
    assert list(engine.facts("n")) == [(0,)]


@pytest.mark.parametrize("tuning", ["{}", '{"is_fine_grained": true}', '{"ranks": 3, "spread_any": 0}'])
def test_functions_are_built_ins(tuning, monkeypatch):
    monkeypatch.setenv("SLOG_JIT_TUNING", tuning)
    engine = engine_of(
        "(n {range 0 50}) (term (pair 1 [2.5 (a)]))"
        "[(n x) (small? x) --> (roots x {root x})] [(term t) --> (shown {show t})]",
        threads=3,
    )
    engine.add_function("root", lambda n: round(n**0.5) if round(n**0.5) ** 2 == n else None)
    engine.add_function("show", repr)
    engine.add_test("small?", lambda n, limit=20: n < limit)
    assert list(engine.facts("roots")) == [(0, 0), (1, 1), (4, 2), (9, 3), (16, 4)]
    assert list(engine.facts("shown")) == [(repr(Fact("pair", (1, (2.5, Fact("a"))))),)]
    engine.add_source("[(n x) --> (root x x)]")
    with pytest.warns(SlogWarning, match="hides the function `root/2`"):
        engine.run()


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (lambda engine: 1 / 0, ZeroDivisionError),
        (lambda engine: [1], TypeError),
        (lambda engine: True, TypeError),
        (lambda engine: engine.run(), RuntimeError),
    ],
)
def test_a_functions_exception_is_the_cause_of_the_error(result, cause):
    engine = engine_of("(n 7) [(n x) --> (m {f x})]")
    engine.add_function("f", lambda _: result(engine))
    with pytest.raises(Error, match=r"the call \(f 7\) failed") as caught:
        engine.run()
    assert isinstance(caught.value.__cause__, cause)


def test_files_go_in_and_out(tmp_path):
    (tmp_path / "paths.slog").write_text(PATHS)
    (tmp_path / "edge.csv").write_text("1,2\n2,3\n")
    engine, other = Engine(), Engine()
    engine.add_program(tmp_path / "paths.slog")
    engine.add_data(tmp_path)
    why, why_not = engine.why(Fact("path", (1, 3))), engine.why("(path 3 1)")
    assert [why.steps[at].fact for at in why.steps[0].premises] == ["(path 1 2)", "(edge 2 3)"]
    assert why.holds and not why_not.holds and str(why_not).startswith("(path 3 1) does not hold\n")
    engine.save(tmp_path / "saved")
    other.load(str(tmp_path / "saved"))
    assert list(other.facts("path")) == [(1, 2), (1, 3), (2, 3)]
    with pytest.raises(Error, match="absent.slog"):
        engine.add_program(tmp_path / "absent.slog")


def test_a_souffle_program_names_and_checks_its_columns():
    engine = engine_of(
        ".decl age(who: symbol, years: number)\n.decl adult(who: symbol)\nadult(w) :- age(w, y), y > 17."
    )
    engine.add_facts("age", [("a", 30), ("b", 3)])
    assert (engine.facts("age").columns, list(engine.query("adult(_)"))) == (["who", "years"], [Fact("adult", ["a"])])
    with pytest.raises(Error, match="`years` of `age` is of type `number`"):
        engine.add_fact("age", "c", "old")


def test_a_notebook_shows_text_as_text():
    rows = engine_of('(n {range 0 1000} "<b>&")').facts("n")
    page = rows._repr_html_()
    assert "<b>" not in page and page.count("&quot;&lt;b&gt;&amp;&quot;") == 20
    assert repr(rows).startswith('n/2: the first 20 of 1,000 rows\ncolumn_0  column_1\n0         "<b>&"\n')


def test_a_forked_process_is_refused_and_not_left_waiting():
    script = """if True:
        import os, slog_jit
        engine = slog_jit.Engine(threads=2)
        engine.add_source("(n {range 0 99999})")
        engine.run()
        if os.fork() == 0:
            engine.run()
        os.wait()"""
    assert "after a fork" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr


def test_the_command_comes_with_the_module():
    def command(*words):
        done = subprocess.run([sys.executable, "-m", "slog_jit", *words], capture_output=True, text=True, cwd=ROOT)
        return done.returncode, done.stdout[:12]

    assert command("examples/taint.slog", "--query", "(injection _ _)") == (0, "(injection 6")
    assert (command("absent.slog"), command("--nonsense")) == ((1, ""), (2, ""))
