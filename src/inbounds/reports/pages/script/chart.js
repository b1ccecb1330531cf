// The frame of a chart on a canvas. Each side is { title, low, high, levels }; with `isLog`, its numbers are log₁₀.

const MARGIN = { top: 10, right: 14, bottom: 42, title: 24 }, MOST_LEVELS = 12;

function sideTicks({ low, high, levels, isLog }, count) {
  if (isLog) return decadeTicks(low, high, count);
  if (!levels) return ticks(low, high, count);
  return shortened(levels, 16).map((level, k) => [k, level]).filter(([k]) => k % Math.ceil(levels.length / MOST_LEVELS) === 0);
}

function drawPath(pen, points, name, dash = []) {
  pen.strokeStyle = colour(name) || name;
  pen.setLineDash(dash);
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  pen.stroke();
}

// Gives the pen, clipped to the frame, and the pixel of a pair of values. An infinite one is at the edge.
function drawChart(canvas, across, up) {
  const { pen, width, height } = penOf(canvas), upTicks = sideTicks(up, 6);
  const left = MARGIN.title + 6 + Math.max(0, ...upTicks.map(([, text]) => pen.measureText(text).width));
  const [right, top, bottom] = [width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const share = (value, { low, high }) => (Math.abs(value) === Infinity ? 0.5 + 0.49 * Math.sign(value) : (value - low) / (high - low));
  const at = (x, y) => [left + (right - left) * share(x, across), bottom - (bottom - top) * share(y, up)];
  Object.assign(pen, { fillStyle: colour("muted"), textAlign: "right", textBaseline: "middle" });
  for (const [value, text] of upTicks) {
    const y = at(0, value)[1];
    drawPath(pen, [[left, y], [right, y]], "rule");
    pen.fillText(text, left - 4, y);
  }
  pen.textAlign = "center";
  const longest = Math.max(30, ...sideTicks(across, 6).map(([, text]) => pen.measureText(text).width));
  for (const [value, text] of sideTicks(across, Math.max(2, Math.min(7, Math.floor((right - left) / (longest + 24)))))) {
    const x = at(value, 0)[0];
    drawPath(pen, [[x, top], [x, bottom]], "rule");
    pen.fillText(text, x, bottom + 12);
  }
  pen.fillStyle = colour("text");
  pen.fillText(across.title, (left + right) / 2, height - 9, right - left);
  pen.rotate(-Math.PI / 2);
  pen.fillText(up.title, -(top + bottom) / 2, 9, bottom - top);
  pen.rotate(Math.PI / 2);
  pen.beginPath();
  pen.rect(left, top, right - left, bottom - top);
  pen.clip();
  return { pen, at };
}

function padded(title, [low, high], share) {
  return { title, low: low - share * (high - low), high: high + share * (high - low) };
}

function drawProgress() {
  const { progress } = state.view;
  if ((byId("progress-part").hidden = !progress)) return;
  const lines = Object.entries(progress.lines), side = (title, k) => padded(title, framed(extent(lines.flatMap(([, line]) => line[k])) ?? [0, 1], []), 0.03);
  const { pen, at } = drawChart(byId("progress"), side("calls", 0), side(progress.quantity, 1));
  pen.lineWidth = 2;
  lines.forEach(([, [calls, values]], k) => {
    const steps = calls.flatMap((call, i) => (k || !i ? [at(call, values[i])] : [at(call, values[i - 1]), at(call, values[i])]));
    drawPath(pen, steps, k ? "faint" : "design", k ? [6, 4] : []);
  });
  byId("progress-title").textContent = progress.title;
  byId("progress-key").textContent = lines[1] ? `Solid: ${lines[0][0]}. Dashed: ${lines[1][0]}.` : "";
}

drawers.push(whenChanged(() => [state.view, state.frame], drawProgress));
