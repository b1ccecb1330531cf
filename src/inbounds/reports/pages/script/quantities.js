// The view's columns as numbers, and numbers as text.

const INFINITIES = { inf: Infinity, "-inf": -Infinity };

// A text counts as its place among the `levels`. An empty number is NaN.
class Quantity {
  constructor(view, name) {
    this.name = name;
    this.cells = view.designs[name];
    this.limits = Object.hasOwn(view.limits, name) ? view.limits[name] : [];
    this.levels = null;
    if (view.texts.includes(name)) {
      const tables = this.cells.length ? [view.designs] : Object.values(view.behind);
      const levels = distinct(tables.flatMap((table) => table[name] ?? []).map(Quantity.level));
      this.levels = levels.sort(new Intl.Collator("en", { numeric: true }).compare);
    }
    this.values = this.numbers(this.cells);
  }

  // A function that writes each of `cells` so that it looks like no other, and like no limit.
  writer(cells) {
    return writerFor([...cells, ...this.limits], !!this.levels);
  }

  static level(cell) {
    return String(cell ?? "");
  }

  numbers(cells = []) {
    if (!this.levels) return cells.map((cell) => (typeof cell === "number" ? cell : INFINITIES[cell] ?? NaN));
    const places = new Map(this.levels.map((level, k) => [level, k]));
    return cells.map((cell) => places.get(Quantity.level(cell)) ?? NaN);
  }
}

// The least and the greatest of the finite ones, or null.
function extent(numbers) {
  const finite = numbers.filter(Number.isFinite);
  return finite.length ? [finite.reduce((a, b) => Math.min(a, b)), finite.reduce((a, b) => Math.max(a, b))] : null;
}

// Whether they suit a logarithmic axis: they span two decades, and many are small or their range is logarithmic.
function spansDecades(numbers, name) {
  const [low, high] = extent(numbers) ?? [0, 0], below = numbers.filter((x) => x < (low + high) / 10);
  return low > 0 && high >= 100 * low && (below.length >= 0.3 * numbers.length || !!state.view.logs?.includes(name));
}

// Names of about `length` letters at most. Where cutting would make two alike, the part that differs is kept.
function shortened(names, length) {
  return names.map((name) => {
    if (name.length <= length) return name;
    const alike = (other) => (other === name ? 0 : [...name].findIndex((letter, i) => letter !== other[i]));
    const from = Math.min(name.length - length + 1, Math.max(...names.map((other) => (alike(other) < 0 ? name.length : alike(other)))) - 3);
    if (from < length - 6) return `${name.slice(0, length - 1)}…`;
    return `…${name.slice(from, from + length - 1)}${from + length - 1 < name.length ? "…" : ""}`;
  }).map((short, k, all) => (all.indexOf(short) === all.lastIndexOf(short) ? short : names[k]));
}

// With the limits that lie near: a far one would squeeze the designs together.
function framed([low, high], limits) {
  const reach = 2 * (high - low) || Math.abs(low) / 2 || 1;
  [low, high] = extent([low, high, ...limits.filter((at) => at >= low - reach && at <= high + reach)]);
  return high > low ? [low, high] : [low - reach / 10, high + reach / 10];
}

// A function that writes each of `cells` with enough digits to tell it from the others.
function writerFor(cells, isText = false) {
  const numbers = distinct(cells.filter((cell) => typeof cell === "number"));
  let digits = 5;
  while (digits < 17 && distinct(numbers.map((x) => x.toPrecision(digits))).length < numbers.length) digits += 1;
  return (cell) => {
    if (typeof cell !== "number") return !isText && Object.hasOwn(INFINITIES, cell) ? cell.replace("inf", "∞") : String(cell ?? "");
    const rounded = Number.isInteger(cell) ? cell : +cell.toPrecision(digits);
    return rounded && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
  };
}

// Round values between two ends, each with its text.
function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), first = Math.ceil(low / step);
  const values = Array.from({ length: count + 1 }, (_, k) => +((first + k) * step).toPrecision(15));
  const write = writerFor(values);
  return values.filter((value) => value <= high).map((value) => [value, write(value)]);
}

// The same for a logarithmic axis, whose ends and values are log₁₀.
function decadeTicks(low, high, count) {
  const stride = Math.ceil((high - low) / count), first = Math.ceil(low / stride) * stride;
  const powers = Array.from({ length: Math.floor((high - first) / stride) + 1 }, (_, k) => first + k * stride);
  return powers.map((power) => [power, Math.abs(power) < 5 ? String(+`1e${power}`) : `1e${power}`]);
}
