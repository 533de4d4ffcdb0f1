// The charts: the strip above the slider, a bus's series, and the voltage profile.

const INK = "#1c2430", MUTED = "#5b6675", RULE = "#e6eaee", ALARM = "#d7191c";
const PHASE_COLOURS = { "": "#0b5cad", a: "#0072b2", b: "#d55e00", c: "#009e73", ab: "#7b4fa3", bc: "#a67c00", ca: "#c2548f" };
const SPARE_COLOURS = ["#7b4fa3", "#a67c00", "#c2548f", "#3b8ea5", "#6b705c", "#8c2f39"];
const QUANTITIES = {
  v: ["Voltage", "pu"], p: ["Active power", "kW"], q: ["Reactive power", "kvar"], i: ["Current", "A"],
};

// Clears a canvas, and returns its pen in CSS pixels.
function prepare(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, ratio = window.devicePixelRatio || 1;
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "11px system-ui, sans-serif";
  pen.lineJoin = "round";
  return { pen, width, height };
}

function linear([from, to], [start, end]) {
  const scale = value => start + (end - start) * (to === from ? 0.5 : (value - from) / (to - from));
  scale.invert = pixel => from + (to - from) * (pixel - start) / (end - start);
  return scale;
}

function segment(pen, x0, y0, x1, y1, colour, width = 1, dashes = []) {
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  [pen.strokeStyle, pen.lineWidth] = [colour, width];
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
}

function write(pen, text, x, y, align, colour = MUTED) {
  [pen.fillStyle, pen.textAlign, pen.textBaseline] = [colour, align, "middle"];
  pen.fillText(text, x, y);
}

// About `count` round numbers within a range, each with its text.
function ticks([low, high], count) {
  const rough = (high - low) / count, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find(multiple => multiple * decade >= rough * 0.999);
  const digits = Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9))), found = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) found.push([k * step, (k * step).toFixed(digits)]);
  return found;
}

function padded([low, high], least) {
  const margin = Math.max((high - low) * 0.06, least);
  return [low - margin, high + margin];
}

// Draws the value axis with its rules and any limits within it, and returns its scale.
function valueAxis(pen, range, { left, right, top, bottom }, count, limits) {
  const y = linear(range, [bottom, top]);
  for (const [value, text] of ticks(range, count)) {
    segment(pen, left, y(value), right, y(value), RULE);
    write(pen, text, left - 6, y(value), "right");
  }
  for (const limit of limits.filter(limit => limit > range[0] && limit < range[1])) {
    segment(pen, left, y(limit), right, y(limit), ALARM, 1, [5, 4]);
  }
  return y;
}

// A column's value at a frame, with as many digits as its band deserves.
function figure(column, frame) {
  const [value, band] = [column.value(frame), column.band(frame)];
  if (!column.isKnown(frame)) return band === Infinity ? "undetermined" : "de-energised";
  const wanted = 1 - Math.floor(Math.log10(Math.max(band, 10 * column.step)));
  const digits = column.quantity === "v" ? 4 : Math.min(3, Math.max(0, wanted));
  return `${value.toFixed(digits)} ± ${band.toFixed(digits)} ${QUANTITIES[column.quantity][1]}`;
}

function shortTime(label) {
  const match = /^\d{4}-(\d\d-\d\d)[T ](\d\d:\d\d)/.exec(label);
  return match ? `${match[1]} ${match[2]}` : label.slice(0, 20);
}

function drawOverview(canvas, feeder, frame) {
  const { pen, width, height } = prepare(canvas), frames = feeder.labels.length;
  // The slider's knob stops short of its ends by this much.
  const inset = 8, x = linear([0, frames - 1], [inset, width - inset]), y = linear(feeder.range, [height - 2, 2]);
  const thickness = Math.min(24, (width - 2 * inset) / Math.max(frames - 1, 1) + 0.6);
  for (const [isBeyond, colour] of [[0, "#b5cde6"], [1, "#ee8f86"]]) {
    pen.fillStyle = colour;
    for (let k = 0; k < frames; k++) {
      if (feeder.isBeyond[k] !== isBeyond || feeder.low[k] > feeder.high[k]) continue;
      pen.fillRect(x(k) - thickness / 2, y(feeder.high[k]), thickness, y(feeder.low[k]) - y(feeder.high[k]) + 1);
    }
  }
  segment(pen, x(frame), 0, x(frame), height, INK, 1.5);
  return x;
}

// The runs of frames in which a column is known, each as its first and last frame.
function knownRuns(column, [first, last]) {
  const runs = [];
  for (let k = first; k <= last; k++) {
    if (!column.isKnown(k)) continue;
    if (runs.length && runs.at(-1)[1] === k - 1) runs.at(-1)[1] = k;
    else runs.push([k, k]);
  }
  return runs;
}

function drawColumn(pen, column, colour, span, x, y) {
  const room = Math.abs(x(span[0] + 1) - x(span[0])) || 40;
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour, colour, room > 3 ? 1.5 : 1];
  for (const [first, last] of knownRuns(column, span)) {
    // A frame that stands alone is drawn as a short bar.
    const points = first === last ? [[first, -Math.min(room / 2, 8)], [first, Math.min(room / 2, 8)]]
      : Array.from({ length: last - first + 1 }, (_, k) => [first + k, 0]);
    const trace = (points, side) =>
      points.forEach(([k, shift]) => pen.lineTo(x(k) + shift, y(column.value(k) + side * column.band(k))));
    pen.beginPath();
    trace(points, 1);
    trace(points.slice().reverse(), -1);
    pen.globalAlpha = 0.22;
    pen.fill();
    pen.globalAlpha = 1;
    pen.beginPath();
    trace(points, 0);
    pen.stroke();
  }
}

