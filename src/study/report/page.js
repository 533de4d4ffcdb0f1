// Joins the controls to the pictures. Names from the user's files are only ever set as text.

const byId = id => document.getElementById(id);

function element(tag, text, colour) {
  const made = document.createElement(tag);
  if (text !== undefined) made.textContent = text;
  if (colour) made.style.color = colour;
  return made;
}

function columnName(column) {
  return [column.side, column.phase && `phase ${column.phase}`].filter(Boolean).join(", ");
}

class Page {
  constructor(feeder) {
    this.feeder = feeder;
    const frame = feeder.worst, at = { frame, phase: "", colour: "voltage" };
    const stress = bus => {
      const column = leadingVoltage(bus, at);
      return column ? Math.abs(2 * column.value(frame) - bus.low - bus.high) / (bus.high - bus.low) : -1;
    };
    // It opens on the bus and the moment that are nearest to a limit.
    const stresses = feeder.buses.map(stress);
    const bus = stresses.reduce((worst, value, index) => value > stresses[worst] ? index : worst, 0);
    this.state = { ...at, bus, span: 0, view: { x: 0, y: 0, zoom: 1 } };
    this.indexOf = new Map(feeder.buses.map((bus, index) => [bus.name, index]));
    this.describe();
    this.listen();
    this.draw();
  }

  // Changes the state, and draws once before the next paint.
  set(changes) {
    Object.assign(this.state, changes);
    this.pending ??= requestAnimationFrame(() => { this.pending = undefined; this.draw(); });
  }

  describe() {
    const { labels, stride, columns, isDiagram, hasUnknown } = this.feeder;
    const phases = ["a", "b", "c"].filter(phase => columns.some(column => column.phase === phase));
    byId("slider").max = labels.length - 1;
    byId("phase").hidden = phases.length === 0;
    byId("grey").hidden = !hasUnknown;
    byId("span").hidden = labels.length <= 48;
    byId("play").hidden = labels.length === 1;
    if (stride > 1) byId("thinned").textContent = `The pictures show the most stressed of every ${stride} snapshots.`;
    byId("map-note").textContent = (isDiagram ? "The grid has no coordinates, so this is a diagram. " : "") +
      "Click a bus for its series. Drag to move, and double-click or Ctrl-scroll to zoom.";
    byId("profile-legend").append(...phases.map(phase => element("span", `━ phase ${phase}`, PHASE_COLOURS[phase])));
  }

  draw() {
    const { feeder, state } = this;
    byId("slider").value = state.frame;
    byId("slider").setAttribute("aria-valuetext", feeder.labels[state.frame]);
    byId("time").textContent = feeder.labels[state.frame];
    const [low, high] = colourRange(feeder, state.colour), isVoltage = state.colour === "voltage";
    byId("scale").style.background = `linear-gradient(to right, ${shades(PALETTES[state.colour])})`;
    byId("scale-low").textContent = isVoltage ? low.toFixed(3) : "0";
    byId("scale-high").textContent = isVoltage ? `${high.toFixed(3)} pu` : `±${high.toPrecision(2)} pu`;
    this.overviewScale = drawOverview(byId("overview"), feeder, state.frame);
    this.points = { map: drawMap(byId("map"), feeder, state), profile: drawProfile(byId("profile"), feeder, state) };
    this.drawBus();
  }

  drawBus() {
    const { feeder, state } = this, bus = feeder.buses[state.bus], frames = feeder.labels.length;
    byId("bus-name").textContent = `Bus ${bus.name}`;
    const role = { source: "source", unmetered: "unmetered load" }[bus.role] ?? (bus.isRead ? "metered" : "no meter");
    byId("bus-facts").textContent = [bus.kv && `${bus.kv} kV`, role, `limits ${bus.low} to ${bus.high} pu`].filter(Boolean).join(" · ");
    const length = Math.min(state.span || frames, frames);
    const first = Math.min(Math.max(0, state.frame - (length >> 1)), frames - length);
    byId("charts").replaceChildren();
    for (const [quantity, [title]] of Object.entries(QUANTITIES)) {
      const columns = bus.columns.filter(column => column.quantity === quantity);
      if (columns.length === 0) continue;
      let spare = 0;
      const colours = columns.map((column, k) => columns.findIndex(other => other.phase === column.phase) === k
        ? PHASE_COLOURS[column.phase] : SPARE_COLOURS[spare++ % SPARE_COLOURS.length]);
      const [heading, canvas] = [element("div"), element("canvas")];
      heading.className = "row";
      heading.append(element("b", title), ...columns.map((column, k) =>
        element("span", [columnName(column), figure(column, state.frame)].filter(Boolean).join(": "), colours[k])));
      byId("charts").append(heading, canvas);
      const limits = quantity === "v" ? [bus.low, bus.high] : [];
      const x = drawSeries(canvas, feeder, columns, colours, [first, first + length - 1], state.frame, limits);
      canvas.onclick = event => this.goTo(x.invert(event.offsetX));
    }
  }

  goTo(frame) {
    this.set({ frame: Math.min(this.feeder.labels.length - 1, Math.max(0, Math.round(frame) || 0)) });
  }

