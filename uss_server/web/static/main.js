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
    this.list = new OrderList(traffic, this.timeline, uss, (order) => this.open(order));
    // The map is fitted to the room that the cards leave, but they wait until it has loaded.
    this.showCards(true);
    this.ground = new Ground(traffic, (matrix) => this.moveCamera(matrix));
    this.showCards(false);
    /** The details show at most one of these: an order, or a form that takes the clicks on the map. */
    this.selection = this.tool = null;
    this.drawn = "";
    this.frameMs = this.panelsMs = 0;
  }

  async start(replayZone) {
    const credit = this.traffic.city.attribution;
    const isOsm = credit.includes("OpenStreetMap");
    byId("osm").hidden = !isOsm;
    setText(byId(isOsm ? "osm" : "attribution"), credit);
    if (credit) byId("attribution").append(" ·");
    for (const { properties } of this.ground.closedFeatures()) byId(`key-${properties.kind}`).hidden = false;
    offerTimeZones(replayZone, () => {
      this.list.update();
      this.tool?.refresh();
    });
    offerFolding();
    await this.ground.ready;
    this.listen();
    this.showCards(true);
    requestAnimationFrame((nowMs) => this.frame(nowMs));
  }

  showCards(areShown) {
    byId("overview").hidden = byId("timeline").hidden = !areShown;
  }

  listen() {
    const map = this.ground.map;
    map.on("click", (event) => this.click(event));
    map.on("mousemove", ({ point, lngLat }) => {
      map.getCanvas().style.cursor = this.tool ? "crosshair" : this.sky.flightAt(point) ? "pointer" : "";
      this.tool?.hover?.(lngLat);
    });
    byId("tilt").onclick = () => map.easeTo(map.getPitch() > 5 ? { pitch: 0, bearing: 0 } : { pitch: 58 });
    byId("close").onclick = () => this.closeDetails();
    byId("close-list").onclick = () => this.list.setOpen(false);
    byId("open-list").onclick = () => {
      const wasCovered = isCompact() && !byId("details").hidden;
      if (wasCovered) this.closeDetails();
      this.list.setOpen(wasCovered || !this.list.isOpen);
    };
    for (const tool of this.uss ? [new RouteForm(this), new ZoneForm(this)] : []) tool.button.onclick = () => this.toggle(tool);
    byId("find").onsubmit = (event) => {
      event.preventDefault();
      // A phone's keyboard would hide the answer.
      if (isCompact()) byId("find-id").blur();
      this.find(byId("find-id").value.trim());
    };
    addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.closeDetails();
      if (event.key === " " && !event.target.matches("button, select, input:not([type=range])")) this.timeline.togglePlay();
    });
  }

  /** Draws in the map's own frame, so that aircraft do not lag behind it while it moves. */
  moveCamera(matrix) {
    const map = this.ground.map;
    this.sky.matrix = Float64Array.from(matrix);
    this.sky.isTilted = map.getPitch() > 0.5;
    this.sky.scale = Math.max(0.5, Math.min(1.8, 0.85 + (map.getZoom() - 14.5) * 0.25));
    this.sky.pixelsPerMetre = 512 * 2 ** map.getZoom() * this.traffic.projection.unitsPerMetre;
    this.sky.draw(this.timeline.timeS);
  }

  frame(nowMs) {
    requestAnimationFrame((nextMs) => this.frame(nextMs));
    // A tab that was hidden goes on from where it was.
    this.timeline.advance(Math.min((nowMs - (this.frameMs || nowMs)) / 1000, 0.5));
    this.frameMs = nowMs;
    if (this.timeline.isLive) this.sky.reports.hold(this.traffic.reports, this.timeline.timeS);
    const signature = `${this.timeline.timeS} ${this.traffic.revision}`;
    if (signature !== this.drawn && !this.ground.map.isMoving()) {
      this.sky.draw(this.timeline.timeS);
      this.drawn = signature;
    }
    if (nowMs - this.panelsMs >= PANEL_MS) {
      this.panelsMs = nowMs;
      this.showPanels(nowMs);
    }
  }

  showPanels(nowMs) {
    const timeS = this.timeline.timeS;
    this.timeline.show();
    this.overview.showAirborne();
    this.ground.showZones(timeS);
    this.list.follow(nowMs);
    this.selection?.follow();
    if (this.uss && timeS < this.uss.timeS() - 2) this.uss.pastWanted = true;
  }

  click({ point, lngLat, originalEvent }) {
    if (originalEvent.target.matches(".handle")) return;
    if (this.tool) return this.tool.click(lngLat);
    const areas = this.ground.zonesAt(point);
    const flight = this.sky.flightAt(point) ?? this.traffic.flights.get(areas[0]?.flight);
    const zones = [...new Set(areas.map(({ id }) => this.traffic.zones.get(id)))].filter(Boolean);
    const booked = this.traffic.areas.get(areas[0]?.area);
    const closed = this.ground.closedAt(point);
    this.closeDetails();
    if (flight) this.open(flight, { mayMoveMap: isCompact() });
    else if (booked) showArea(booked);
    else if (zones.length) this.openZone(zones[0], zones);
    else if (closed.length) showClosed(closed, this.traffic.city);
  }

  toggle(tool) {
    const wasOpen = this.tool === tool;
    this.closeDetails();
    if (wasOpen) return;
    this.tool = tool;
    press(tool.button, true);
    tool.open();
  }

  /** Selects a flight or a refused order, and brings its route out from behind the cards. */
  async open(order, { mayMoveMap = true, seeks = false } = {}) {
    this.closeDetails();
    const selection = (this.selection = new SelectedOrder(this, order));
    this.list.select(order.key);
    if (!order.route) await selection.loaded;
    const { route, lastS, isStranded } = selection.order;
    if (this.selection !== selection || !route) return;
    const timeS = this.timeline.timeS;
    const isUnderWay = timeS >= route.startS && (timeS <= lastS || isStranded);
    if (seeks && route.startS <= lastS && !isUnderWay) this.timeline.seek(route.startS);
    const report = this.traffic.reports.get(order.key);
    if (mayMoveMap) this.reveal([...route.corners(), ...(report ? [report] : [])], isCompact());
  }

  /** `together` are all the zones at the place that was clicked, or with the name that was typed. */
  openZone(zone, together = []) {
    const others = together.filter((other) => other !== zone).slice(0, 20);
    const links = others.map((other) => button(other.name || other.id, () => this.openZone(other, together), { className: "quiet link" }));
    const mayReopen = this.uss?.isAuthority && !zone.removed_s;
    showZone(zone, this.timeline.timeS, [
      ...(mayReopen ? reopenNodes(this, zone) : []),
      ...(links.length ? [element("h3", {}, "Other zones"), ...links] : []),
    ]);
  }

  reveal(points, fill = false) {
    this.ground.reveal(points, freeBox(), fill);
  }

  /** Opens the order, the area or the zone with exactly this id. For anything else, the list shows what comes near. */
  async find(id) {
    if (!id) return;
    const { traffic } = this;
    if (this.uss) {
      try {
        traffic.merge(await this.uss.ask("find", { id }));
      } catch (error) {
        if (error.status !== 400) showProblem(`Only what the page holds was searched: ${error.message}`);
      }
    }
    const found = [...traffic.flights.values(), ...traffic.summaries.values()].filter((order) => order.id === id);
    if (found.length === 1) return this.open(found[0], { seeks: true });
    this.closeDetails();
    const zones = [...traffic.zones.values()].filter((zone) => zone.id === id || zone.name === id);
    const area = [...traffic.areas.values()].findLast((booked) => booked.id === id);
    if (!found.length && area) showArea(area);
    else if (!found.length && zones.length) this.openZone(zones.at(-1), zones);
    else this.list.search(id);
  }

  closeDetails() {
    if (this.tool) press(this.tool.button, false);
    this.tool?.close();
    this.selection = this.tool = this.sky.highlighted = null;
    this.list.select(null);
    this.traffic.revision++;
    byId("details").hidden = true;
    byId("details-body").replaceChildren();
  }
}

