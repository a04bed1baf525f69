// Facts and explanations, as trees that unfold.

import { folding, make } from "./dom.js";

/**
 * The fields of a printed fact, or the elements of a printed list.
 * @param {string} text
 */
export function fieldsOf(text) {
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
 * @param {string} text
 * @returns {HTMLElement}
 */
export function tree(text) {
  const fields = /^[([]/.test(text) ? fieldsOf(text) : [];
  if (fields.length === 0) return make("div", {}, text);
  return folding([text.length > 70 ? `${text.slice(0, 70)}…` : text], () => fields.map(tree));
}

/**
 * One step of an explanation, with those that it rests on.
 * @param {import("./api.js").Step[]} steps
 * @returns {HTMLElement}
 */
export function proof(steps, at = 0, depth = 0) {
  const { fact, rule, premises, conditions } = steps[at];
  const label = [`${fact} `, make("span", { className: "reason", title: rule?.text ?? "" }, rule ? `by line ${rule.line}` : "given")];
  const children = () => [...conditions.map((text) => make("div", {}, text)), ...premises.map((premise) => proof(steps, premise, depth + 1))];
  return premises.length + conditions.length ? folding(label, children, depth < 3) : make("div", {}, ...label);
}
