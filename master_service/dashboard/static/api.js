// Calls the master, and asks for its token when it wants one.

import { byId, onSubmit } from "./dom.js";

const dialog = byId("token-dialog");
let tokenGiven = null;

dialog.addEventListener("cancel", (event) => event.preventDefault());
onSubmit(byId("token-form"), ({ token }) => {
  if (!/^[ -~]+$/.test(token)) throw new Error("A token has only ASCII characters.");
  sessionStorage.token = token.trim();
  dialog.close();
});

function askForToken() {
  tokenGiven ??= new Promise((resolve) => {
    byId("token-error").textContent = sessionStorage.token ? "That token is wrong." : "";
    dialog.addEventListener("close", resolve, { once: true });
    dialog.showModal();
  }).then(() => { tokenGiven = null; });
  return tokenGiven;
}

export async function send(path, { headers, ...options } = {}) {
  for (;;) {
    const token = sessionStorage.token;
    const authorization = token ? { authorization: `Bearer ${token}` } : {};
    const response = await fetch(`v1/${path}`, { ...options, headers: { ...headers, ...authorization } })
      .catch(() => { throw new Error("The master does not answer. Is it still running?"); });
    if (response.ok) return response;
    if (response.status !== 401) {
      const problem = await response.json().catch(() => ({}));
      throw new Error(problem.detail ?? `The master answered ${response.status}.`);
    }
    if (token === sessionStorage.token) await askForToken();
  }
}

export const get = async (path) => (await send(path)).json();

export async function post(path, body = {}) {
  const headers = { "content-type": "application/json" };
  return (await send(path, { method: "POST", headers, body: JSON.stringify(body) })).json();
}
