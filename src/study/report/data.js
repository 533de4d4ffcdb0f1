// Unpacks the figures that frames.rs packs, and answers questions about them.

const BAND_SIGMAS = 1.96;

async function inflate(base64) {
  const text = atob(base64), packed = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) packed[k] = text.charCodeAt(k);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate-raw"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// One quantity at one site, over all frames.
class Column {
  constructor([bus, quantity, phase, side, above, step, hasReadings], bands) {
    Object.assign(this, { bus, quantity, phase, side, above, step, hasReadings, bands });
  }
  value(frame) { return this.steps[frame] * this.step; }
  // The half-width of the 95 % interval, which is infinite where the value is undetermined.
  band(frame) { return this.bands[this.codes[frame]]; }
  // A voltage of zero is that of a de-energised bus.
  isKnown(frame) { return this.codes[frame] !== 0 && (this.quantity !== "v" || this.steps[frame] !== 0); }
  reading(frame) {
    const code = this.hasReadings ? this.readings[frame] - 1 : -1;
    if (code < 0) return null;
    const off = (code >>> 2) ^ -((code >>> 1) & 1);
    return { value: (this.steps[frame] + off) * this.step, isRejected: (code & 1) === 1 };
  }
}

function unpack(bytes, columns, frames) {
  let at = 0;
  const next = () => {
    let byte = bytes[at++], number = byte & 127;
    for (let shift = 7; byte > 127; shift += 7) number |= ((byte = bytes[at++]) & 127) << shift;
    return number;
  };
  const sums = (into, upstream) => {
    for (let frame = 0, before = 0; frame < frames; frame++) {
      const code = next();
      into[frame] = before = ((code >>> 1) ^ -(code & 1)) + (upstream ? upstream[frame] : before);
    }
    return into;
  };
  for (const column of columns) {
    const above = columns[column.above];
    column.steps = sums(new Int32Array(frames), above?.steps);
    column.codes = sums(new Int32Array(frames), above?.codes);
    if (column.hasReadings) column.readings = new Int32Array(frames).map(next);
  }
}

// The lowest and highest voltage of each frame, whether one is beyond its limits, and the widest band of all.
function survey(feeder) {
  const frames = feeder.labels.length;
  const low = new Float64Array(frames).fill(Infinity), high = new Float64Array(frames).fill(-Infinity);
  const isBeyond = new Uint8Array(frames);
  let widest = 0, hasUnknown = false;
  for (const bus of feeder.buses) {
    for (const { steps, codes, step } of bus.voltages) {
      for (let frame = 0; frame < frames; frame++) {
        if (codes[frame] === 0 || steps[frame] === 0) { hasUnknown = true; continue; }
        const pu = steps[frame] * step;
        if (pu < low[frame]) low[frame] = pu;
        if (pu > high[frame]) high[frame] = pu;
        if (pu < bus.low || pu > bus.high) isBeyond[frame] = 1;
        if (codes[frame] > widest) widest = codes[frame];
      }
    }
  }
  const ends = [Math.min(...low), Math.max(...high)];
  const range = ends[0] <= ends[1] ? [ends[0], Math.max(ends[1], ends[0] + 0.001)] : [0.9, 1.1];
  return { low, high, isBeyond, range, hasUnknown, widestBand: Math.max(feeder.bands[widest || 1], 1e-5) };
}

async function loadFeeder() {
  const { map, series, packed } = JSON.parse(document.getElementById("data").textContent);
  const bands = Float64Array.from({ length: 1 << 16 }, (_, code) =>
    code === 0 ? Infinity : BAND_SIGMAS * 2 ** (code / series.sigmaSteps + series.leastOctave));
  const columns = series.columns.map(column => new Column(column, bands));
  unpack(await inflate(packed), columns, series.labels.length);
  const buses = map.buses.map(([name, x, y, parent, distance, kv, role, low, high]) =>
    ({ name, x, y, parent, distance, kv, role, low, high, columns: [], voltages: [], isRead: false }));
  columns.forEach((column, index) => {
    const bus = buses[column.bus];
    bus.columns.push(column);
    if (index < series.voltages) bus.voltages.push(column);
    if (column.hasReadings) bus.isRead = true;
  });
  const feeder = { ...series, ...map, buses, columns, bands };
  return { ...feeder, ...survey(feeder) };
}
