// One axis of the parallel plot: its scale, its brush, and the boxes in which a filter is typed.

const BAND = 0.08, MOST_NAMED = 14; // the share of an axis for infinite or empty cells; and levels

// A place is a share of the axis, from 0 at the bottom.
class Scale {
  constructor(name) {
    const { values, levels, limits } = (this.quantity = quantity(name));
    const marks = [["empty", NaN], ["−∞", -Infinity]].filter(([, value]) => values.includes(value));
    this.marks = marks.map(([text, value], k) => ({ text, value, place: k * BAND }));
    if (values.includes(Infinity)) this.marks.push({ text: "∞", value: Infinity, place: 1 });
    [this.bottom, this.top] = [marks.length * BAND, values.includes(Infinity) ? 1 - BAND : 1];
    this.isLog = !levels && spansDecades(values, name);
    this.scaled = this.isLog ? (value) => Math.log10(Math.max(value, 1e-300)) : (value) => value;
    [this.low, this.high] = levels ? [-0.5, levels.length - 0.5] : framed((extent(values) ?? [0, 1]).map(this.scaled), limits.map(this.scaled));
  }

  place(value) {
    if (!Number.isFinite(value)) return this.marks.find((mark) => Object.is(mark.value, value))?.place ?? +(value > 0);
    return this.bottom + ((this.top - this.bottom) * (this.scaled(value) - this.low)) / (this.high - this.low);
  }

  // Rounded, so that the boxes show the filter exactly.
  value(place) {
    const width = this.high - this.low, step = 10 ** Math.floor(Math.log10(width / 200));
    const exact = this.low + (width * (place - this.bottom)) / (this.top - this.bottom);
    if (this.isLog) return +(10 ** exact).toPrecision(3);
    return +(Math.round(exact / step) * step).toPrecision(15);
  }

  // A brush that reaches an end leaves that side open.
  filter(from, to) {
    const { levels } = this.quantity;
    if (!levels) return { low: from <= 0 ? null : this.value(from), high: to >= 1 ? null : this.value(to) };
    const inside = levels.filter((_, k) => this.place(k) >= from && this.place(k) <= to);
    const middle = Math.min(levels.length - 1, Math.floor(((from + to) / 2) * levels.length));
    return { levels: inside.length ? inside : [levels[middle]] };
  }

  // The stretches that a filter keeps.
  spans({ low, high, levels }) {
    if (!levels) return [[low ?? -Infinity, high ?? Infinity].map((end) => Math.max(0, Math.min(1, this.place(end))))];
    return this.quantity.levels.flatMap((level, k) => (levels.includes(level) ? [[this.place(k - 0.5), this.place(k + 0.5)]] : []));
  }

  labels() {
    const { levels, limits } = this.quantity, write = writerFor(limits);
    const named = () => shortened(levels, 14).map((level, k) => [k, level || "empty"]).filter(([k]) => k % Math.ceil(levels.length / MOST_NAMED) === 0);
    const own = levels ? named() : this.isLog ? decadeTicks(this.low, this.high, 5).map(([power, text]) => [10 ** power, text]) : ticks(this.low, this.high, 5);
    const beyond = (at) => (this.scaled(at) > this.high ? "↑ " : this.scaled(at) < this.low ? "↓ " : "");
    return [
      ...own.map(([value, text]) => ({ text, place: this.place(value), className: "tick" })),
      ...this.marks.map((mark) => ({ ...mark, className: "tick" })),
      ...limits.map((at) => ({ text: beyond(at) + write(at), place: Math.max(this.bottom, Math.min(this.top, this.place(at))), className: "limit" })),
    ];
  }
}

// Calls `moved` with each later event of this press, and then `ended` with the last.
function follow(press, moved, ended = moved) {
  const stop = new AbortController();
  addEventListener("pointermove", moved, stop);
  addEventListener("pointercancel", () => stop.abort(), stop);
  addEventListener("pointerup", (event) => { stop.abort(); ended(event); }, stop);
}

function brush(press, name, scale) {
  const box = press.currentTarget.getBoundingClientRect();
  const place = ({ clientY }) => Math.max(0, Math.min(1, (box.bottom - clientY) / box.height));
  const dragged = (event) => {
    const ends = [place(press), place(event)].sort((a, b) => a - b);
    setFilter(name, Math.abs(event.clientY - press.clientY) > 3 ? scale.filter(...ends) : null);
  };
  follow(press, dragged);
}

function moveAxis(name, to) {
  const axes = state.axes.filter((each) => each !== name);
  axes.splice(Math.max(0, to), 0, name);
  change({ axes });
}

function axisTitle(name) {
  const at = () => state.axes.indexOf(name);
  const drag = (press) => {
    const title = press.currentTarget, width = title.parentElement.offsetWidth, apart = (event) => event.clientX - press.clientX;
    follow(press, (event) => (title.style.translate = `${apart(event)}px`), (event) => {
      title.style.translate = "";
      moveAxis(name, at() + Math.round(apart(event) / width));
    });
  };
  const key = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    moveAxis(name, at() + step);
  };
  const title = `${name}. Drag it, or press an arrow key, to move it.`;
  return element("button", { className: "title", title, onpointerdown: drag, onkeydown: key, handle: `title ${name}` }, name);
}

function filterBoxes(name) {
  const { levels } = quantity(name), filter = () => state.filters.get(name) ?? {};
  if (levels) {
    const box = (level) => checkbox(level || "empty", false, () => setFilter(name, { levels: toggled(filter().levels ?? [], level) }), `level ${name} ${level}`);
    return element("div", { className: "levels", role: "group", ariaLabel: name }, ...levels.map(box));
  }
  const box = (end, word) => element("input", {
    type: "number", step: "any", name: end, placeholder: word, ariaLabel: `${word} of ${name}`, handle: `${end} ${name}`,
    oninput: ({ target }) => setFilter(name, { ...filter(), [end]: isNaN(target.valueAsNumber) ? null : target.valueAsNumber }),
  });
  return element("div", { className: "ends" }, box("high", "maximum"), box("low", "minimum"));
}

// Its boxes outlast a new view, since the user may be typing in one.
function makeAxis(name) {
  const brushes = element("div", {}), labels = element("div", {});
  const track = element("div", { className: "track", onpointerdown: (press) => brush(press, name, axis.scale) }, brushes, labels);
  const node = element("div", { className: "axis" }, axisTitle(name), track, filterBoxes(name));
  const label = ({ text, place, className }) => element("span", { className, style: `bottom: ${100 * place}%` }, text);
  const drawScale = whenChanged(() => [state.view], () => {
    const levels = JSON.stringify(quantity(name).levels);
    if (axis.scale && levels !== JSON.stringify(axis.scale.quantity.levels)) node.lastChild.replaceWith(filterBoxes(name));
    axis.scale = new Scale(name);
    labels.replaceChildren(...axis.scale.labels().map(label));
  });

  function draw() {
    drawScale();
    const filter = state.filters.get(name), span = ([from, to]) => element("i", { style: `bottom: ${100 * from}%; top: ${100 - 100 * to}%` });
    brushes.replaceChildren(...(filter ? axis.scale.spans(filter) : []).map(span));
    node.querySelectorAll("input").forEach((box, k) => {
      if (box.type === "checkbox") box.checked = !!filter?.levels.includes(axis.scale.quantity.levels[k]);
      else if (!Object.is(box.valueAsNumber, filter?.[box.name] ?? NaN)) box.value = filter?.[box.name] ?? "";
    });
  }
  const axis = { scale: null, node, track, draw };
  return axis;
}
