// The page of a search. A user's text reaches it only as textContent, or escaped for Plotly.
"use strict";

const view = JSON.parse(document.getElementById("view").textContent);
const BLUE = "#2563b0", GREY = "#8a8f98", RED = "#dc1e1e", ORANGE = "#d9480f";
const PAGE_ROWS = 100, FIRST_AXES = 9, AXIS_PIXELS = 95;
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "resetScale2d"]] };

const designs = view.designs, names = Object.keys(designs), every = view.labels.map((_, i) => i);
const limited = Object.keys(view.limits).filter((name) => names.includes(name));
const telling = [...new Set([...view.aims, ...limited, ...view.outputs])];
const ordered = [...new Set([...view.aims, ...view.columns, ...view.outputs, ...names])];
const state = {
  axes: [...new Set([...view.columns.slice(0, FIRST_AXES - Math.min(4, telling.length)), ...telling])].slice(0, FIRST_AXES),
  brushes: new Map(), chosen: new Set(), sort: null, descending: false, rows: PAGE_ROWS,
};

const byId = (id) => document.getElementById(id);
const escaped = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const shown = (cell) => (typeof cell === "number" && !Number.isInteger(cell) ? String(+cell.toPrecision(5)) : String(cell ?? ""));
const plotted = (cells) => (cells ?? []).map((cell) => (typeof cell === "string" ? escaped(cell) : cell));

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== null));
  return made;
}

function drawing(kind, i) {
  const source = view.drawn[`${kind} ${i}`];
  return source ? element("img", { src: source, alt: `Design ${view.labels[i]}` }) : null;
}

// A quantity as numbers: texts become their places in order, and an empty cell NaN.
const scales = new Map(names.map((name) => {
  const cells = designs[name], isText = !cells.some((cell) => typeof cell === "number");
  const levels = isText ? [...new Set(cells)].sort() : null;
  const number = (cell) => (typeof cell === "string" ? Number(cell.replace("inf", "Infinity")) : cell ?? NaN);
  return [name, { levels, values: cells.map(isText ? (cell) => levels.indexOf(cell) : number) }];
}));

function brushed() {
  const within = (i) => [...state.brushes].every(([name, ranges]) => {
    const value = scales.get(name).values[i];
    return ranges.some(([low, high]) => value >= low && value <= high);
  });
  const rows = every.filter(within);
  if (state.sort === null) return rows;
  const { values } = scales.get(state.sort), sign = state.descending ? -1 : 1;
  return rows.sort((a, b) => sign * (values[a] - values[b]) || isNaN(values[a]) - isNaN(values[b]));
}

function axis(name) {
  const { levels, values } = scales.get(name), limits = view.limits[name] ?? [];
  const label = escaped(name.length > 18 ? `${name.slice(0, 17)}…` : name);
  const made = { label, values, constraintrange: state.brushes.get(name) };
  if (levels) {
    return { ...made, range: [-0.5, levels.length - 0.5], tickvals: levels.map((_, k) => k), ticktext: levels.map((level) => escaped(shown(level))) };
  }
  const ends = [...values.filter(Number.isFinite), ...limits];
  const low = Math.min(...ends), high = Math.max(...ends), width = high - low;
  if (!limits.length || !width) return made;
  return { ...made, range: [low, high] };
}

// Limits are annotations, since an axis with ticks of its own could be brushed only from tick to tick.
function limitMarks(dimensions) {
  return dimensions.flatMap(({ range }, k) => (range ? view.limits[state.axes[k]] ?? [] : []).map((limit) => ({
    text: `◀ ${shown(limit)}`, font: { color: RED }, showarrow: false, xanchor: "left", yanchor: "middle",
    xref: "paper", x: k / Math.max(1, dimensions.length - 1), yref: "paper", y: (limit - range[0]) / (range[1] - range[0]),
  })));
}

