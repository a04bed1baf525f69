// The data files that go with each run, and the saving of a result.

import { make, part } from "./dom.js";

/** @type {Map<string, import("./api.js").Upload>} By relation. */
const files = new Map();

export const uploads = () => [...files.values()];

function show() {
  const item = (/** @type {string} */ relation) => {
    const onclick = () => files.delete(relation) && show();
    return make("li", {}, `${files.get(relation)?.name} `, make("button", { onclick, ariaLabel: `Remove ${relation}` }, "×"));
  };
  part("files").replaceChildren(...[...files.keys()].map(item));
}

/**
 * The bytes go as they are, since the server knows more encodings than the page does.
 * @param {File} file
 */
export async function attach(file) {
  const reader = new FileReader();
  await new Promise((resolve, reject) => {
    reader.onload = resolve;
    reader.onerror = () => reject({ messages: [{ severity: "error", message: `cannot read ${file.name}` }] });
    reader.readAsDataURL(file);
  });
  // A second download of edge.csv is often called "edge (1).csv".
  const name = file.name.replace(/ \(\d+\)(?=\.)/, "").replace(/[\s()[\]{}";]+/g, "-");
  files.set(name.replace(/\.[^.]*(\.gz)?$/i, ""), { name, base64: String(reader.result).split(",")[1] ?? "" });
  show();
}

/**
 * @param {string} name
 * @param {string} text
 */
export function download(name, text) {
  // Without the mark, spreadsheets take UTF-8 for their own encoding.
  const mark = name.endsWith(".csv") && /[^\p{ASCII}]/u.test(text) ? "\uFEFF" : "";
  const href = URL.createObjectURL(new Blob([mark, text], { type: "application/octet-stream" }));
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
