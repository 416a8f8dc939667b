// One scan's page.

import { actions } from "./actions.js";
import { getJson, poll, sessionPath } from "./api.js";
import { isOver, nameOf, stateBadge } from "./badges.js";
import { axisCut, obliqueCut } from "./cuts.js";
import { el, setText, short } from "./dom.js";
import { attachGestures, HELP } from "./gestures.js";
import { health } from "./health.js";
import { motion } from "./motion.js";
import { Plane } from "./plane.js";
import { toolbar } from "./toolbar.js";
import { View } from "./view.js";

const LIVE_MS = 150, BEHIND_MS = 2500, QUIET_MS = 1500;
const FAR_BEHIND_VIEWS = 48;

export function showScan(page, signal, id) {
  const view = new View();
  const [name, state, about] = [el("h1"), stateBadge(), el("span", { className: "dim" })];
  const readout = el("div", { className: "readout" }, HELP);
  const cuts = [axisCut(view, "Axial", 2, 0, 1), axisCut(view, "Coronal", 1, 0, 2), axisCut(view, "Sagittal", 0, 1, 2), obliqueCut(view)];
  const planes = cuts.map((cut, n) => new Plane(view, cut, signal, n === 0));
  for (const plane of planes) attachGestures(plane, (text) => setText(readout, text));
  const grid = el("div", { className: "planes" }, ...planes.map((plane) => plane.node));
  const side = el("aside", {}, health(view), ...motion(view, signal), ...actions(view, id));
  const layout = el("div", { className: "scan" }, toolbar(view), grid, readout, side);
  page.append(el("p", { className: "page" }, el("a", { href: "#" }, "← All scans")));

  poll(signal, async () => {
    const status = await getJson(sessionPath(id), { signal });
    if (!layout.isConnected) {
      const isFlat = status.spec.volume.size.z === 1;
      grid.classList.toggle("single", isFlat);
      for (const plane of planes.slice(1)) plane.node.hidden = isFlat;
      page.replaceChildren(layout);
      document.getElementById("heading").replaceChildren(name, state.node, about);
      document.title = `${nameOf(status)} · liverecon`;
    }
    view.update(status);
    state.update(status);
    setText(name, nameOf(status));
    setText(about, `${status.algorithm} · ${view.size.join(" × ")} voxels of ${[...new Set(view.voxel.map((mm) => short(mm, 3)))].join(" × ")} mm`);
    // A service that has fallen behind needs its cores more than the picture needs to be fresh.
    const isBehind = !view.isHelical && status.views_received - status.views_reconstructed > FAR_BEHIND_VIEWS;
    return isOver(status) ? QUIET_MS : isBehind ? BEHIND_MS : LIVE_MS;
  });
}