function drawParallel() {
  const plot = byId("parallel");
  plot.style.minWidth = `${AXIS_PIXELS * state.axes.length}px`;
  const trace = { type: "parcoords", dimensions: state.axes.map(axis), line: { color: BLUE }, unselected: { line: { color: GREY, opacity: 0.15 } } };
  return Plotly.newPlot(plot, [trace], { annotations: limitMarks(trace.dimensions), margin: { t: 50, b: 25, l: 60, r: 60 } }, { ...CONFIG, displayModeBar: false }).then(() =>
    plot.on("plotly_restyle", () => {
      state.brushes.clear();
      plot.data[0].dimensions.forEach(({ constraintrange: ranges }, k) => {
        if (ranges?.length) state.brushes.set(state.axes[k], Array.isArray(ranges[0]) ? ranges : [ranges]);
      });
      update();
    }));
}

function drawScatter(rows) {
  const [x, y] = [byId("x").value, byId("y").value], chosen = [...state.chosen];
  const layer = (name, table, color, size, at, symbol = "circle") => {
    const pick = (cells) => plotted(at ? at.map((i) => cells[i]) : cells);
    const text = at?.map((i) => `Design ${escaped(view.labels[i])}`);
    return { name, x: pick(table[x]), y: pick(table[y]), customdata: at, text, mode: "markers", marker: { color, size, symbol }, hoverinfo: at ? "text+x+y" : "skip" };
  };
  const layers = [
    layer("examples", view.behind.examples, "#c9cdd3", 4),
    layer("failed", view.behind.failed, "#eda3a3", 5, null, "x"),
    layer("passed", view.behind.passed, "#a9c3e8", 4),
    layer(view.aims.length > 1 ? "the front" : "designs", designs, BLUE, 7, rows),
    layer("chosen", designs, ORANGE, 11, chosen),
  ].filter((each) => each.x.some((cell, i) => cell !== null && (each.y[i] ?? null) !== null));
  const line = { color: RED, width: 1 };
  const shapes = [
    ...(view.limits[x] ?? []).map((at) => ({ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line })),
    ...(view.limits[y] ?? []).map((at) => ({ type: "line", y0: at, y1: at, xref: "paper", x0: 0, x1: 1, line })),
  ];
  const layout = { shapes, xaxis: scatterAxis(x), yaxis: scatterAxis(y), margin: { t: 10, r: 10 }, legend: { orientation: "h", y: 1.12 }, uirevision: `${x} ${y}` };
  return Plotly.react("scatter", layers, layout, CONFIG);
}

// Failed calls can lie so far out that the designs would shrink to a dot.
function scatterAxis(name) {
  const made = { title: { text: escaped(name) }, automargin: true }, scale = scales.get(name);
  const ends = [...scale.values.filter(Number.isFinite), ...(view.limits[name] ?? [])];
  const low = Math.min(...ends), high = Math.max(...ends), room = (high - low) / 3;
  return scale.levels || !(room > 0) ? made : { ...made, range: [low - room, high + room] };
}

function sortBy(name) {
  state.descending = state.sort === name && !state.descending;
  state.sort = name;
  update();
}

function toggle(i) {
  if (!state.chosen.delete(i)) state.chosen.add(i);
  update();
}

function drawTable(rows) {
  const heading = (name) => element(
    "th",
    { ariaSort: state.sort !== name ? null : state.descending ? "descending" : "ascending" },
    element("button", { onclick: () => sortBy(name) }, name),
  );
  const line = (i) => element(
    "tr",
    { className: state.chosen.has(i) ? "chosen" : "" },
    element("td", {}, element("label", {}, element("input", { type: "checkbox", checked: state.chosen.has(i), onchange: () => toggle(i) }), ` ${view.labels[i]}`)),
    ...ordered.map((name) => element("td", {}, shown(designs[name][i]))),
  );
  byId("designs").replaceChildren(element("tr", {}, element("th", {}, "Design"), ...ordered.map(heading)), ...rows.slice(0, state.rows).map(line));
  byId("more").hidden = rows.length <= state.rows;
  const chosen = state.chosen.size ? `; ${state.chosen.size} chosen, which are those that will be saved` : "";
  byId("count").textContent = `${rows.length} of ${every.length} shown${chosen}.`;
}

