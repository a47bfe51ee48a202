// Requests and server-sent events. EventSource cannot send the token in a header, so events are read with fetch.
import * as connection from "./connection.js";
import { h } from "./dom.js";
import { askForToken, token } from "./token.js";

const SILENCE_MS = 12000;
const RETRY_MS = [500, 1000, 2000, 4000];
const UNREACHABLE = "The cloud cannot be reached.";

export class Refusal extends Error {}
class NoToken extends Refusal {}

export const reason = (error) => (error instanceof Refusal ? error.message : UNREACHABLE);
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function request(path, options, onAsking = () => {}) {
  for (;;) {
    const sent = token;
    const reply = await fetch(`api/v1/${path}`, {
      ...options,
      headers: { ...options?.headers, ...(sent && { Authorization: `Bearer ${sent}` }) },
    });
    if (reply.ok) return reply;
    if (reply.status !== 401 && reply.status !== 403) {
      const body = await reply.json().catch(() => null);
      throw new Refusal(body?.detail ?? `The server answered ${reply.status}.`);
    }
    onAsking();
    if (sent === token && !(await askForToken(reply.status === 403))) throw new NoToken("This needs the token.");
  }
}

export const get = async (path, signal) => (await request(path, { signal })).json();
export async function send(method, path, body) {
  const json = body && { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  return (await request(path, { method, ...json })).json();
}
export const post = (path, body) => send("POST", path, body);

export async function download(path, name) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/** Do `attempt` again and again until `signal`, and show why whenever it fails. */
async function persist(signal, attempt) {
  let failures = 0;
  while (!signal.aborted) {
    try {
      await attempt(() => {
        failures = 0;
        if (!signal.aborted) connection.connected();
      });
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof NoToken) {
        await new Promise(connection.locked);
      } else {
        connection.lost(reason(error));
        await pause(RETRY_MS[Math.min(failures++, RETRY_MS.length - 1)]);
      }
    }
  }
}

/** For what has no events of its own. */
export const poll = (signal, everyMs, load) =>
  persist(signal, async (succeeded) => {
    await load();
    succeeded();
    await pause(everyMs);
  });

/** Calls `handlers[name]` for each event, and `handlers.open` at each new connection. */
export const follow = (path, signal, handlers) =>
  persist(signal, async (succeeded) => {
    // A hidden tab gives its connection back: a browser has only six for each server.
    while (document.hidden && !signal.aborted) await pause(250);
    const own = new AbortController();
    let watchdog;
    const rest = () => clearTimeout(watchdog);
    const watch = () => (rest(), (watchdog = setTimeout(() => own.abort(), SILENCE_MS)));
    try {
      watch();
      const reply = await request(path, { signal: AbortSignal.any([signal, own.signal]) }, rest);
      handlers.open?.();
      for await (const [name, data] of events(reply.body)) {
        watch();
        if (name === "problem") connection.lost(data.detail);
        else succeeded();
        try {
          handlers[name]?.(data);
        } catch (error) {
          reportError(error); // the page's fault, and not the link's
        }
        if (document.hidden) return connection.connecting();
      }
      throw new Refusal(UNREACHABLE);
    } finally {
      rest();
      own.abort();
    }
  });

async function* events(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part; !(part = await reader.read()).done;) {
    const blocks = (rest + part.value).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const lines = block.split("\n");
      const [name, data] = ["event: ", "data: "].map((key) =>
        lines.find((line) => line.startsWith(key))?.slice(key.length),
      );
      if (name && data) yield [name, JSON.parse(data)];
    }
  }
}