  // The bus under the pointer. Of several close together, one with a meter or a load is meant.
  busAt(name, event) {
    let [nearest, least] = [null, 14];
    for (const [x, y, index] of this.points[name]) {
      const bus = this.feeder.buses[index];
      const distance = Math.hypot(x - event.offsetX, y - event.offsetY) + (bus.role || bus.isRead ? 0 : 3);
      if (distance < least) [nearest, least] = [index, distance];
    }
    return nearest;
  }

  showTip(name, event) {
    const tip = byId("tip"), bus = this.feeder.buses[this.busAt(name, event)];
    tip.hidden = !bus;
    byId(name).style.cursor = bus ? "pointer" : "";
    if (!bus) return;
    const lines = bus.voltages.map(column => `${column.phase} ${figure(column, this.state.frame)}`);
    tip.textContent = [`Bus ${bus.name}`, ...lines].join("\n");
    tip.style.left = `${Math.min(event.clientX + 14, window.innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${event.clientY + 14}px`;
  }

  // Zooms about a point of the map, by default the chosen bus.
  zoom(factor, [x, y] = this.points.map[this.state.bus]) {
    const { view } = this.state, zoom = Math.min(2000, Math.max(1, view.zoom * factor)), grown = zoom / view.zoom;
    const [dx, dy] = [x - byId("map").clientWidth / 2, y - byId("map").clientHeight / 2];
    this.set({ view: { zoom, x: dx - (dx - view.x) * grown, y: dy - (dy - view.y) * grown } });
  }

  listenToMap() {
    const map = byId("map");
    let grip = null, hasMoved = false;
    map.onpointerdown = event => {
      [grip, hasMoved] = [{ ...this.state.view, from: [event.clientX, event.clientY] }, false];
      map.setPointerCapture(event.pointerId);
    };
    map.onpointerup = map.onpointercancel = () => { grip = null; };
    map.onpointermove = event => {
      if (!grip) return this.showTip("map", event);
      const [dx, dy] = [event.clientX - grip.from[0], event.clientY - grip.from[1]];
      hasMoved ||= Math.hypot(dx, dy) > 4;
      if (hasMoved) this.set({ view: { zoom: grip.zoom, x: grip.x + dx, y: grip.y + dy } });
    };
    map.ondblclick = event => this.zoom(2.5, [event.offsetX, event.offsetY]);
    map.addEventListener("wheel", event => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, [event.offsetX, event.offsetY]);
    }, { passive: false });
    byId("profile").onpointermove = event => this.showTip("profile", event);
    for (const name of ["map", "profile"]) {
      byId(name).onpointerleave = () => { byId("tip").hidden = true; };
      byId(name).onclick = event => {
        const bus = this.busAt(name, event);
        if (bus !== null && !(name === "map" && hasMoved)) this.set({ bus });
      };
    }
    byId("zoom-in").onclick = () => this.zoom(2);
    byId("zoom-out").onclick = () => this.zoom(0.5);
    byId("fit").onclick = () => this.set({ view: { x: 0, y: 0, zoom: 1 } });
  }

  listen() {
    this.listenToMap();
    byId("slider").oninput = event => this.goTo(Number(event.target.value));
    byId("overview").onclick = event => this.goTo(this.overviewScale.invert(event.offsetX));
    byId("colour").onchange = event => this.set({ colour: event.target.value });
    byId("phase").onchange = event => this.set({ phase: event.target.value });
    byId("span").onchange = event => this.set({ span: Number(event.target.value) });
    byId("find").oninput = ({ target: { value } }) => {
      const mostOffered = 30, typed = value.trim().toLowerCase();
      const alike = this.feeder.buses.filter(bus => bus.name.toLowerCase().includes(typed));
      byId("bus-names").replaceChildren(...alike.slice(0, mostOffered).map(bus => new Option(bus.name)));
      const found = alike.find(bus => bus.name.toLowerCase() === typed);
      if (found) this.set({ bus: this.indexOf.get(found.name) });
    };
    byId("play").onclick = () => {
      const step = () => this.goTo((this.state.frame + 1) % this.feeder.labels.length);
      this.timer = this.timer ? clearInterval(this.timer) : setInterval(step, 150);
      byId("play").textContent = this.timer ? "❚❚" : "▶";
      byId("play").setAttribute("aria-label", this.timer ? "Pause" : "Play");
    };
    document.addEventListener("click", event => {
      const { bus, snapshot } = event.target.closest("button.link")?.dataset ?? {};
      if (!this.indexOf.has(bus)) return;
      this.set({ bus: this.indexOf.get(bus) });
      if (snapshot) this.goTo(Math.floor(snapshot / this.feeder.stride));
      byId("explorer").scrollIntoView({ behavior: "smooth" });
    });
    window.addEventListener("resize", () => this.set({}));
  }
}

loadFeeder().then(feeder => {
  window.page = new Page(feeder);
  document.body.dataset.ready = "yes";
}, error => {
  byId("time").textContent = `This browser cannot unpack the figures: ${error.message}`;
});
