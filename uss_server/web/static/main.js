// Puts the parts together, for a replay or for a live USS.

const PANEL_MS = 200;

class App {
  /** `uss` is null in a replay. */
  constructor(traffic, uss) {
    this.traffic = traffic;
    this.uss = uss;
    this.sky = new Sky(traffic);
    this.timeline = new Timeline(traffic, uss && (() => uss.timeS()));
    this.overview = new Overview(traffic, this.sky);
    this.dryRun = new DryRun(uss, traffic, this.sky, this.timeline);
    this.ground = new Ground(traffic, (matrix) => this.moveCamera(matrix));
    this.selected = this.profile = null;
    this.drawn = "";
    this.frameMs = this.panelsMs = 0;
  }

  async start() {
    const credit = this.traffic.city.attribution;
    const isOsm = credit.includes("OpenStreetMap");
    byId("osm").hidden = !isOsm;
    setText(byId(isOsm ? "osm" : "attribution"), credit);
    if (credit) byId("attribution").append(" ·");
    for (const { properties } of this.ground.closedFeatures()) byId(`key-${properties.kind}`).hidden = false;
    await this.ground.ready;
    this.listen();
    byId("overview").hidden = byId("timeline").hidden = false;
    requestAnimationFrame((nowMs) => this.frame(nowMs));
  }

  listen() {
    const map = this.ground.map;
    map.on("click", (event) => this.click(event));
    map.on("mousemove", ({ point }) => {
      map.getCanvas().style.cursor = this.dryRun.isOpen ? "crosshair" : this.sky.flightAt(point) ? "pointer" : "";
    });
    byId("tilt").onclick = () => map.easeTo(map.getPitch() > 5 ? { pitch: 0, bearing: 0 } : { pitch: 58 });
    byId("close").onclick = () => this.closeDetails();
    byId("plan").onclick = () => {
      const wasOpen = this.dryRun.isOpen;
      this.closeDetails();
      this.dryRun.setOpen(!wasOpen);
    };
    byId("find").onsubmit = (event) => {
      event.preventDefault();
      this.find(byId("find-id").value.trim());
    };
    addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.closeDetails();
      if (event.key === " " && !event.target.matches("button, select, input[type=search]")) this.timeline.togglePlay();
    });
  }

  /** Draws in the map's own frame, so that aircraft do not lag behind it while it moves. */
  moveCamera(matrix) {
    const map = this.ground.map;
    this.sky.matrix = Float64Array.from(matrix);
    this.sky.isTilted = map.getPitch() > 0.5;
    this.sky.scale = Math.max(0.5, Math.min(1.8, 0.85 + (map.getZoom() - 14.5) * 0.25));
    this.sky.draw(this.timeline.timeS);
  }

  frame(nowMs) {
    requestAnimationFrame((nextMs) => this.frame(nextMs));
    // A tab that was hidden goes on from where it was.
    this.timeline.advance(Math.min((nowMs - (this.frameMs || nowMs)) / 1000, 0.5));
    this.frameMs = nowMs;
    const signature = `${this.timeline.timeS} ${this.traffic.revision}`;
    if (signature !== this.drawn && !this.ground.map.isMoving()) {
      this.sky.draw(this.timeline.timeS);
      this.drawn = signature;
    }
    if (nowMs - this.panelsMs >= PANEL_MS) {
      this.panelsMs = nowMs;
      this.showPanels();
    }
  }

  showPanels() {
    const timeS = this.timeline.timeS;
    this.timeline.show();
    this.overview.showAirborne();
    this.ground.showZones(timeS);
    if (this.uss && timeS < this.uss.timeS() - 2) this.uss.pastWanted = true;
    if (!this.selected) return;
    const flight = this.traffic.flights.get(this.selected.key);
    if (flight !== this.selected) this.select(flight);
    if (byId("height-now")) setText(byId("height-now"), heightText(flight, timeS));
    this.profile?.show(timeS, isAirborne(flight, timeS));
  }

  click({ point, lngLat }) {
    if (this.dryRun.isOpen) return this.dryRun.add(lngLat);
    const zone = this.ground.zoneAt(point);
    const flight = this.sky.flightAt(point) ?? this.traffic.flights.get(zone?.flight);
    const closed = this.ground.closedAt(point);
    this.closeDetails();
    if (flight) this.select(flight);
    else if (zone) showZone(this.traffic.zones.get(zone.id), this.timeline.timeS);
    else if (closed.length) showClosed(closed, this.traffic.city);
  }

  async select(flight) {
    this.selected = this.sky.highlighted = flight;
    this.traffic.revision++;
    this.profile = flight.route.points.length ? new Profile(flight.route, this.traffic.city) : null;
    showFlight(flight, this.profile);
    if (!this.uss) return;
    try {
      const answer = await this.uss.ask("history", { operator: flight.operator, id: flight.id });
      if (this.selected === flight) showFlight(flight, this.profile, answer);
    } catch (error) {
      showProblem(`The flight's history did not load: ${error.message}`);
    }
  }

  /** Selects a flight, and goes to its take-off if it is not under way. */
  async find(id) {
    if (!id) return;
    const search = () => [...this.traffic.flights.values()].find((flight) => flight.id === id);
    if (!search() && this.uss) {
      await this.uss.ask("history", { id }).then(({ flight }) => this.traffic.merge({ flights: [flight] }), () => {});
    }
    const flight = search() ?? [...this.traffic.flights.values()].find((other) => other.id.includes(id));
    this.closeDetails();
    if (!flight) return showDetails(id, element("p", { className: "faint" }, "There is no such flight on this map."));
    const { startS } = flight.route;
    const timeS = this.timeline.timeS;
    const isUnderWay = timeS >= startS && (timeS <= flight.lastS || flight.isStranded);
    if (startS <= flight.lastS && !isUnderWay) this.timeline.seek(startS);
    this.select(flight);
  }

  closeDetails() {
    this.selected = this.sky.highlighted = null;
    this.dryRun.setOpen(false);
    this.traffic.revision++;
    byId("details").hidden = true;
  }
}

async function openReplay(replay) {
  const traffic = new Traffic(replay.city);
  replay.figures.operators.forEach((row) => traffic.operator(row.operator));
  traffic.merge(replay);
  const app = new App(traffic, null);
  app.overview.showFigures(replay.figures);
  setText(byId("viewer"), "Replay");
  await app.start();
  return app;
}

async function openLive() {
  const { uss, airspace } = await signIn();
  const app = new App(new Traffic(airspace.city), uss);
  setText(byId("viewer"), airspace.is_authority ? `${airspace.operator}, all flights` : airspace.operator);
  byId("plan").hidden = byId("sign-out").hidden = false;
  byId("sign-out").onclick = signOut;
  await app.start();
  uss.follow(app.traffic, (figures) => {
    app.overview.showFigures(figures);
    app.traffic.forget(uss.timeS() - PAST_S, app.selected?.key);
  });
  return app;
}

const replayData = JSON.parse(byId("replay").textContent);
(replayData ? openReplay(replayData) : openLive()).then(
  // For the browser's console, tests and the benchmark.
  (app) => (window.airlane = app),
  (error) => showProblem(/webgl/i.test(error.message) ? "The map needs WebGL, which this browser has turned off." : error.message),
);
