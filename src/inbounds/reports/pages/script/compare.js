// The short list, and the chosen designs side by side.

const CAPTIONS = 5, BEST_VALUES = 16;

function drawing(kind, i) {
  const source = state.view.drawn[`${kind} ${i}`];
  return source ? element("img", { src: source, alt: `Design ${state.view.labels[i]}` }) : null;
}

function drawShortList() {
  const { view } = state, first = leading(view, CAPTIONS).map(quantity);
  const writers = first.map((each) => each.writer(view.shortList.map((i) => each.cells[i])));
  const card = (i) => element(
    "button",
    { ariaPressed: String(chosenRows().includes(i)), onclick: () => choose(i), handle: `card ${view.keys[i]}` },
    drawing("designs", i),
    element("b", {}, `Design ${view.labels[i]}`),
    ...first.map(({ name, cells }, k) => element("span", {}, `${name} ${writers[k](cells[i])}`)),
  );
  byId("short-list").replaceChildren(...view.shortList.map(card));
}

// After a repair, each is shown before and after. With none chosen, the short list stands in.
function drawComparison() {
  const { view } = state, rows = chosenRows().length ? chosenRows() : view.shortList.slice(0, view.before ? 1 : 2);
  const sides = rows.flatMap((i) => (view.before
    ? [["before", i, `${view.labels[i]}, before`], ["designs", i, `${view.labels[i]}, after`]]
    : [["designs", i, `Design ${view.labels[i]}`]]));
  const line = (name) => {
    const cells = sides.map(([kind, i]) => view[kind][name][i]), isText = view.texts.includes(name), write = quantity(name).writer(cells);
    const className = distinct(cells).length > 1 ? "differs" : "";
    return element("tr", { className }, element("th", { scope: "row" }, name), ...cells.map((each) => cell(write(each), isText)));
  };
  const header = sides.map(([kind, i, title]) => element("th", { scope: "col" }, drawing(kind, i), title));
  byId("comparison").replaceChildren(
    element("thead", {}, element("tr", {}, element("td", {}), ...header)),
    element("tbody", {}, ...state.names.filter((name) => sides.every(([kind]) => name in view[kind])).map(line)),
  );
}

// With one aim, the answer is the first design.
function drawBest() {
  const { view } = state;
  if ((byId("best-part").hidden = view.opens !== "best-part" || !view.keys.length)) return;
  const names = distinct([...view.aims, ...leading(view, BEST_VALUES)]).filter((name) => name in view.designs);
  const entry = (each) => element("div", {}, element("dt", {}, each.name), element("dd", {}, each.writer(each.cells.slice(0, 2))(each.cells[0])));
  const more = view.columns.filter((name) => !names.includes(name)).length;
  byId("best-title").textContent = `The best is design ${view.labels[0]}${more ? `, with ${counted(more)} more columns below` : ""}`;
  byId("best").replaceChildren(...[drawing("designs", 0)].filter(Boolean), element("dl", {}, ...names.map(quantity).map(entry)));
}

drawers.push(...[drawBest, drawShortList, drawComparison].map((draw) => whenChanged(() => [state.view, state.chosen], draw)));
