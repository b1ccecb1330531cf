// The parallel plot: a line for each design, across the axes.

const MOST_LINES = 400; // of each colour; more would only be slow
const drawnAxes = { byName: new Map(), each: [] };

function drawLines(pen, rows, points, name, opacity, lineWidth = 1) {
  const stride = Math.ceil(rows.length / MOST_LINES);
  Object.assign(pen, { strokeStyle: colour(name), globalAlpha: opacity, lineWidth });
  rows.filter((_, k) => k % stride === 0).forEach((i) => {
    pen.beginPath();
    points(i).forEach(([x, y]) => pen.lineTo(x, y));
    pen.stroke();
  });
}

function drawParallel(rows) {
  const { byName } = drawnAxes, canvas = byId("lines"), placed = byId("axes").children;
  drawnAxes.each = state.axes.map((name) => byName.get(name) ?? byName.set(name, makeAxis(name)).get(name));
  if (placed.length !== state.axes.length || drawnAxes.each.some((axis, k) => axis.node !== placed[k])) {
    byId("axes").replaceChildren(...drawnAxes.each.map((axis) => axis.node));
  }
  drawnAxes.each.forEach((axis) => axis.draw());
  const { pen } = penOf(canvas), origin = canvas.getBoundingClientRect(), isShown = new Set(rows);
  const boxes = drawnAxes.each.map((axis) => axis.track.getBoundingClientRect());
  const points = (i) => drawnAxes.each.map(({ scale }, k) => [
    boxes[k].left + boxes[k].width / 2 - origin.left,
    boxes[k].bottom - origin.top - boxes[k].height * scale.place(scale.quantity.values[i]),
  ]);
  const hidden = [...state.view.keys.keys()].filter((i) => !isShown.has(i));
  drawLines(pen, hidden, points, "faint", Math.max(0.06, Math.min(0.3, 30 / hidden.length)));
  drawLines(pen, rows, points, "design", Math.max(0.08, Math.min(0.8, 40 / rows.length)));
  drawLines(pen, chosenRows(), points, "chosen", 1, 2.5);
  byId("sampled").hidden = rows.length <= MOST_LINES;
}

function drawAxisChoice() {
  const toggle = (name) => change({ axes: toggled(state.axes, name), filters: filtersWith(name, null) });
  byId("axis-choice").replaceChildren(...state.names.map((name) => checkbox(name, state.axes.includes(name), () => toggle(name), `axis ${name}`)));
  byId("axis-count").textContent = `Axes: ${state.axes.length} of ${state.names.length}`;
}

drawers.push(drawParallel, whenChanged(() => [state.view, state.axes], drawAxisChoice));
