// The failed calls: where they lie among those that worked, and each cause with the end of a log.

const causeColour = (k) => ["limit", ...HUES.slice(1)][k % HUES.length];

// A failed call has no outputs, so both sides are columns. `place` gives a cell's value on the side.
function crashSide(name) {
  const { causes, worked } = state.view.crashes, cells = [worked, ...causes.map((cause) => cause.calls)].flatMap((table) => table[name]);
  if (!cells.some((cell) => typeof cell === "string")) {
    const side = numberSide(name, cells.map((cell) => cell ?? NaN));
    return { ...side, place: (cell) => side.scaled(cell ?? NaN) };
  }
  const levels = distinct(cells.map(Quantity.level)).sort();
  return { ...levelSide(name, levels), place: (cell) => levels.indexOf(Quantity.level(cell)) };
}

function drawCauses() {
  const wasOpen = [...byId("causes").children].map((each) => each.open);
  const cause = ({ count, kind, message, log }, k) => element(
    "details",
    { open: wasOpen[k] ?? !k },
    element("summary", { handle: `cause ${k}` }, element("b", { style: `color: ${colour(causeColour(k)) || causeColour(k)}` }, "✕ "), `${counted(count)} ${kind}`),
    element("p", {}, message || "The simulator gave no number."),
    log ? element("pre", { tabIndex: 0 }, log) : null,
  );
  byId("causes").replaceChildren(...state.view.crashes.causes.map(cause));
}

function drawCrashes() {
  const { crashes } = state.view;
  if ((byId("crashes-part").hidden = !crashes)) return;
  const sides = [["crash-x", state.crashX], ["crash-y", state.crashY]].map(([id, chosen], k) => {
    const name = crashes.columns.includes(chosen) ? chosen : crashes.columns[k] ?? crashes.columns[0];
    if (byId(id).length !== crashes.columns.length) byId(id).replaceChildren(...crashes.columns.map((value) => element("option", { value }, value)));
    byId(id).value = name;
    return crashSide(name);
  });
  const { pen, at } = drawChart(byId("crashes"), ...sides), [x, y] = sides;
  const points = (table) => table[x.title].map((cell, i) => at(x.place(cell), y.place(table[y.title][i])));
  drawDots(pen, points(crashes.worked), "design", 2.5);
  crashes.causes.forEach(({ calls }, k) => drawCrosses(pen, points(calls), causeColour(k)));
  drawCauses();
}

drawers.push(whenChanged(() => [state.view, state.crashX, state.crashY, state.frame], drawCrashes));
