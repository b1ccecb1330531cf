// Making elements. A user's text reaches the page only as text, never as markup.

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const counted = (n) => n.toLocaleString("en");
const distinct = (items) => [...new Set(items)];

// A control with a `handle` gets its focus back when it is drawn anew.
function element(tag, { handle, ...properties }, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  if (handle) made.dataset.handle = handle;
  made.append(...children.filter((child) => child !== null));
  return made;
}

function checkbox(label, checked, onchange, handle) {
  return element("label", {}, element("input", { type: "checkbox", checked, onchange, handle }), label);
}

function keepingFocus(draw) {
  const handle = document.activeElement?.dataset.handle;
  draw();
  if (!handle || document.activeElement?.dataset.handle === handle) return;
  [...document.querySelectorAll("[data-handle]")].find((each) => each.dataset.handle === handle)?.focus();
}

// A cleared canvas at the screen's own resolution, in CSS pixels.
function penOf(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  return { pen, width, height };
}
