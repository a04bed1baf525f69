// Bundles CodeMirror, under the licences of its packages. The result is committed, so that cargo needs no Node.js.
import { readFileSync, writeFileSync } from "node:fs";
import { buildSync } from "esbuild";

const { outputFiles, metafile } = buildSync({
  entryPoints: ["bundle/codemirror.ts"],
  bundle: true,
  minify: true,
  format: "esm",
  metafile: true,
  write: false,
});
const folders = new Set(Object.keys(metafile.inputs).flatMap((path) => /^node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
/** @type {Map<string, string[]>} */
const licences = new Map();
for (const folder of [...folders].sort()) {
  const { name, version } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
  const licence = readFileSync(`${folder}/LICENSE`, "utf8").trim();
  licences.set(licence, [...(licences.get(licence) ?? []), `${name} ${version}`]);
}
const notices = [...licences].map(([licence, packages]) => `${packages.join("\n")}\n\n${licence}\n`);
writeFileSync("page/codemirror.js", `/* Made by \`npm run bundle\`, of these packages:\n\n${notices.join("\n\n")}*/\n${outputFiles[0].text}`);
