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
  [...document.querySelectorAll("[data-handle]")].find((each) => each.dataset.handle === handle)?.focus({ preventScroll: true });
}

// What the user has scrolled stays where it is, though its contents are replaced or the summary above it grows.
function keepingScroll(update) {
  const boxes = () => [...document.querySelectorAll(".scroll, .levels, pre")];
  const places = boxes().map((box) => [box.scrollLeft, box.scrollTop]), lasting = document.querySelectorAll("body > [id]:not([hidden], #summary, #details, script)");
  const anchor = scrollY && ([...lasting].find((part) => part.offsetHeight && part.getBoundingClientRect().bottom > 0) ?? byId("connection"));
  const top = anchor && anchor.getBoundingClientRect().top;
  update();
  boxes().forEach((box, k) => places[k] && box.scrollTo(...places[k]));
  if (anchor) scrollBy(0, anchor.getBoundingClientRect().top - top);
}

// Gives the function that draws anew only when one of the things that `inputs` lists has changed.
function whenChanged(inputs, draw) {
  let drawn = [];
  return (rows) => {
    const now = inputs();
    if (now.every((each, k) => each === drawn[k])) return;
    drawn = now;
    draw(rows);
  };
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
