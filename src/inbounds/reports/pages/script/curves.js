// The chosen designs' curves against their limits, in each case. With none chosen, the first design's.

const HUES = ["#3b7dd8", "#e08a1e", "#2e9e6b", "#9a62c9", "#19a3b8", "#a07850"];
const DASHES = [[], [7, 3], [2, 3], [9, 3, 2, 3]];

// The stretches of a line between its gaps.
function stretches([xs, ys]) {
  const found = [[]];
  xs.forEach((x, i) => (ys[i] === null ? found.push([]) : found.at(-1).push([x, ys[i]])));
  return found.filter((points) => points.length);
}

// For each rule, the case of a design that has the least slack.
function tightestOf(lines) {
  const least = new Map();
  for (const line of lines) {
    for (const mark of line.tightest) {
      if (!(least.get(mark.rule)?.slack <= mark.slack)) least.set(mark.rule, { ...mark, case: line.case });
    }
  }
  return [...least.values()];
}

function drawPlot(canvas, plot, rows) {
  const scales = plot.logs.map((isLog) => (isLog ? Math.log10 : (x) => x));
  const lines = rows.flatMap((i) => plot.lines[i]), measured = lines.flatMap((line) => (line.measured ? [line.measured] : []));
  const side = (title, k) => {
    const numbers = (drawn) => drawn.flatMap((points) => points[k]).filter((x) => x !== null).map(scales[k]);
    const own = extent(numbers([...lines.map((line) => line.points), ...measured])) ?? [0, 1];
    const limits = extent(numbers(lines.flatMap((line) => line.limits))) ?? [];
    return { ...padded(title, framed(own, limits), k ? 0.06 : 0.01), isLog: plot.logs[k] };
  };
  const { pen, at } = drawChart(canvas, side(plot.along, 0), side(plot.name, 1));
  const place = ([x, y]) => at(scales[0](x), scales[1](y));
  const dot = (point, radius) => { pen.beginPath(); pen.arc(...place(point), radius, 0, 2 * Math.PI); };
  const draw = (points, name, dash) => stretches(points).forEach((each) => drawPath(pen, each.map(place), name, dash));
  pen.lineWidth = 1.5;
  lines.flatMap((line) => line.limits).forEach((points) => draw(points, "limit"));
  lines.forEach((line) => line.zero && draw(line.zero, "muted"));
  pen.fillStyle = colour("muted");
  measured.flatMap(stretches).flat().forEach((point) => { dot(point, 2); pen.fill(); });
  rows.forEach((i, k) => {
    plot.lines[i].forEach((line, c) => draw(line.points, HUES[k % HUES.length], DASHES[c % DASHES.length]));
    pen.setLineDash([]);
    tightestOf(plot.lines[i]).forEach((mark) => { dot([mark.at, mark.value], 5); pen.stroke(); });
  });
}

function plotNotes(plot, rows) {
  const short = (x) => writerFor([])(+x.toPrecision(4));
  const note = (i, k) => tightestOf(plot.lines[i]).map((mark) => element(
    "li",
    { style: `color: ${HUES[k % HUES.length]}` },
    `${mark.rule}: a margin of ${short(mark.slack)} at ${plot.along} ${short(mark.at)}${mark.case ? `, with ${mark.case}` : ""}`,
  ));
  return element("ul", {}, ...rows.flatMap(note));
}

function drawCurves() {
  const { view } = state, plots = view.plots ?? [];
  if ((byId("curves-part").hidden = !plots.length)) return;
  const isFit = plots.some((plot) => Object.values(plot.lines)[0].some((line) => line.measured));
  if (isFit) byId("answer").append(byId("curves-part")); // a calibration leads with its fit
  const wanted = chosenRows().length ? chosenRows() : [0], rows = wanted.filter((i) => plots.every((plot) => i in plot.lines));
  const canvases = plots.map((plot) => element("canvas", { role: "img", ariaLabel: `${plot.name} against ${plot.along}` }));
  byId("curves").replaceChildren(...plots.map((plot, k) => element("section", {}, canvases[k], plotNotes(plot, rows))));
  plots.forEach((plot, k) => drawPlot(canvases[k], plot, rows));
  const first = plots[0].lines[rows[0]] ?? [], patterns = ["solid", "dashed", "dotted", "dash and dot"];
  const cases = first.length > 1 && first.length <= patterns.length ? first.map((line, c) => `${line.case} is ${patterns[c]}. `) : [];
  byId("curves-key").replaceChildren(
    ...rows.map((i, k) => element("b", { style: `color: ${HUES[k % HUES.length]}` }, `Design ${view.labels[i]}. `)),
    ...cases,
    first.some((line) => line.measured) ? "Dots are measured. " : "",
    first.some((line) => line.limits.length) ? "Limits are red, and a ring marks the tightest point. " : "",
    rows.length < wanted.length ? "The page holds only some designs' curves; export the others." : "Choose designs in the table to compare them.",
  );
}

drawers.push(whenChanged(() => [state.view, state.chosen, state.frame], drawCurves));
