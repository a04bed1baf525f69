// @ts-check
// Everything from a database is put in the page as text nodes, never as markup.

/** @typedef {{severity: string, message: string, help?: string, line?: number, column?: number, end_line?: number, end_column?: number}} Message */
/** @typedef {{line: number, text: string, seconds: number, visited: number, new_facts: number}} RuleCost */
/** @typedef {{writes: string[], after: number[], seconds: number, rules: RuleCost[]}} Stratum */
/** @typedef {{relations: {name: string, arity: number, count: number}[], strata: Stratum[], messages: Message[]}} Description */
/** @typedef {{line: number, text: string}} Quotation */
/** @typedef {{fact: string, rule: Quotation | null, premises: number[], conditions: string[]}} Step */

const PAGE_ROWS = 50;
const token = new URLSearchParams(location.search).get("token");

/** @param {string} id */
const part = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
const source = part("source");

/**
 * @param {string} tag
 * @param {Record<string, unknown>} properties
 * @param {(Node | string)[]} children
 */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/**
 * Fails with the server's messages.
 * @param {string} route
 * @param {object} [action]
 */
async function call(route, action) {
  const headers = { Authorization: `Bearer ${token}` };
  const response = await fetch(`api/${route}`, action ? { method: "POST", headers, body: JSON.stringify(action) } : { headers });
  const reply = await response.json();
  if (!response.ok) throw reply;
  return reply;
}

/** @param {object} action */
const act = (action) => call(`databases/${encodeURIComponent(part("database").value)}`, action);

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
    const { messages } = /** @type {{messages?: Message[]}} */ (error);
    showMessages(messages ?? [{ severity: "error", message: `The server did not answer: ${error}` }], isAboutSource);
    part("status").textContent = "Failed";
  }
}

/**
 * The server counts columns in characters, and a text area in UTF-16 units.
 * @param {number} line
 * @param {number} column
 */
function offsetOf(line, column) {
  const lines = source.value.split("\n");
  const above = lines.slice(0, line - 1).reduce((length, text) => length + text.length + 1, 0);
  return above + [...(lines[line - 1] ?? "")].slice(0, column - 1).join("").length;
}

/**
 * @param {Message[]} messages
 * @param {boolean} isAboutSource
 */
function showMessages(messages, isAboutSource) {
  part("marks").replaceChildren();
  part("messages").replaceChildren();
  let marked = 0;
  for (const { severity, message, help, line, column = 1, end_line = 1, end_column = 1 } of messages) {
    const item = make("li", { className: severity }, help ? `${message}\n${help}` : message);
    part("messages").append(item);
    if (!line || !isAboutSource) continue;
    const [start, end] = [offsetOf(line, column), offsetOf(end_line, end_column)];
    item.prepend(`${line}:${column} `);
    item.onclick = () => {
      source.focus();
      source.setSelectionRange(start, end);
    };
    if (start < marked) continue;
    part("marks").append(source.value.slice(marked, start), make("mark", { className: severity }, source.value.slice(start, end)));
    marked = end;
  }
  part("marks").append(source.value.slice(marked));
  part("marks").scrollTo(source.scrollLeft, source.scrollTop);
}

/**
 * The fields of a printed fact, or the elements of a printed list.
 * @param {string} text
 */
function fieldsOf(text) {
  const fields = [];
  let [depth, start] = [0, 0];
  for (const { 0: word, index } of text.matchAll(/"(?:[^"\\]|\\.)*"?|[()[\]]|[^\s()[\]"]+/g)) {
    if (depth === 1) start = index;
    depth += Number("([".includes(word)) - Number(")]".includes(word));
    if (depth === 1 && index > 0) fields.push(text.slice(start, index + word.length));
  }
  return text.startsWith("(") ? fields.slice(1) : fields;
}

/**
 * A node that makes its children when it is first opened, since there may be any number of levels.
 * @param {(Node | string)[]} summary
 * @param {() => Node[]} children
 */
function folding(summary, children, open = false) {
  const details = make("details", { open }, make("summary", {}, ...summary));
  details.addEventListener("toggle", () => details.append(...children()), { once: true });
  return details;
}

/**
 * @param {string} text
 * @returns {HTMLElement}
 */
