// The program's editor, which keeps its text over a reload.

import * as cm from "./codemirror.js";
import { part } from "./dom.js";

const WORD = /^[^\s()[\]{}";]+/;
const KEYWORDS = /^(-->|<--|--|\.\.\.|…|#include|#;)$/;
const NUMBER = /^[-+]?(0x[\da-f]+|0b[01]+|\d+(\.\d+)?(e[-+]?\d+)?)$/i;

/** @typedef {{comments: number, isInString: boolean, isAtTag: boolean}} State */

/**
 * @param {cm.StringStream} stream
 * @param {State} state
 * @returns {string | null}
 */
function token(stream, state) {
  if (state.comments > 0) {
    const mark = stream.match("#|") ? 1 : stream.match("|#") ? -1 : 0;
    if (mark === 0) stream.next();
    state.comments += mark;
    return "comment";
  }
  if (state.isInString || stream.eat('"')) {
    stream.match(/^([^"\\]|\\.?)*/);
    state.isInString = !stream.eat('"');
    return "string";
  }
  if (stream.eatSpace()) return null;
  if (stream.match(/^;.*/)) return "comment";
  if (stream.match("#|")) {
    state.comments = 1;
    return "comment";
  }
  const isTag = state.isAtTag;
  state.isAtTag = false;
  if (stream.match(/^(#;|([?!](do)?|~)(?=[([{]))/)) return "keyword";
  if (stream.match(WORD)) {
    const word = stream.current();
    return KEYWORDS.test(word) ? "keyword" : NUMBER.test(word) ? "number" : isTag ? "typeName" : null;
  }
  state.isAtTag = "({".includes(stream.next() ?? "");
  return "bracket";
}

const slog = cm.StreamLanguage.define({
  startState: () => ({ comments: 0, isInString: false, isAtTag: false }),
  token,
  languageData: { commentTokens: { line: ";" }, closeBrackets: { brackets: ["(", "[", "{", '"'] } },
});

const colours = cm.HighlightStyle.define([
  { tag: cm.tags.comment, class: "comment" },
  { tag: cm.tags.keyword, class: "keyword" },
  { tag: [cm.tags.string, cm.tags.number], class: "literal" },
  { tag: cm.tags.typeName, class: "relation" },
]);

/** @param {string} text */
function keep(text) {
  try {
    localStorage.setItem("program", text);
  } catch {
    part("status").textContent = "The browser cannot keep this program over a reload";
  }
}

/** @returns {string | null} */
export function kept() {
  try {
    return localStorage.getItem("program");
  } catch {
    return null;
  }
}

const view = new cm.EditorView({
  parent: part("editor"),
  doc: kept() ?? "",
  extensions: [
    cm.EditorView.cspNonce.of(document.querySelector("script")?.nonce ?? ""),
    cm.EditorView.contentAttributes.of({ "aria-label": "Program text" }),
    cm.EditorView.updateListener.of(({ docChanged, state }) => docChanged && keep(state.doc.toString())),
    // A dropped file is for the page to take.
    cm.EditorView.domEventHandlers({ drop: (event) => Boolean(event.dataTransfer?.files.length) }),
    cm.keymap.of([{ key: "Mod-Enter", run: () => (part("run").click(), true) }, ...cm.closeBracketsKeymap, ...cm.defaultKeymap, ...cm.historyKeymap]),
    [slog, cm.syntaxHighlighting(colours), cm.bracketMatching(), cm.closeBrackets(), cm.history(), cm.lineNumbers()],
  ],
});

export const text = () => view.state.doc.toString();

/**
 * As an edit, so that it can be undone.
 * @param {string} insert
 */
export const replace = (insert) => view.dispatch({ changes: { from: 0, to: view.state.doc.length, insert } });

/**
 * The server counts columns in characters, and the editor in UTF-16 units.
 * @param {number} number
 * @param {number} column
 */
function offsetOf(number, column) {
  const line = view.state.doc.line(Math.min(number, view.state.doc.lines));
  return line.from + [...line.text].slice(0, column - 1).join("").length;
}

/** @param {import("./api.js").Message} message */
const rangeOf = ({ line = 1, column = 1, end_line = 1, end_column = 1 }) => ({ from: offsetOf(line, column), to: offsetOf(end_line, end_column) });

/** @param {import("./api.js").Message[]} messages */
export function mark(messages) {
  const marks = messages.map((it) => ({ ...rangeOf(it), message: it.message, severity: /** @type {"error" | "warning"} */ (it.severity) }));
  view.dispatch(cm.setDiagnostics(view.state, marks));
}

/** @param {import("./api.js").Message} message */
export function select(message) {
  const { from, to } = rangeOf(message);
  view.dispatch({ selection: { anchor: from, head: to }, scrollIntoView: true });
  view.focus();
}
