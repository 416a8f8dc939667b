// The four ways to cut the volume. Each has its directions on screen, its controls, and the request for its plane.

import { el, setText, short } from "./dom.js";
import { along, dot } from "./view.js";

const unit = (axis) => [0, 1, 2].map((n) => Number(n === axis));
const OBLIQUE_PIXELS = 384;
export const AXIS_COLORS = ["#ff8a80", "#7ddc96", "#6cc0ff"];

function slider(label, name, oninput, range) {
  const [input, output] = [el("input", { type: "range", "aria-label": name, oninput: () => oninput(Number(input.value)), ...range }), el("output")];
  return { node: el("label", {}, label, input, output), input, output };
}

export function axisCut(view, title, normal, across, upward) {
  const moveTo = (index) => view.moveCursor(view.cursor.with(normal, view.position(normal, index)));
  const control = slider("", `${title} slice`, moveTo);
  view.onChange(() => {
    control.input.max = Math.max(view.size[normal] - 1, 0);
    control.input.value = view.index(normal);
    setText(control.output, `${view.index(normal)} · ${"xyz"[normal]} ${short(view.position(normal, view.index(normal)))} mm`);
  });
  return {
    title, color: AXIS_COLORS[normal], axes: [across, upward], controls: [control.node],
    right: unit(across), up: unit(upward),
    step: (slices) => moveTo(view.index(normal) + slices * Math.sign(view.step[normal])),
    request: () => ({
      query: `axis=${"xyz"[normal]}&index=${view.index(normal)}`,
      corner: [across, upward].map((axis) => view.position(axis, -0.5)),
      pixel: [view.step[across], view.step[upward]],
    }),
  };
}

export function obliqueCut(view) {
  const angles = { turn: 30, tilt: 45 };
  const cut = {
    title: "Oblique", color: "#d9b8ff", controls: [],
    step: (slices) => view.moveCursor(along(view.cursor, cut.normal, slices * Math.min(...view.voxel))),
    request() {
      const pixel = Math.max(Math.max(...view.shownExtent) / view.zoom / OBLIQUE_PIXELS, Math.min(...view.voxel)) * 1.2;
      const center = along(view.center, cut.normal, dot(view.cursor, cut.normal) - dot(view.center, cut.normal));
      const side = Math.min(Math.ceil(Math.hypot(...view.shownExtent) / pixel), OBLIQUE_PIXELS);
      const plane = { center_mm: center.map((mm) => short(mm, 10)), right: cut.right, down: cut.up, rows: side, columns: side, pixel_mm: pixel };
      return {
        query: String(new URLSearchParams(plane)),
        corner: [cut.right, cut.up].map((direction) => dot(center, direction) - (side * pixel) / 2),
        pixel: [pixel, pixel],
      };
    },
  };
  function orient() {
    const [turn, tilt] = [angles.turn, angles.tilt].map((degrees) => (degrees * Math.PI) / 180);
    cut.right = [Math.cos(turn), Math.sin(turn), 0];
    cut.up = [-Math.sin(turn) * Math.cos(tilt), Math.cos(turn) * Math.cos(tilt), Math.sin(tilt)];
    cut.normal = [Math.sin(turn) * Math.sin(tilt), -Math.cos(turn) * Math.sin(tilt), Math.cos(tilt)];
  }
  for (const key of Object.keys(angles)) {
    const control = slider(key, `Oblique ${key}`, (degrees) => {
      angles[key] = degrees;
      setText(control.output, `${degrees}°`);
      orient();
      view.changed();
    }, { min: -90, max: 90, value: angles[key] });
    setText(control.output, `${angles[key]}°`);
    cut.controls.push(control.node);
  }
  orient();
  return cut;
}
