"""The language server, through Neovim's own client."""

import contextlib
import pathlib
import time

import pynvim
import pytest

COMMAND = str(pathlib.Path(__file__).parents[2] / "target/debug/slog-jit")

SLOG = {
    "main.slog": '#include "lib dir/paths.slog"\n'
    '[(path x y) (note "😀" x) --> (far y {count path x _})]\n(note "😀" 1)\n',
    "other.slog": '#include "lib dir/paths.slog"\n[(path a a) --> (far a a)]\n',
    "lib dir/paths.slog": "; Where roads lead.\r\n(columns path (from integer) (to any))\r\n"
    "[(edge x y) --> (path x y)] #;(path 0 0)\r\n[(path x z) <-- (path x y) (edge y z)]\r\n(path 1)\r\n",
    "data/edge.csv": "1,2\n",
}
SOUFFLE = {
    "main.dl": '#include "graph.dl"\n.init g = Graph<Node>\n.decl edge(a: Node)\n#define START 1\n'
    "edge(x) :- g.edge(x, START).\n.decl far(e: Tree)\nfar($Leaf(as(x, Node))) :- g.path(x, _), edge(x).\n"
    ".output far\n",
    "graph.dl": ".type Node <: number\n.type Tree = Leaf {n: Node} | Fork {l: Tree, r: Tree}\n.comp Base<T> {\n"
    "  // One way.\n  .decl edge(from: T, to: T)\n}\n.comp Graph<N> : Base<N> {\n  .decl path(from: N, to: N)\n"
    "  path(x, y) :- edge(x, y). /* no\n edge */ path(x, z) :- path(x, y), edge(y, z).\n}\n",
}


class Editor:
    def __init__(self, folder, files):
        self.folder = folder
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(text.encode())
        self.nvim = pynvim.attach("child", argv=["nvim", "--embed", "--headless", "--clean", "-n"])
        self.lua("client = vim.lsp.start_client(...)", {"cmd": [COMMAND, "lsp"], "root_dir": str(folder)})

    def lua(self, code, *arguments):
        return self.nvim.exec_lua(code, *arguments)

    def open(self, name):
        self.nvim.command(f"hide edit {self.nvim.funcs.fnameescape(str(self.folder / name))}")
        self.lua("vim.lsp.buf_attach_client(0, client)")
        assert self.lua("return (vim.wait(20000, function() return vim.lsp.get_client_by_id(client).initialized end))")

    def ask(self, method, before="", **more):
        """With the cursor just after the first `before`."""
        if before:
            line, text = next(it for it in enumerate(self.nvim.current.buffer, 1) if before in it[1])
            self.nvim.command("set virtualedit=onemore")
            self.nvim.current.window.cursor = line, len(text[: text.index(before) + len(before)].encode())
        code = """local method, more = ...
            local parameters = vim.tbl_extend("force", vim.lsp.util.make_position_params(0, "utf-16"), more)
            local reply = vim.lsp.buf_request_sync(0, method, parameters, 20000)[client]
            return reply.result or reply.error or reply.err"""
        return self.lua(code, f"textDocument/{method}", {"unused": 0, **more})

    def places(self, method, before):
        found = self.ask(method, before, context={"includeDeclaration": True})
        items = self.lua('return vim.lsp.util.locations_to_items(..., "utf-16")', found)
        return sorted(f"{pathlib.Path(it['filename']).name}:{it['lnum']}:{it['col']}" for it in items)

    def offers(self, before):
        return {item["label"] for item in self.ask("completion", before) or []}

    def rename(self, before, name):
        """Returns the server's refusal, or else saves the result."""
        reply = self.ask("rename", before, newName=name)
        if "changes" in reply:
            self.lua('vim.lsp.util.apply_workspace_edit(..., "utf-16"); vim.cmd("silent wall")', reply)
        return reply.get("message")

    def saved(self, name):
        return (self.folder / name).read_bytes().decode()

    def wait_for_messages(self, expected):
        code = """return vim.tbl_map(function(it)
            return {vim.fn.fnamemodify(vim.fn.bufname(it.bufnr), ":t"), it.lnum + 1, it.col + 1, it.message}
        end, vim.diagnostic.get())"""
        deadline = time.monotonic() + 20
        while (found := ["{}:{}:{} {}".format(*it).split("\n")[0] for it in self.lua(code)]) != expected:
            assert time.monotonic() < deadline, found
            time.sleep(0.02)

    def highlights(self):
        code = "return vim.lsp.get_client_by_id(client).server_capabilities.semanticTokensProvider.legend.tokenTypes"
        types, data, line, column, found = self.lua(code), self.ask("semanticTokens/full")["data"], 0, 0, []
        for lines, columns, length, kind, _ in zip(*[iter(data)] * 5, strict=True):
            line, column = line + lines, columns + (0 if lines else column)
            text = self.nvim.current.buffer[line].encode("utf-16-le")[2 * column : 2 * (column + length)]
            found.append(f"{text.decode('utf-16-le')}={types[kind]}")
        return " ".join(found)


@pytest.fixture
def start(tmp_path, monkeypatch):
    for variable in "XDG_CACHE_HOME", "XDG_STATE_HOME", "XDG_DATA_HOME":
        monkeypatch.setenv(variable, str(tmp_path / ".home"))
    editors = []

    def open_editor(files, name):
        editors.append(Editor(tmp_path, files))
        editors[-1].open(name)
        return editors[-1]

    yield open_editor
    for editor in editors:
        with contextlib.suppress(EOFError):
            editor.nvim.quit()
        editor.nvim.close()


