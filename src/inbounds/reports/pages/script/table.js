// The table of designs, and what is saved from it.

// Chosen designs stay in sight, so that nothing is saved unseen.
function listedRows(rows) {
  const listed = rows.slice(0, state.rows);
  return [...chosenRows().filter((i) => !listed.includes(i)), ...listed];
}

const savedRows = (rows) => (chosenRows().length ? listedRows(rows).filter((i) => chosenRows().includes(i)) : rows);

// The lines were written by the library, so they keep every digit and no cell becomes a formula.
function save() {
  const { csv } = state.view, lines = savedRows(shownRows()).map((i) => csv[i + 1]);
  const href = URL.createObjectURL(new Blob([csv[0], ...lines], { type: "text/csv" }));
  element("a", { href, download: "designs.csv" }).click();
}

function heading(name) {
  const isSorted = state.sort === name, sort = () => change({ sort: name, descending: isSorted && !state.descending });
  const ariaSort = isSorted ? (state.descending ? "descending" : "ascending") : null;
  return element("th", { ariaSort, scope: "col" }, element("button", { onclick: sort, handle: `sort ${name}` }, name));
}

function cell(text, isText) {
  return element("td", { className: !isText && text.endsWith("∞") ? "infinite" : "" }, text);
}

function drawTable(rows) {
  const { view } = state, listed = listedRows(rows), chosen = chosenRows(), isShown = new Set(rows);
  const columns = state.names.filter((name) => state.columns.includes(name)).map(quantity);
  const writers = columns.map((column) => column.writer(listed.map((i) => column.cells[i])));
  const line = (i) => element(
    "tr",
    { className: chosen.includes(i) ? "chosen" : "" },
    element(
      "th",
      { scope: "row" },
      checkbox(view.labels[i], chosen.includes(i), () => choose(i), `design ${view.keys[i]}`),
      isShown.has(i) ? null : element("small", {}, "outside the filters"),
    ),
    ...columns.map(({ cells, levels }, k) => cell(writers[k](cells[i]), !!levels)),
  );
  const header = element("tr", {}, element("th", { scope: "col" }, "Design"), ...columns.map(({ name }) => heading(name)));
  byId("designs").replaceChildren(element("thead", {}, header), element("tbody", {}, ...listed.map(line)));
  byId("more").hidden = rows.length <= state.rows;
}

function drawCount(rows) {
  const chosen = chosenRows(), outside = chosen.filter((i) => !rows.includes(i)).length, count = savedRows(rows).length;
  const own = chosen.length ? ` ${counted(chosen.length)} chosen${outside ? `, of which ${counted(outside)} outside the filters` : ""}.` : "";
  byId("count").textContent = `${counted(rows.length)} of ${counted(state.view.keys.length)} within the filters.${own}`;
  Object.assign(byId("save"), { textContent: `Save the ${counted(count)} ${chosen.length ? "chosen" : "within the filters"} as CSV`, disabled: !count });
}

function drawColumnChoice() {
  const box = (name) => checkbox(name, state.columns.includes(name), () => change({ columns: toggled(state.columns, name) }), `column ${name}`);
  byId("column-choice").replaceChildren(...state.names.map(box));
  byId("column-count").textContent = `Columns: ${distinct(state.columns).length} of ${state.names.length}`;
}

drawers.push(drawTable, drawCount, whenChanged(() => [state.view, state.columns], drawColumnChoice));
