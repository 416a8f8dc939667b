// Tools, zoom and the gray window.

import { el, short } from "./dom.js";

const TOOLS = { crosshair: "Crosshair", window: "Window", pan: "Pan", box: "Box" };

export function toolbar(view) {
  const tools = Object.entries(TOOLS).map(([tool, label]) => [tool, el("button", { onclick: () => view.set({ tool }) }, label)]);
  const limits = ["Black at", "White at"].map((label) => el("input", { type: "number", step: "any", "aria-label": label, title: `${label}, in 1/mm`, onchange: typed }));
  const auto = el("button", { onclick: () => view.set({ autoWindow: !view.autoWindow }) }, "Auto");
  const group = (...children) => el("div", { className: "row" }, ...children);

  function typed() {
    const [low, high] = limits.map((input) => input.valueAsNumber);
    view.set(low < high ? { window: [low, high], autoWindow: false } : {});
  }

  view.onChange(() => {
    for (const [tool, button] of tools) button.setAttribute("aria-pressed", tool === view.tool);
    auto.setAttribute("aria-pressed", view.autoWindow);
    if (view.window && !limits.includes(document.activeElement)) limits.forEach((input, n) => (input.value = short(view.window[n])));
  });

  return el("div", { className: "toolbar" },
    group(...tools.map(([, button]) => button)),
    group(
      el("button", { "aria-label": "Zoom out", onclick: () => view.zoomBy(1 / 1.5) }, "−"),
      el("button", { "aria-label": "Zoom in", onclick: () => view.zoomBy(1.5) }, "+"),
      el("button", { onclick: () => view.set({ zoom: 1, focus: null }) }, "Fit")),
    group(el("span", { className: "dim" }, "Gray"), limits[0], el("span", { className: "dim" }, "to"), limits[1], auto));
}