function tree(text) {
  const fields = /^[([]/.test(text) ? fieldsOf(text) : [];
  if (fields.length === 0) return make("div", {}, text);
  return folding([text.length > 70 ? `${text.slice(0, 70)}…` : text], () => fields.map(tree));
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
    const cells = (facts.length > 1 ? facts : fieldsOf(facts[0])).map((field) => make("td", {}, tree(field)));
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
}

/** @param {string[]} facts */
async function explain(facts) {
  part("why").replaceChildren(make("h2", {}, "Why"));
  for (const fact of facts) {
    /** @type {{steps: Step[]}} */
    const { steps } = await act({ action: "why", fact });
    /** @type {(at: number, depth: number) => HTMLElement} */
    const step = (at, depth) => {
      const { fact, rule, premises, conditions } = steps[at];
      const label = [fact, make("span", { className: "reason", title: rule?.text ?? "" }, rule ? `  by line ${rule.line}` : "  given")];
      const children = () => [...conditions.map((text) => make("div", {}, text)), ...premises.map((premise) => step(premise, depth + 1))];
      return premises.length + conditions.length ? folding(label, children, depth < 3) : make("div", {}, ...label);
    };
    if (steps.length) part("why").append(step(0, 0));
  }
  part("why").scrollIntoView({ block: "nearest" });
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children);
  return element;
}

/** @param {number} seconds */
const milliseconds = (seconds) => `${(1000 * seconds).toFixed(1)} ms`;

/** @param {RuleCost[]} rules */
function showRules(rules) {
  /** @type {(tag: string, cells: (string | number)[]) => HTMLElement} */
  const row = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, String(cell))));
  const costly = [...rules].sort((a, b) => b.seconds - a.seconds).slice(0, PAGE_ROWS);
  const rows = costly.map((rule) => row("td", [rule.line, milliseconds(rule.seconds), rule.visited, rule.new_facts, rule.text]));
  part("rules").replaceChildren(row("th", ["line", "time", "visited", "new", "rule"]), ...rows);
}

/**
 * Strata run from the top down. The more of the time one took, the darker it is.
 * @param {Stratum[]} strata
 */
function showStrata(strata) {
  const [width, height, pitch] = [330, 36, 52];
  const total = strata.reduce((sum, stratum) => sum + stratum.seconds, 1e-9);
  const graph = shape("svg", { width: width + 130, height: strata.length * pitch, role: "img", "aria-label": "The graph of strata" });
  strata.forEach(({ writes, after, seconds, rules }, at) => {
    const [y, names] = [at * pitch + 1, writes.join(" ") || "(helper relations)"];
    for (const from of after) {
      const [top, bulge] = [from * pitch + height / 2, Math.min(150, 25 * (at - from))];
      const curve = `M ${width} ${top} c ${bulge} 0 ${bulge} ${y - top + 10} 0 ${y - top + 10} l 7 -5 m -7 5 l 7 4`;
      graph.append(shape("path", { d: curve, fill: "none", stroke: "#888" }));
    }
    const box = shape("rect", { x: 1, y, width: width - 1, height, rx: 5, "fill-opacity": 0.05 + (0.55 * seconds) / total }, shape("title", {}, names));
    box.addEventListener("click", () => showRules(rules));
    const facts = rules.reduce((sum, rule) => sum + rule.new_facts, 0);
    graph.append(box, shape("text", { x: 8, y: y + 15 }, names.length > 52 ? `${names.slice(0, 52)}…` : names));
    graph.append(shape("text", { x: 8, y: y + 29 }, `${milliseconds(seconds)}, ${facts} new facts`));
  });
  part("strata").replaceChildren(graph);
  showRules(strata.flatMap((stratum) => stratum.rules));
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
  /** @type {Description} */
  const description = await act({ action: "run", source: source.value });
  showMessages(description.messages, true);
  await showDatabase(description);
  const query = /^;\? (.*)$/m.exec(source.value);
  if (query) await showAnswers(query[1], 0);
}

part("run").onclick = () => attempt(run, true);
part("database").onchange = () => act({ action: "describe" }).then(showDatabase, () => showDatabase({ relations: [], strata: [], messages: [] }));
part("ask").onsubmit = (event) => {
  event.preventDefault();
  attempt(() => showAnswers(part("pattern").value, 0));
};
source.oninput = () => part("marks").replaceChildren();
source.onscroll = () => part("marks").scrollTo(source.scrollLeft, source.scrollTop);
source.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) attempt(run, true);
});

attempt(async () => {
  /** @type {{name: string, source: string}[]} */
  const examples = await call("examples");
  part("examples").append(...examples.map(({ name }, at) => make("option", { value: at }, name)));
  part("examples").onchange = () => {
    source.value = examples[Number(part("examples").value)].source;
    showMessages([], true);
  };
  source.value = examples[0].source;
  if ((await call("databases")).includes("main")) await showDatabase(await act({ action: "describe" }));
});
