// Turns the pages of a long list, newest first.

import { byId, html, show } from "./dom.js";
import { count } from "./format.js";

const SIZE = 30;

// `turned` is called when the reader asks for another page.
export function pages(id, turned) {
  const target = byId(`${id}-pages`), place = html("span", { class: "quiet" });
  const [newer, older] = ["Newer", "Older"].map((text) => html("button", { class: "link", type: "button" }, text));
  let offset = 0;
  newer.addEventListener("click", () => turned((offset = Math.max(0, offset - SIZE))));
  older.addEventListener("click", () => turned((offset += SIZE)));
  target.append(newer, place, older);
  target.hidden = true;
  return {
    query: () => `limit=${SIZE}&offset=${offset}`,
    rewind: () => { offset = 0; },
    show(total) {
      offset = Math.min(offset, SIZE * Math.max(0, Math.ceil(total / SIZE) - 1));
      target.hidden = total <= SIZE;
      [newer.disabled, older.disabled] = [!offset, offset + SIZE >= total];
      show(place, `${count(offset + 1)} to ${count(Math.min(total, offset + SIZE))} of ${count(total)}`);
    },
  };
}
