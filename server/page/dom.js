// Making elements. Everything from a database is put in the page as text nodes, never as markup.

/** @param {string} id */
export const part = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {Record<string, unknown>} properties
 * @param {(Node | string)[]} children
 */
export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children);
  return element;
}

/**
 * A node that makes its children when it is first opened, since there may be any number of levels.
 * @param {(Node | string)[]} summary
 * @param {() => Node[]} children
 */
export function folding(summary, children, open = false) {
  const details = make("details", { open }, make("summary", {}, ...summary));
  details.addEventListener("toggle", () => details.append(...children()), { once: true });
  return details;
}
