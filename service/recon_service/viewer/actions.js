// What can be done with a scan: reconstruct a part of it finer, download it, or open it elsewhere.

import { getJson, sessionPath } from "./api.js";
import { nameOf } from "./badges.js";
import { el, report, setText, short } from "./dom.js";
import { boxBetween } from "./gestures.js";

const FORMATS = { nifti: "NIfTI", tiff: "TIFF", dicom: "DICOM" };
const USUAL_SIDE = 256, LARGEST_SIDE = 512;

/** The box, or without one, what a zoomed axial plane shows. */
function region(view) {
  if (view.box || view.zoom <= 1) return view.box;
  const half = Math.max(...view.extent.slice(0, 2)) / view.zoom / 2;
  return boxBetween(view, [0, 1], ...[-half, half].map((shift) => [view.center[0] + shift, view.center[1] + shift, view.cursor[2]]));
}

function finerVolume(view, [low, high]) {
  const sides = high.map((mm, n) => mm - low[n]);
  const [longest, now] = [Math.max(...sides), Math.min(...view.voxel)];
  const voxel = Number(short(Math.max(Math.min(longest / USUAL_SIDE, now / 2), longest / LARGEST_SIDE, now / 8), 2));
  const byAxis = (value) => Object.fromEntries([..."xyz"].map((axis, n) => [axis, value(n)]));
  return {
    size: byAxis((n) => (view.size[n] === 1 ? 1 : Math.max(Math.round(sides[n] / voxel), 1))),
    voxel_mm: voxel, center_mm: byAxis((n) => (low[n] + high[n]) / 2), start_z_mm: null,
  };
}

export function actions(view, id) {
  const zarrUrl = new URL(`${sessionPath(id)}/volume.zarr`, location).href;
  const [finer, hint] = [el("button", { onclick: reconstruct }, "Reconstruct finer"), el("p", { className: "dim" })];
  const links = Object.entries(FORMATS).map(([format, label]) => [format, el("a", { className: "button" }, label)]);
  const copy = el("button", { onclick: copyUrl, title: "For napari or Neuroglancer" }, "Copy Zarr URL");
  const shownUrl = el("input", { value: zarrUrl, readOnly: true, hidden: true, "aria-label": "Zarr URL" });

  async function reconstruct() {
    const patch = { name: `${[...nameOf(view.status)].slice(0, 190).join("")} (detail)`, volume: finerVolume(view, region(view)) };
    try {
      location.hash = (await getJson(`${sessionPath(id)}/reconstructions`, { method: "POST", body: JSON.stringify(patch) })).id;
    } catch (error) {
      report(finer, error.message);
    }
  }

  async function copyUrl() {
    try {
      await navigator.clipboard.writeText(zarrUrl);
      setText(copy, "Copied");
      setTimeout(() => setText(copy, "Copy Zarr URL"), 1500);
    } catch { // browsers offer the clipboard only over TLS and on localhost
      shownUrl.hidden = false;
      shownUrl.select();
    }
  }

  view.onChange(() => {
    const box = view.size[2] ? region(view) : null;
    const volume = box && finerVolume(view, box);
    finer.disabled = !volume;
    setText(hint, volume ? `${Object.values(volume.size).join(" × ")} voxels of ${volume.voxel_mm} mm` : "Draw a box, or zoom in, first.");
    for (const [format, link] of links) {
      // In a tab of its own, a refusal shows its cause and the viewer stays.
      if (view.status.state === "complete") Object.assign(link, { href: `${sessionPath(id)}/export?format=${format}`, target: "_blank" });
    }
  });

  return [
    el("section", {}, el("h2", {}, "Detail"), finer, hint),
    el("section", {}, el("h2", {}, "Download"), el("div", { className: "row" }, ...links.map(([, link]) => link)), el("div", { className: "row" }, copy, shownUrl)),
  ];
}