function drawReadings(pen, column, colour, [first, last], x, y) {
  const radius = last - first > 200 ? 1 : 2.2;
  for (let k = first; k <= last; k++) {
    const reading = column.reading(k);
    if (!reading) continue;
    const [cx, cy] = [x(k), y(reading.value)];
    if (reading.isRejected) {
      for (const side of [-3, 3]) segment(pen, cx - 3, cy - side, cx + 3, cy + side, ALARM, 1.2);
    } else {
      pen.beginPath();
      pen.arc(cx, cy, radius, 0, 2 * Math.PI);
      pen.fillStyle = colour;
      pen.fill();
    }
  }
}

// Draws some columns of one quantity over a span of frames, and returns the time scale.
function drawSeries(canvas, feeder, columns, colours, span, frame, limits) {
  const { pen, width, height } = prepare(canvas);
  const box = { left: 50, right: width - 8, top: 6, bottom: height - 18 };
  const x = linear(span, [box.left + 4, box.right - 4]);
  let [low, high] = [Infinity, -Infinity];
  for (const column of columns) {
    for (let k = span[0]; k <= span[1]; k++) {
      const reading = column.reading(k), band = column.band(k);
      const shown = column.isKnown(k) ? [column.value(k) - band, column.value(k) + band] : [];
      if (reading && !reading.isRejected) shown.push(reading.value);
      [low, high] = [Math.min(low, ...shown), Math.max(high, ...shown)];
    }
  }
  if (low > high) {
    write(pen, "No value in this period", width / 2, height / 2, "center");
    return x;
  }
  const y = valueAxis(pen, padded([low, high], 10 * columns[0].step), box, 4, limits);
  const marks = Math.min(span[1] - span[0], Math.max(1, Math.floor(width / 140)));
  for (let mark = 0; mark <= marks; mark++) {
    const k = Math.round(span[0] + (span[1] - span[0]) * mark / Math.max(marks, 1));
    const align = marks === 0 ? "center" : mark === 0 ? "left" : mark === marks ? "right" : "center";
    write(pen, shortTime(feeder.labels[k]), x(k), height - 7, align);
  }
  segment(pen, x(frame), box.top, x(frame), box.bottom, MUTED);
  // A rejected reading that is off the scale is drawn at its edge.
  const within = value => Math.min(box.bottom, Math.max(box.top, y(value)));
  columns.forEach((column, k) => drawColumn(pen, column, colours[k], span, x, y));
  columns.forEach((column, k) => drawReadings(pen, column, columns.length > 1 ? colours[k] : INK, span, x, within));
  return x;
}

// Draws each voltage against its distance, and returns the points as [x, y, bus].
function drawProfile(canvas, feeder, { frame, phase, bus: chosen }) {
  const { pen, width, height } = prepare(canvas), { buses } = feeder;
  const box = { left: 50, right: width - 12, top: 8, bottom: height - 36 };
  const reach = [0, buses.reduce((most, bus) => Math.max(most, bus.distance), 0) || 1];
  const x = linear(reach, [box.left + 8, box.right - 8]);
  const limits = [buses[chosen].low, buses[chosen].high];
  const y = valueAxis(pen, padded(feeder.range, Math.min(feeder.widestBand, 0.02)), box, 9, limits);
  for (const [value, text] of ticks(reach, width / 110)) write(pen, text, x(value), box.bottom + 10, "center");
  write(pen, feeder.distanceTitle, (box.left + box.right) / 2, height - 8, "center");
  write(pen, "pu", 2, box.top + 4, "left");
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.right - box.left, box.bottom - box.top);
  pen.clip();

  const points = [], radius = buses.length > 300 ? 1.1 : 2.5;
  const groups = {};
  for (const column of buses.flatMap(bus => bus.voltages)) {
    if (column.isKnown(frame) && (!phase || column.phase === phase)) (groups[column.phase] ??= []).push(column);
  }
  for (const [name, columns] of Object.entries(groups)) {
    const [lines, bands, dots] = [new Path2D(), new Path2D(), new Path2D()];
    const at = (column, side) => [x(buses[column.bus].distance), y(column.value(frame) + side * column.band(frame))];
    for (const column of columns) {
      const [cx, cy] = at(column, 0), above = feeder.columns[column.above];
      points.push([cx, cy, column.bus]);
      dots.rect(cx - radius, cy - radius, 2 * radius, 2 * radius);
      if (!above?.isKnown(frame)) continue;
      lines.moveTo(...at(above, 0));
      lines.lineTo(cx, cy);
      bands.moveTo(...at(above, 1));
      for (const corner of [at(column, 1), at(column, -1), at(above, -1)]) bands.lineTo(...corner);
    }
    [pen.fillStyle, pen.strokeStyle, pen.lineWidth, pen.globalAlpha] = [PHASE_COLOURS[name], PHASE_COLOURS[name], 1.2, 0.16];
    pen.fill(bands);
    pen.globalAlpha = 1;
    pen.stroke(lines);
    pen.fill(dots);
  }
  for (const [cx, cy] of points.filter(point => point[2] === chosen)) ring(pen, cx, cy, 6, INK, 2);
  pen.restore();
  return points;
}

function ring(pen, x, y, radius, colour, width) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  [pen.strokeStyle, pen.lineWidth] = [colour, width];
  pen.stroke();
}
