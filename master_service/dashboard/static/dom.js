// Builds elements. Children are appended as nodes or as text, so no string is ever parsed as markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat());
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const quiet = (text) => html("p", { class: "quiet" }, text);

export const table = (header, rows) =>
  html("table", {},
    html("thead", {}, html("tr", {}, header.map((name) => html("th", { scope: "col" }, name)))),
    html("tbody", {}, rows.map((row) => html("tr", {}, row.map((cell) => html("td", {}, cell))))));

// Polling must not disturb the reader: unchanged content stays, and a focused link keeps the focus.
export function show(target, ...children) {
  const nodes = children.flat().map((child) => (child instanceof Node ? child : new Text(child)));
  const old = target.childNodes;
  if (old.length === nodes.length && nodes.every((node, n) => node.isEqualNode(old[n]))) return;
  const focused = target.contains(document.activeElement) && document.activeElement.href;
  target.replaceChildren(...nodes);
  if (focused) [...target.querySelectorAll("a")].find((link) => link.href === focused)?.focus();
}

export const showList = (target, lines) => show(target, lines.map((line) => html("li", {}, line)));

// Runs `action(fields, button)` with the fields that are filled in, and shows its error in the form.
export function onSubmit(form, action) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    const error = form.querySelector(".error");
    error.textContent = "";
    form.ariaBusy = "true";
    try {
      const fields = [...new FormData(form)].filter(([, value]) => value !== "");
      await action(Object.fromEntries(fields), event.submitter);
    } catch (problem) {
      error.textContent = problem.message;
    } finally {
      form.ariaBusy = "false";
    }
  });
}
