// The map of the feeder.

const UNKNOWN = "#b8bfc7", HALO = "#f9cfca", SHADES = 48;
const PALETTES = {
  voltage: [[128, 22, 56], [214, 72, 46], [236, 168, 56], [96, 180, 130], [38, 130, 176], [44, 56, 140]],
  uncertainty: [[150, 205, 190], [80, 160, 190], [96, 96, 180], [150, 48, 140], [90, 10, 60]],
};

function shades(stops) {
  return Array.from({ length: SHADES }, (_, shade) => {
    const along = shade / (SHADES - 1) * (stops.length - 1), k = Math.min(Math.floor(along), stops.length - 2);
    return `rgb(${stops[k].map((part, c) => Math.round(part + (stops[k + 1][c] - part) * (along - k)))})`;
  });
}

// The voltage that stands for a bus: that of the chosen phase, or the one nearest to a limit or least known.
function leadingVoltage(bus, { frame, phase, colour }) {
  const size = column => colour === "voltage" ? Math.abs(2 * column.value(frame) - bus.low - bus.high) : column.band(frame);
  let leading = null;
  for (const column of bus.voltages) {
    if ((phase && column.phase !== phase) || !column.isKnown(frame)) continue;
    if (!leading || size(column) > size(leading)) leading = column;
  }
  return leading;
}

function colourRange(feeder, colour) {
  return colour === "voltage" ? feeder.range : [0, feeder.widestBand];
}

// Each bus's place on the canvas. A diagram is stretched to fill it, while a map keeps its shape.
function project(feeder, view, width, height) {
  const extent = key => feeder.buses.reduce(
    ([low, high], bus) => [Math.min(low, bus[key]), Math.max(high, bus[key])], [Infinity, -Infinity]);
  const [[x0, x1], [y0, y1]] = [extent("x"), extent("y")], margin = 30, widestCell = 70;
  const room = [(width - 2 * margin) / (x1 - x0 || 1e-9), (height - 2 * margin) / (y1 - y0 || 1e-9)];
  const [across, up] = feeder.isDiagram ? room.map(scale => Math.min(scale, widestCell)) : room.map(() => Math.min(...room));
  return feeder.buses.map((bus, index) => [
    width / 2 + view.x + view.zoom * across * (bus.x - (x0 + x1) / 2),
    height / 2 + view.y - view.zoom * up * (bus.y - (y0 + y1) / 2),
    index,
  ]);
}

function drawMarker(pen, bus, x, y, size, colour) {
  pen.beginPath();
  if (bus.role === "source") {
    pen.rect(x - 7, y - 7, 14, 14);
  } else if (bus.role === "unmetered") {
    for (const [dx, dy] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) pen.lineTo(x + 1.5 * size * dx, y + 1.5 * size * dy);
    pen.closePath();
  } else {
    pen.arc(x, y, size, 0, 2 * Math.PI);
  }
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour, bus.role ? INK : "#fff", size > 2.5 ? 1.2 : 0.4];
  pen.fill();
  pen.stroke();
}

// Names the buses that there is room for, the chosen one first.
function drawNames(pen, buses, points, chosen, width) {
  const taken = [];
  for (const [x, y, index] of points) {
    const name = buses[index].name.slice(0, 24), half = pen.measureText(name).width / 2 + 2;
    const [cx, cy] = [Math.min(width - half, Math.max(half, x)), y - (index === chosen ? 18 : 14)];
    if (taken.some(([ox, oy, other]) => Math.abs(ox - cx) < half + other && Math.abs(oy - cy) < 12)) continue;
    taken.push([cx, cy, half]);
    [pen.strokeStyle, pen.lineWidth, pen.textAlign, pen.textBaseline] = ["#fbfcfd", 3, "center", "middle"];
    pen.strokeText(name, cx, cy);
    write(pen, name, cx, cy, "center", index === chosen ? INK : MUTED);
  }
}

// Draws the feeder at one frame, and returns the buses' places as [x, y, bus].
function drawMap(canvas, feeder, state) {
  const { pen, width, height } = prepare(canvas), { buses } = feeder, { frame } = state;
  const points = project(feeder, state.view, width, height);
  const palette = shades(PALETTES[state.colour]), shade = linear(colourRange(feeder, state.colour), [0, SHADES - 1]);
  const colours = buses.map(bus => {
    const column = leadingVoltage(bus, state);
    if (!column) return UNKNOWN;
    const value = state.colour === "voltage" ? column.value(frame) : column.band(frame);
    return palette[Math.min(SHADES - 1, Math.max(0, Math.round(shade(value))))];
  });
  const visible = points.filter(([x, y]) => x > 0 && x < width && y > 0 && y < height);
  const size = Math.min(5.5, Math.max(1.4, 130 / Math.sqrt(visible.length + 1)));

  pen.beginPath();
  for (const [x, y, index] of visible) {
    const bus = buses[index], column = leadingVoltage(bus, { ...state, colour: "voltage" }), radius = 2 * size + 3;
    if (!column || (column.value(frame) >= bus.low && column.value(frame) <= bus.high)) continue;
    pen.moveTo(x + radius, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  }
  pen.fillStyle = HALO;
  pen.fill();

  const paths = new Map();
  for (const [from, to, isClosed] of feeder.branches) {
    const [near, far] = buses[from].parent === to ? [to, from] : [from, to];
    const [[x0, y0], [x1, y1]] = [points[near], points[far]];
    if (!isClosed) { segment(pen, x0, y0, x1, y1, UNKNOWN, 1, [3, 4]); continue; }
    if (!paths.has(colours[far])) paths.set(colours[far], new Path2D());
    const path = paths.get(colours[far]);
    path.moveTo(x0, y0);
    if (feeder.isDiagram && buses[far].parent === near) path.lineTo(x0, y1);
    path.lineTo(x1, y1);
  }
  [pen.lineWidth, pen.lineCap] = [Math.max(1.6, size * 0.6), "round"];
  for (const [colour, path] of paths) { pen.strokeStyle = colour; pen.stroke(path); }

  for (const [x, y, index] of visible) {
    if (buses[index].role || buses[index].isRead) drawMarker(pen, buses[index], x, y, size, colours[index]);
  }
  const [x, y] = points[state.bus];
  ring(pen, x, y, 11, INK, 2);
  const mostNames = 120, named = visible.length <= mostNames ? visible : [];
  drawNames(pen, buses, visible.filter(point => point[2] === state.bus).concat(named), state.bus, width);
  return points;
}