def test_messages_follow_typing_in_any_file_of_a_program(start):
    editor = start(SLOG, "main.slog")
    editor.nvim.current.buffer.append('[(note "😀" x) --> (far x oops)]')
    editor.wait_for_messages(["main.slog:4:29 `oops` is used in a head, but the body does not bind it"])
    del editor.nvim.current.buffer[-1]
    editor.wait_for_messages([])
    editor.open("lib dir/paths.slog")
    editor.nvim.current.buffer.append("[(nte x _) (note _ x) --> (path x x)]")
    editor.wait_for_messages(["paths.slog:6:2 `nte/2` is read, but never written or loaded"])


def test_slog_names_are_found(start):
    editor = start(SLOG, "main.slog")
    assert editor.places("definition", "{count pa") == ["paths.slog:2:10"]
    assert editor.places("definition", "(no") == ["main.slog:3:2"]
    assert editor.places("definition", '"lib') == ["paths.slog:1:1"]
    assert editor.places("references", '"😀" x') == ["main.slog:2:26", "main.slog:2:52", "main.slog:2:8"]
    assert editor.places("references", "[(pa") == [
        *["main.slog:2:3", "main.slog:2:47", "other.slog:2:3"],
        *["paths.slog:2:10", "paths.slog:3:18", "paths.slog:4:18", "paths.slog:4:3"],
    ]
    hover = editor.ask("hover", "[(pa")["contents"]["value"]
    assert hover == "```slog\nrelation path/2\n\n; Where roads lead.\n(columns path (from integer) (to any))\n```"


def test_half_typed_slog_is_completed_and_highlighted(start):
    editor = start(SLOG, "main.slog")
    editor.nvim.current.buffer[1:] = [
        "[(path from to) ~(edge to f",
        "[(string-l",
        '(n 1.5 "😀" {+ 1 2}) ; a (',
        "#| x |#",
    ]
    assert editor.offers("(edge to f") == {"from", "to"}
    assert {"string-length", "path", "edge", "count"} <= editor.offers("(string-l")
    assert editor.offers("; a (") == set()
    assert editor.highlights() == (
        '#include=keyword "lib dir/paths.slog"=string path=function from=variable to=variable ~=keyword edge=function '
        'to=variable f=variable string-l=function n=function 1.5=number "😀"=string +=operator 1=number 2=number '
        "; a (=comment #| x |#=comment"
    )


def test_slog_is_renamed_in_every_program_or_not_at_all(start):
    editor = start(SLOG, "main.slog")
    for before, name in ("[(pa", "edge"), ("[(pa", "a b"), ("[(pa", "12"), ("[(path x", "y"):
        assert "is taken, or cannot be" in editor.rename(before, name)
    assert "no name of the program's own" in editor.rename("{cou", "tally")
    assert editor.rename("[(pa", "reach?") is None
    for name in "main.slog", "other.slog", "lib dir/paths.slog":
        expected = SLOG[name].replace("path ", "reach? ").replace("reach? 0", "path 0").replace("reach? 1", "path 1")
        assert editor.saved(name) == expected


def test_souffle_names_are_found_through_components(start):
    editor = start(SOUFFLE, "main.dl")
    assert editor.places("definition", ":- g.ed") == ["graph.dl:5:9"]
    assert editor.places("definition", "_), ed") == ["main.dl:3:7"]
    assert editor.places("definition", "$Le") == ["graph.dl:2:14"]
    assert editor.places("definition", "(x, STA") == ["main.dl:4:9"]
    assert editor.places("references", "Graph<No") == [
        *["graph.dl:1:7", "graph.dl:2:23", "main.dl:2:17", "main.dl:3:15", "main.dl:7:17"]
    ]
    hover = editor.ask("hover", ":- g.ed")["contents"]["value"]
    assert hover == "```souffle\nrelation edge/2\n\n// One way.\n.decl edge(from: T, to: T)\n```"
    assert editor.offers("far($") == {"Leaf", "Fork"}
    assert {"x", "edge", "far", "START", "strlen"} <= editor.offers("_), e")
    assert {".decl", ".output"} <= editor.offers(".outp")
    assert editor.highlights().endswith(
        "far=function Leaf=enumMember as=keyword x=variable Node=type :-=keyword g=namespace path=function x=variable "
        "_=keyword edge=function x=variable .output=keyword far=function"
    )


def test_souffle_is_checked_and_renamed(start):
    editor = start(SOUFFLE, "graph.dl")
    assert editor.rename(".decl ed", "road") is None
    assert editor.saved("graph.dl") == SOUFFLE["graph.dl"].replace("edge(", "road(")
    assert editor.saved("main.dl") == SOUFFLE["main.dl"].replace("g.edge", "g.road")
    assert "is taken" in editor.rename(".decl ro", "path")
    editor.nvim.current.buffer.append("far(nope) :- edge(1).")
    editor.wait_for_messages(["graph.dl:12:5 `nope` is ungrounded: nothing gives it a value"])


def test_a_name_that_a_macro_pastes_is_not_renamed(start):
    editor = start({"a.dl": "#define OF(x) is_##x\n.decl is_a(n: number)\nOF(a)(1).\n"}, "a.dl")
    assert "would break the program" in editor.rename(".decl is", "b")


def test_a_request_is_renamed_with_its_relation(start):
    program = "(size ?do(x) 1) (do-size 7)\n(size 8 {size !do(9)})\n"
    editor = start({"a.slog": program}, "a.slog")
    assert "rename that one" in editor.rename("(do-s", "ask")
    assert (editor.rename("(si", "cost"), editor.saved("a.slog")) == (None, program.replace("size", "cost"))
