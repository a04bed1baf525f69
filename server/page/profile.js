// Where the time went: the graph of strata, and the table of rules.

import { make, part, shape } from "./dom.js";

const MOST_RULES = 50;

/** @param {number} seconds */
const milliseconds = (seconds) => `${(1000 * seconds).toFixed(1)} ms`;

/** @param {import("./api.js").RuleCost[]} rules */
function showRules(rules) {
  /** @type {(tag: string, cells: (string | number)[]) => HTMLElement} */
  const row = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, String(cell))));
  const costly = [...rules].sort((a, b) => b.seconds - a.seconds).slice(0, MOST_RULES);
  const rows = costly.map((rule) => row("td", [rule.line, milliseconds(rule.seconds), rule.visited, rule.new_facts, rule.text]));
  part("rules").replaceChildren(row("th", ["line", "time", "visited", "new", "rule"]), ...rows);
}

/**
 * Strata run from the top down. The more of the time one took, the darker it is.
 * @param {import("./api.js").Stratum[]} strata
 */
export function showStrata(strata) {
  const [width, height, pitch] = [330, 36, 52];
  const total = strata.reduce((sum, stratum) => sum + stratum.seconds, 1e-9);
  const graph = shape("svg", { width: width + 130, viewBox: `0 0 ${width + 130} ${strata.length * pitch}`, role: "img", "aria-label": "The graph of strata" });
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
  // A rule is listed in each stratum that has a part of it.
  const rules = strata.flatMap((stratum) => stratum.rules);
  showRules([...new Map(rules.map((rule) => [JSON.stringify(rule), rule])).values()]);
}