async function openReplay(replay) {
  const traffic = new Traffic(replay.city);
  replay.figures.operators.forEach((row) => traffic.operator(row.operator));
  traffic.merge(replay);
  setText(byId("viewer"), "Replay");
  const app = new App(traffic, null);
  app.overview.showFigures(replay.figures);
  await app.start(replay.timezone);
  return app;
}

async function openLive() {
  const { uss, airspace } = await signIn();
  setText(byId("viewer"), uss.isAuthority ? `${airspace.operator}, all flights` : airspace.operator);
  for (const id of ["tools", "sign-out", "show-reports", "key-report"]) byId(id).hidden = false;
  byId("draw-zone").hidden = !uss.isAuthority;
  byId("sign-out").onclick = signOut;
  const app = new App(new Traffic(airspace.city), uss);
  await app.start(null);
  uss.follow(app.traffic, (figures) => {
    app.overview.showFigures(figures);
    app.traffic.forget(uss.timeS() - PAST_S, app.selection?.key);
  });
  return app;
}

const replayData = JSON.parse(byId("replay").textContent);
(replayData ? openReplay(replayData) : openLive()).then(
  // For the browser's console, tests and the benchmark.
  (app) => (window.airlane = app),
  (error) => showProblem(/webgl/i.test(error.message) ? "The map needs WebGL, which this browser has turned off." : error.message),
);
