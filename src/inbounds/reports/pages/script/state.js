// All that the user has done. Every view is drawn from it, and changes it only through `change`.

const PAGE_ROWS = 100, FIRST_AXES = Math.max(4, Math.min(9, Math.floor(innerWidth / 130))), FIRST_COLUMNS = 14;

const state = {
  view: null,
  names: [], // of the quantities, the most telling first
  quantities: new Map(),
  axes: [],
  columns: [], // of the table
  filters: new Map(), // for some axes: { low, high }, where null is open; or { levels }
  chosen: [], // the keys of designs
  sort: null,
  descending: false,
  rows: PAGE_ROWS,
  x: null,
  y: null,
  crashX: null,
  crashY: null,
  frame: null, // a new object whenever the window or its colours change
  showsAll: false, // whether the scatter plot is framed on every call
};
const drawers = [];

function change(changes = {}) {
  Object.assign(state, changes);
  const rows = shownRows();
  keepingFocus(() => drawers.forEach((draw) => draw(rows)));
}

function quantity(name) {
  if (!state.quantities.has(name)) state.quantities.set(name, new Quantity(state.view, name));
  return state.quantities.get(name);
}

// Up to `count` names, of which aims and limits get about half, and the columns that move those most the rest.
function leading(view, count) {
  const has = (name) => Object.hasOwn(view.designs, name);
  const figures = view.figures.filter((name) => ["distance", "reliability_estimate"].includes(name));
  const telling = distinct([...view.aims, ...figures, ...Object.keys(view.limits), ...view.outputs]).filter(has);
  const others = telling.filter((name) => !view.columns.includes(name));
  const kept = others.slice(0, Math.max(Math.floor(count / 2), count - view.columns.length));
  const shown = (view.telling ?? view.columns).slice(0, count - kept.length);
  return [...view.columns.filter((name) => shown.includes(name)), ...kept];
}

// What the user has done is kept, as far as the new `view` has its quantities.
function load(view) {
  const names = distinct([...view.aims, ...view.columns, ...view.outputs, ...view.figures, ...Object.keys(view.designs)]);
  const isNew = (name) => !state.names.includes(name);
  const kept = (before, first) => [...before.filter((name) => names.includes(name)), ...first.filter(isNew)];
  const numbers = distinct([...view.aims, ...Object.keys(view.limits), ...view.outputs, ...view.columns])
    .filter((name) => names.includes(name) && !view.texts.includes(name));
  const [x, y] = [state.x, state.y].map((name, k) => (names.includes(name) && view.aims.join() === state.view.aims.join() ? name : numbers[k] ?? names[0]));
  change({
    view, names, x, y,
    quantities: new Map(),
    axes: kept(state.axes, leading(view, FIRST_AXES)),
    columns: kept(state.columns, names.length > FIRST_COLUMNS ? [...leading(view, FIRST_COLUMNS), ...view.figures] : names),
    filters: new Map([...state.filters].filter(([name]) => names.includes(name))),
    sort: names.includes(state.sort) ? state.sort : null,
  });
}

function passes(name, { low, high, levels }) {
  const { cells, values } = quantity(name);
  return levels ? (i) => levels.includes(Quantity.level(cells[i])) : (i) => values[i] >= (low ?? -Infinity) && values[i] <= (high ?? Infinity);
}

// The designs within the filters, in the table's order. Empty cells come last.
function shownRows() {
  const tests = [...state.filters].map(([name, filter]) => passes(name, filter));
  const rows = [...state.view.keys.keys()].filter((i) => tests.every((test) => test(i)));
  if (state.sort === null) return rows;
  const { values } = quantity(state.sort), sign = state.descending ? -1 : 1;
  return rows.sort((a, b) => isNaN(values[a]) - isNaN(values[b]) || sign * ((values[a] > values[b]) - (values[a] < values[b])));
}

const chosenRows = () => state.chosen.map((key) => state.view.keys.indexOf(key)).filter((i) => i >= 0);
const toggled = (items, item) => (items.includes(item) ? items.filter((each) => each !== item) : [...items, item]);
const choose = (i) => change({ chosen: toggled(state.chosen, state.view.keys[i]) });

// With no `filter`, or one that is open at both ends, the axis is let go.
function filtersWith(name, filter) {
  const filters = new Map(state.filters), isSet = filter && (filter.levels?.length || (filter.low ?? filter.high ?? null) !== null);
  if (isSet) filters.set(name, filter);
  else filters.delete(name);
  return filters;
}

const setFilter = (name, filter) => change({ filters: filtersWith(name, filter) });
