// Calls to the server.

/** @typedef {{severity: string, message: string, help?: string, file?: string, line?: number, column?: number, end_line?: number, end_column?: number}} Message */
/** @typedef {{line: number, text: string, seconds: number, visited: number, new_facts: number}} RuleCost */
/** @typedef {{writes: string[], after: number[], seconds: number, rules: RuleCost[]}} Stratum */
/** @typedef {{relations: {name: string, arity: number, count: number}[], strata: Stratum[], messages: Message[]}} Description */
/** @typedef {{line: number, text: string}} Quotation */
/** @typedef {{fact: string, rule: Quotation | null, premises: number[], conditions: string[]}} Step */
/** @typedef {{seconds: number, stratum: number, round: number, facts: number, bytes: number}} Progress */
/** @typedef {{name: string, base64: string}} Upload */

const headers = { Authorization: `Bearer ${new URLSearchParams(location.search).get("token")}` };
/** Tells this page's requests from those of others. */
const ticket = crypto.getRandomValues(new Uint32Array(3)).join("-");

/**
 * Fails with the server's messages.
 * @param {string} route
 * @param {object} [body]
 */
export async function call(route, body) {
  const response = await fetch(`api/${route}?ticket=${ticket}`, body ? { method: "POST", headers, body: JSON.stringify(body) } : { headers });
  const reply = await response.json();
  if (!response.ok) throw reply;
  return reply;
}

/** @param {string} name */
export const database = (name) => `databases/${encodeURIComponent(name)}`;
