// What the page does when it is used.

import { call, database } from "./api.js";
import { make, part } from "./dom.js";
import * as editor from "./editor.js";
import { fieldsOf, proof, tree } from "./facts.js";
import { showStrata } from "./profile.js";
import { attach, download, uploads } from "./tables.js";

/** @typedef {import("./api.js").Message} Message */
/** @typedef {import("./api.js").Description} Description */

const PAGE_ROWS = 50;
const TICK = 250;

/** @type {Set<{route: string, isStopping: boolean}>} The actions that have not yet been answered. */
const pending = new Set();

/**
 * Shows its progress while it takes long.
 * @param {object} action
 */
async function act(action) {
  const job = { route: database(part("database").value), isStopping: false };
  const look = async () => {
    // Again at each tick, since the first may overtake the action.
    if (job.isStopping) return call(`${job.route}/cancel`, {});
    /** @type {import("./api.js").Progress | null} */
    const now = await call(`${job.route}/progress`);
    if (!now || !pending.has(job) || job.isStopping) return;
    part("status").textContent = `${now.seconds.toFixed(0)} s: stratum ${now.stratum}, round ${now.round}, ${now.facts.toLocaleString("en")} facts`;
  };
  // If the server has gone, the action itself says so.
  const timer = setInterval(() => look().catch(() => {}), TICK);
  pending.add(job);
  part("stop").disabled = false;
  try {
    return await call(job.route, action);
  } catch (error) {
    throw Object.assign(Object(error), { wasStopped: job.isStopping });
  } finally {
    clearInterval(timer);
    pending.delete(job);
    part("stop").disabled = pending.size === 0;
  }
}

/**
 * @param {() => Promise<void>} work
 * @param {boolean} isAboutSource Whether the places in its errors are in the editor.
 */
async function attempt(work, isAboutSource = false) {
  part("status").textContent = "Working…";
  try {
    await work();
    part("status").textContent = "Done";
  } catch (error) {
    const { messages, wasStopped } = /** @type {{messages?: Message[], wasStopped?: boolean}} */ (error);
    showMessages(messages ?? [{ severity: "error", message: `The server did not answer: ${error}` }], isAboutSource);
    part("status").textContent = wasStopped ? "Stopped: the database is as it was" : "Failed";
  }
}

/**
 * @param {Message[]} messages
 * @param {boolean} isAboutSource
 */
function showMessages(messages, isAboutSource) {
  const placed = messages.filter((it) => isAboutSource && it.line && it.file !== "query");
  const item = (/** @type {Message} */ it) => {
    const text = it.help ? `${it.message}\n${it.help}` : it.message;
    if (!placed.includes(it)) return make("li", { className: it.severity }, text);
    return make("li", { className: it.severity, onclick: () => editor.select(it) }, `${it.line}:${it.column} ${text}`);
  };
  part("messages").replaceChildren(...messages.map(item));
  editor.mark(placed);
}

/** @param {string} pattern */
async function save(pattern) {
  const format = part("format").value;
  const { text } = await act({ action: "export", pattern, format });
  download(`${/[^\s()]+/.exec(pattern)?.[0] ?? "answers"}.${format}`, text);
}

/**
 * @param {string} pattern
 * @param {number} offset
 */
async function showAnswers(pattern, offset) {
  /** @type {{count: number, answers: string[][]}} */
  const { count, answers } = await act({ action: "query", pattern, offset, limit: PAGE_ROWS });
  /** @param {string[]} facts */
  const row = (facts) => {
    const why = make("button", { className: "why", onclick: () => attempt(() => explain(facts)) }, "why");
    const cells = (facts.length > 1 || !facts[0].startsWith("(") ? facts : fieldsOf(facts[0])).map((field) => make("td", {}, tree(field)));
    return make("tr", {}, ...cells, make("td", {}, why));
  };
  part("pattern").value = pattern;
  part("answers").replaceChildren(...answers.map(row));
  part("pager").hidden = false;
  part("range").textContent = count ? `${offset + 1} to ${offset + answers.length} of ${count}` : "No answers";
  part("previous").disabled = offset === 0;
  part("next").disabled = offset + answers.length >= count;
  part("previous").onclick = () => attempt(() => showAnswers(pattern, Math.max(0, offset - PAGE_ROWS)));
  part("next").onclick = () => attempt(() => showAnswers(pattern, offset + answers.length));
  part("download").onclick = () => attempt(() => save(pattern));
}

/** @param {string[]} facts */
async function explain(facts) {
  part("why").replaceChildren(make("h2", {}, "Why"));
  for (const fact of facts) {
    const { steps } = await act({ action: "why", fact });
    if (steps.length) part("why").append(proof(steps));
  }
  part("why").scrollIntoView({ block: "nearest" });
}

/** @param {Description} description */
async function showDatabase({ relations, strata }) {
  const buttons = relations.map(({ name, arity, count }) => {
    const onclick = () => attempt(() => showAnswers(`(${name}${" _".repeat(arity)})`, 0));
    return make("button", { onclick }, `${name}/${arity} `, make("b", {}, String(count)));
  });
  part("relations").replaceChildren(...buttons);
  ["answers", "why"].forEach((id) => part(id).replaceChildren());
  part("pager").hidden = true;
  showStrata(strata);
  /** @type {string[]} */
  const names = await call("databases");
  part("databases").replaceChildren(...names.map((value) => make("option", { value })));
}

async function run() {
  const source = editor.text();
  /** @type {Description} */
  const description = await act({ action: "run", source, files: uploads() });
  showMessages(description.messages, true);
  await showDatabase(description);
  const query = /^;\? (.*)$/m.exec(source);
  if (query) await showAnswers(query[1], 0);
}

/** @param {File[]} files */
async function take(files) {
  for (const file of files) {
    if (/\.(slog|dl)$/i.test(file.name)) editor.replace(await file.text());
    else await attach(file);
  }
  await run();
}

part("run").onclick = () => attempt(run, true);
part("stop").onclick = () => {
  pending.forEach((job) => (job.isStopping = true));
  part("status").textContent = "Stopping…";
};
part("database").onchange = () => act({ action: "describe" }).then(showDatabase, () => showDatabase({ relations: [], strata: [], messages: [] }));
part("ask").onsubmit = (event) => {
  event.preventDefault();
  attempt(() => showAnswers(part("pattern").value, 0));
};
part("choose").onclick = () => part("chooser").click();
part("chooser").onchange = () => {
  const files = [...(part("chooser").files ?? [])];
  // So that the same file can be chosen again, once it has changed.
  part("chooser").value = "";
  attempt(() => take(files), true);
};
document.ondragover = (event) => {
  if (event.dataTransfer?.types.includes("Files")) event.preventDefault();
};
document.ondrop = (event) => {
  const files = [...(event.dataTransfer?.files ?? [])];
  if (files.length === 0) return;
  event.preventDefault();
  attempt(() => take(files), true);
};

attempt(async () => {
  /** @type {{name: string, source: string}[]} */
  const examples = await call("examples");
  part("examples").append(...examples.map(({ name }, at) => make("option", { value: at }, name)));
  part("examples").onchange = () => {
    editor.replace(examples[Number(part("examples").value)].source);
    showMessages([], true);
  };
  if (editor.kept() === null) editor.replace(examples[0].source);
  part("examples").value = String(examples.findIndex(({ source }) => source === editor.text()));
  if ((await call("databases")).includes("main")) await showDatabase(await act({ action: "describe" }));
});