function drawShortList() {
  const caption = (i) => [`Design ${view.labels[i]}`, ...[...new Set([...telling.slice(0, 2), ...view.columns])].slice(0, 5).map((name) => `${name} ${shown(designs[name][i])}`)];
  const card = (i) => element("button", { ariaPressed: String(state.chosen.has(i)), onclick: () => toggle(i) }, drawing("designs", i), caption(i).join("\n"));
  byId("short-list").replaceChildren(...view.shortList.map(card));
}

// The last two that were chosen; or, after a repair, the last one before and after.
function drawPair() {
  const [last, other] = [...new Set([...[...state.chosen].reverse(), ...view.shortList])];
  const sides = view.before
    ? [["before", last, `${view.labels[last]}, before`], ["designs", last, "After"]]
    : [last, other ?? last].map((i) => ["designs", i, `Design ${view.labels[i]}`]);
  const line = (name) => {
    const cells = sides.map(([kind, i]) => view[kind][name][i]);
    return element("tr", { className: cells[0] === cells[1] ? "" : "differs" }, ...[name, ...cells.map(shown)].map((text) => element("td", {}, text)));
  };
  byId("pair").replaceChildren(
    element("tr", {}, element("th", {}), ...sides.map(([, , title]) => element("th", {}, title))),
    element("tr", {}, element("td", {}), ...sides.map(([kind, i]) => element("td", {}, drawing(kind, i)))),
    ...ordered.map(line),
  );
}

function drawProgress({ quantity, lines }) {
  const traces = Object.entries(lines).map(([name, [x, y]], k) => ({ name: escaped(name), x, y, mode: "lines", line: k ? { color: GREY, dash: "dash" } : { color: BLUE, shape: "hv" } }));
  Plotly.newPlot("progress", traces, { margin: { t: 10, r: 10 }, xaxis: { title: { text: "calls" } }, yaxis: { title: { text: escaped(quantity) } }, legend: { orientation: "h", y: 1.12 } }, CONFIG);
}

// The lines were written by the library, so they keep every digit and no cell becomes a formula.
function save() {
  const rows = state.chosen.size ? [...state.chosen].sort((a, b) => a - b) : brushed();
  const file = new Blob([view.csv[0], ...rows.map((i) => view.csv[i + 1])], { type: "text/csv" });
  element("a", { href: URL.createObjectURL(file), download: "designs.csv" }).click();
}

function update() {
  const rows = brushed();
  if (every.length) {
    drawTable(rows);
    drawShortList();
    drawPair();
  }
  return drawScatter(rows);
}

function toggleAxis(name) {
  state.brushes.delete(name);
  state.axes = state.axes.includes(name) ? state.axes.filter((each) => each !== name) : [...state.axes, name];
  drawParallel();
  update();
}

async function start() {
  const numbers = [...telling, ...view.columns.filter((name) => !scales.get(name).levels), ...names];
  ["x", "y"].forEach((id, k) => {
    byId(id).append(...ordered.map((name) => element("option", { value: name }, name)));
    Object.assign(byId(id), { value: [...new Set(numbers)][k] ?? names[0], onchange: update });
  });
  byId("explorer").hidden = byId("side-by-side").hidden = !every.length;
  byId("axes").append(...ordered.map((name) => element("label", {}, element("input", { type: "checkbox", checked: state.axes.includes(name), onchange: () => toggleAxis(name) }), name)));
  byId("save").onclick = save;
  byId("more").onclick = () => { state.rows += 4 * PAGE_ROWS; update(); };
  byId("clear").onclick = () => { state.chosen.clear(); state.brushes.clear(); drawParallel(); update(); };
  await update();
  byId("scatter").on("plotly_click", ({ points }) => points[0].customdata === undefined || toggle(points[0].customdata));
  if (view.progress) drawProgress(view.progress);
  if (every.length) await drawParallel();
  document.body.dataset.ready = "";
}

start();
