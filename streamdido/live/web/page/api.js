const TOKEN = "streamdido-token";
const SILENT_MS = 8000; // the service holds a request for news for 3 s

export const CHANGED = "streamdido-changed"; // an event, after this page has changed something
export class NeedsToken extends Error {}

export const hasToken = () => localStorage.getItem(TOKEN) !== null;
export const setToken = (token) => localStorage.setItem(TOKEN, token);

async function request(path, options) {
  const headers = hasToken() ? { Authorization: `Bearer ${localStorage.getItem(TOKEN)}` } : {};
  const reply = await fetch(path, { headers, signal: AbortSignal.timeout(SILENT_MS), ...options });
  if (reply.status === 401) throw new NeedsToken("the token was not accepted");
  if (!reply.ok) throw new Error((await reply.json()).error);
  return reply.json();
}

export const get = (path) => request(path);
export const post = (path, body) => request(path, { method: "POST", body: JSON.stringify(body) });
export const remove = (path) => request(path, { method: "DELETE" });

/** Call `onChange` when a window has closed, or the connection breaks. Never returns. */
export async function follow(onChange) {
  for (let known = null; ; ) {
    const { latest = null } = await get(`ward/news?after=${known}`).catch(() => ({}));
    if (latest === null || latest !== known) onChange(); // the refresh finds out what is wrong
    known = latest;
    await new Promise((resolve) => setTimeout(resolve, latest === null ? 2000 : 500));
  }
}
