// Building the page. Strings only ever become text nodes, so no name can become markup.

export function el(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("aria-") || key === "role") node.setAttribute(key, value);
    else node[key] = value;
  }
  node.append(...children);
  return node;
}

/** Leaves an unchanged node alone, which keeps selections and spares the layout. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const problems = new Map();

/** Shows what is wrong with `source`, or with no message, that nothing is any more. */
export function report(source, message) {
  if (message) problems.set(source, message);
  else problems.delete(source);
  const banner = document.getElementById("banner");
  setText(banner, [...new Set(problems.values())].join(" "));
  banner.hidden = !problems.size;
}

export function clearReports() {
  problems.clear();
  report();
}

/** Sizes a canvas to its box, and returns a cleared context that draws in CSS pixels. */
export function freshContext(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  context.font = "11px system-ui, sans-serif";
  return context;
}

export const themeColor = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
export const short = (value, digits = 4) => String(Number(value.toPrecision(digits)));

export const row = (...children) => el("div", { className: "row" }, ...children);
export const section = (title, ...children) => el("section", {}, el("h2", {}, title), ...children);

export function slider(label, name, oninput, range) {
  const [input, output] = [el("input", { type: "range", "aria-label": name, oninput: () => oninput(Number(input.value)), ...range }), el("output")];
  return { node: el("label", { className: "slider" }, label, input, output), input, output };
}

/** A button whose failure shows in the banner. */
export function action(label, run, properties = {}) {
  const button = el("button", properties, label);
  button.onclick = async () => {
    button.disabled = true;
    try {
      await run();
      report(button);
    } catch (error) {
      report(button, error.message);
    }
    button.disabled = false;
  };
  return button;
}

/** A button that sets `view[key]` to `value`, or if there is an `otherwise`, back to that. */
export function choice(view, label, key, value, otherwise = value) {
  const button = el("button", { onclick: () => view.set({ [key]: view[key] === value ? otherwise : value }) }, label);
  view.onChange(() => button.setAttribute("aria-pressed", view[key] === value));
  return button;
}
