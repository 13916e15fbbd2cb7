// EventSource cannot send a header, so events are read with fetch, and the token stays out of URLs.

const TOKEN = "streamdido-token";
const SILENT_MS = 8000; // the service sends a heartbeat every 3 s

export const CHANGED = "streamdido-changed"; // an event, after this page has changed something
export class NeedsToken extends Error {}

export const hasToken = () => localStorage.getItem(TOKEN) !== null;
export const setToken = (token) => localStorage.setItem(TOKEN, token);

async function request(path, options) {
  const headers = hasToken() ? { Authorization: `Bearer ${localStorage.getItem(TOKEN)}` } : {};
  const reply = await fetch(path, { headers, signal: AbortSignal.timeout(SILENT_MS), ...options });
  if (reply.status === 401) throw new NeedsToken("the token was not accepted");
  if (!reply.ok) throw new Error((await reply.json()).error);
  return reply;
}

export const get = async (path) => (await request(path)).json();
export const post = (path, body) => request(path, { method: "POST", body: JSON.stringify(body) });
export const remove = (path) => request(path, { method: "DELETE" });

/** Call `onChange` when predictions arrive, and when the stream opens or breaks. Never returns. */
export async function follow(onChange) {
  for (;;) {
    const abort = new AbortController();
    let watchdog = setTimeout(() => abort.abort(), SILENT_MS);
    try {
      const reader = (await request("v1/events", { signal: abort.signal })).body.getReader();
      for (let read; !(read = await reader.read()).done; ) {
        clearTimeout(watchdog);
        watchdog = setTimeout(() => abort.abort(), SILENT_MS);
        if (read.value.length > ":\n\n".length) onChange();
      }
    } catch {
      // The next refresh finds out what is wrong, and says so.
    }
    clearTimeout(watchdog);
    onChange();
    await new Promise((resolve) => setTimeout(resolve, 2000));
  }
}
