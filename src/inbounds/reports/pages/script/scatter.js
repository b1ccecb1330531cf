// Any two quantities, with the other calls behind the designs.

const NEAR_PIXELS = 12;
let plotted = []; // each design that is shown, as [row, x, y] in pixels

// It is framed on the designs, since failed calls can lie so far out that those would shrink to a dot.
function scatterSide(name) {
  const { levels, values, limits } = quantity(name), { behind } = state.view;
  if (levels) return levelSide(name, levels);
  const others = ["failed", "passed"].flatMap((kind) => quantity(name).numbers(behind[kind][name]));
  return numberSide(name, state.showsAll || !extent(values) ? [...values, ...others, ...limits] : values, limits);
}

const levelSide = (title, levels) => ({ title, low: -0.5, high: levels.length - 0.5, levels, scaled: (value) => value });

// `scaled` takes a value to the side's own units.
function numberSide(title, numbers, limits = []) {
  const isLog = spansDecades(numbers, title), scaled = isLog ? (value) => Math.log10(Math.max(value, 1e-300)) : (value) => value;
  return { ...padded(title, framed((extent(numbers) ?? [0, 1]).map(scaled), limits.map(scaled)), 0.12), isLog, scaled };
}

function drawCrosses(pen, points, name) {
  pen.lineWidth = 1.8;
  for (const [x, y] of points) for (const dy of [-4, 4]) drawPath(pen, [[x - 4, y + dy], [x + 4, y - dy]], name);
  pen.lineWidth = 1;
}

function drawDots(pen, points, name, radius) {
  pen.fillStyle = colour(name);
  const drawn = new Set(); // pixels, as many dots on one would only be slow
  points.forEach(([x, y, isInfinite]) => {
    const pixel = Math.round(x / 2) * 1e4 + Math.round(y / 2);
    if (drawn.has(pixel)) return;
    drawn.add(pixel);
    pen.beginPath();
    if (isInfinite) [[0, -1.6], [1.6, 0], [0, 1.6], [-1.6, 0]].forEach(([dx, dy]) => pen.lineTo(x + dx * radius, y + dy * radius));
    else pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
  });
}

function drawScatter(rows) {
  const [x, y] = [quantity(state.x), quantity(state.y)], sides = [scatterSide(state.x), scatterSide(state.y)];
  const { pen, at } = drawChart(byId("scatter"), ...sides);
  const point = (a, b) => [...at(sides[0].scaled(a), sides[1].scaled(b)), [a, b].some((value) => Math.abs(value) === Infinity)];
  for (const [kind, table] of Object.entries(state.view.behind)) {
    const up = y.numbers(table[y.name]);
    drawDots(pen, x.numbers(table[x.name]).map((value, i) => point(value, up[i])), kind, 2.2);
  }
  (state.view.crashes?.causes ?? []).forEach(({ calls }, k) => {
    const up = y.numbers(calls[y.name]);
    drawCrosses(pen, x.numbers(calls[x.name]).map((value, i) => point(value, up[i])), causeColour(k));
  });
  x.limits.map(sides[0].scaled).forEach((limit) => drawPath(pen, [at(limit, sides[1].low), at(limit, sides[1].high)], "limit"));
  y.limits.map(sides[1].scaled).forEach((limit) => drawPath(pen, [at(sides[0].low, limit), at(sides[0].high, limit)], "limit"));
  const own = (i) => point(x.values[i], y.values[i]);
  drawDots(pen, rows.map(own), "design", rows.length > 500 ? 2 : 3.5);
  drawDots(pen, chosenRows().map(own), "chosen", 6);
  plotted = rows.map((i) => [i, ...own(i)]);
  byId("scatter").dataset.frame = sides.flatMap(({ low, high }) => [low, high]).join(" ");
}

function designAt({ offsetX, offsetY }) {
  const near = plotted.map(([i, x, y]) => [Math.hypot(x - offsetX, y - offsetY), i]).filter(([gap]) => gap < NEAR_PIXELS);
  return near.sort((a, b) => a[0] - b[0])[0]?.[1];
}

function drawScatterChoice() {
  for (const side of ["x", "y"]) {
    if ([...byId(side).options].map((option) => option.value).join() !== state.names.join()) {
      byId(side).replaceChildren(...state.names.map((name) => element("option", { value: name }, name)));
    }
    byId(side).value = state[side];
  }
}

drawers.push(drawScatterChoice, drawScatter);
