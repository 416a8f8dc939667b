// The service's public routes.

import { report } from "./dom.js";

export const sessionPath = (id) => `v1/sessions/${encodeURIComponent(id)}`;

export async function request(path, options = {}) {
  let answer;
  try {
    answer = await fetch(path, { cache: "no-store", ...options });
  } catch (error) {
    if (error.name === "AbortError") throw error;
    throw new Error("The service does not answer. Trying again; what you see may be out of date.");
  }
  if (answer.ok) return answer;
  const problem = await answer.json().catch(() => ({}));
  if (answer.status === 401) dispatchEvent(new Event("tokenneeded"));
  const detail = problem.detail ?? `the service answered ${answer.status}`;
  throw new Error(`${detail[0].toUpperCase()}${detail.slice(1)}.`);
}

export const getJson = async (path, options) => (await request(path, options)).json();

export const post = (path, body) => getJson(path, { method: "POST", body: JSON.stringify(body ?? {}) });

/** A float32 array of two or three dimensions, in NumPy's format. */
export async function getArray(path, options) {
  const buffer = await (await request(path, options)).arrayBuffer();
  const start = 10 + new DataView(buffer).getUint16(8, true);
  const header = new TextDecoder().decode(buffer.slice(10, start));
  const [width, height, depth] = /\(([\d, ]+)\)/.exec(header)[1].split(",").map(Number).reverse();
  return { width, height, depth, values: new Float32Array(buffer, start) };
}

/** Calls `step` until `signal` aborts. It returns the milliseconds to wait; its errors show until it succeeds. */
export async function poll(signal, step) {
  while (!signal.aborted) {
    let pause = 1000;
    try {
      if (!document.hidden) pause = await step();
      if (!signal.aborted) report(step);
    } catch (error) {
      if (!signal.aborted) report(step, error.message);
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

/** Keeps something loaded for the latest key, with one request at a time. A failed one is made again at the next call. */
export function loader(signal, load) {
  let wanted, loaded, busy = false;
  return async (key) => {
    wanted = key;
    if (busy) return;
    busy = true;
    try {
      while (loaded !== wanted) {
        const current = wanted;
        await load();
        loaded = current;
      }
      report(load);
    } catch (error) {
      if (!signal.aborted) report(load, error.message);
    }
    busy = false;
  };
}
