// The first page: all scans, newest first.

import { getJson, poll } from "./api.js";
import { meter, nameOf, stateBadge } from "./badges.js";
import { el, setText } from "./dom.js";

const PAGE = 50, MOST = 1000;

function scanRow(status) {
  const [state, progress, counts, warnings] = [stateBadge(), meter(), el("span", { className: "dim" }), el("span", { className: "caution" })];
  const about = el("span", { className: "dim" });
  const link = el("a", { className: "card", href: `#${status.id}` },
    el("div", {}, el("strong", {}, nameOf(status)), about), warnings, state.node, el("div", {}, counts, progress.node));
  function update(status) {
    state.update(status);
    progress.update(status);
    setText(about, `${new Date(status.created).toLocaleString()} · ${status.algorithm}`);
    setText(counts, `${status.views_reconstructed} of ${status.views_received} views`);
    const count = status.warnings.length;
    setText(warnings, status.warnings.some((each) => each.severity === "invalid") ? "not valid" : count ? `${count} warning${count > 1 ? "s" : ""}` : "");
  }
  return { node: el("li", {}, link), update };
}

export function showList(page, signal) {
  const url = new URL(".", location).href.slice(0, -1);
  const empty = el("div", { className: "card", hidden: true },
    el("h1", {}, "No scans yet"),
    el("p", { className: "dim" }, "They appear here as soon as a scanner announces them. To try a simulated one:"),
    el("pre", {}, `liverecon simulate cone --rate 30 --url ${url}`),
    el("p", { className: "dim" }, "Or send a folder of projections:"),
    el("pre", {}, `liverecon push FOLDER --spec scan.json --url ${url}`));
  let limit = PAGE, rows = new Map();
  const list = el("ul", { className: "scans", "aria-label": "Scans" });
  const more = el("button", { hidden: true, onclick: () => (limit = Math.min(limit + PAGE, MOST)) }, "Show older scans");
  page.append(el("div", { className: "page" }, empty, list, more));

  poll(signal, async () => {
    const { sessions, next } = await getJson(`v1/sessions?limit=${limit}`, { signal });
    const current = new Map(sessions.map((status) => [status.id, rows.get(status.id) ?? scanRow(status)]));
    for (const [id, row] of rows) if (!current.has(id)) row.node.remove();
    sessions.forEach((status, place) => {
      const row = current.get(status.id);
      row.update(status);
      if (list.children[place] !== row.node) list.insertBefore(row.node, list.children[place] ?? null); // keeps the focus
    });
    rows = current;
    empty.hidden = sessions.length > 0;
    more.hidden = !next || limit === MOST;
    return 700;
  });
}
