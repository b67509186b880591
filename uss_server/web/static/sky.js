// Aircraft, places and routes, on a canvas over the map. Moving them never makes the map itself draw again.

const HEIGHT_COLOURS = ["#8a7dff", "#3fb7f0", "#56e39f", "#ffe14d"];
const PICK_RADIUS_PX = 14;
const NIGHT = "#0c121c";
const DANGER = "#ff6470";
const CAUTION = "#ffe14d";

class Sky {
  constructor(traffic) {
    this.traffic = traffic;
    this.canvas = byId("sky");
    this.pen = this.canvas.getContext("2d");
    this.matrix = null;
    this.byHeight = false;
    this.isTilted = false;
    this.scale = 1;
    /** At the middle of the screen. */
    this.pixelsPerMetre = 1;
    /** A flight, or a dry run's {route, stops, envelope}, whose whole route is drawn. */
    this.highlighted = null;
    this.waypoints = [];
    /** The corners of a zone that is being drawn, and the keys of the flights that it would affect. */
    this.outline = [];
    this.affected = new Set();
    this.envelopes = new Envelopes(this);
    this.reports = new Reports(this);
    /** What the last frame drew. Marks are reused, so that a frame makes no garbage. */
    this.marks = [];
    this.markCount = 0;
    this.airborne = 0;
    this.at = {};
    this.ahead = {};
    const { lowest_m: lowestM, highest_m: highestM } = traffic.city;
    this.bandM = (highestM - lowestM) / (HEIGHT_COLOURS.length - 1) || 10;
  }

  /** Sets `into.px` and `into.py`. Returns false for a point behind the camera. */
  project(x, y, heightM, into) {
    const m = this.matrix;
    const z = heightM * this.traffic.projection.unitsPerMetre;
    const w = m[3] * x + m[7] * y + m[11] * z + m[15];
    into.px = ((m[0] * x + m[4] * y + m[8] * z + m[12]) / w + 1) * 0.5 * this.width;
    into.py = (1 - (m[1] * x + m[5] * y + m[9] * z + m[13]) / w) * 0.5 * this.height;
    return w > 0;
  }

  /** Seen from above, heights are left out, so that aircraft stay on their lanes. */
  lift(heightM) {
    return this.isTilted ? heightM : 0;
  }

  isInView({ px, py }) {
    return px >= -20 && py >= -20 && px <= this.width + 20 && py <= this.height + 20;
  }

  draw(timeS) {
    if (!this.matrix) return;
    this.clear();
    this.locateAircraft(timeS);
    if (this.outline.length) this.drawOutline();
    if (this.isTilted) this.drawStems();
    this.envelopes.draw(timeS);
    this.reports.drawCrosses(timeS);
    this.drawAircraft(timeS);
    this.drawPlaces();
    if (this.highlighted) this.drawRoute(this.highlighted, timeS);
    this.reports.drawAges();
    this.waypoints.forEach(({ x, y }, index) => this.drawBadge(x, y, 0, waypointName(index)));
  }

  clear() {
    [this.width, this.height] = [innerWidth, innerHeight];
    const [width, height] = [Math.round(this.width * devicePixelRatio), Math.round(this.height * devicePixelRatio)];
    if (this.canvas.width !== width || this.canvas.height !== height) Object.assign(this.canvas, { width, height });
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.pen.clearRect(0, 0, this.width, this.height);
    this.pen.lineJoin = "round";
  }

  locateAircraft(timeS) {
    const { at, ahead, traffic } = this;
    const step = traffic.projection.unitsPerMetre;
    this.markCount = this.airborne = 0;
    for (const operator of traffic.operators.values()) operator.airborne = 0;
    for (const flight of traffic.flights.values()) {
      if (!isAirborne(flight, timeS)) continue;
      this.airborne++;
      flight.owner.airborne++;
      if (!flight.owner.visible) continue;
      const mark = flight.route.locate(timeS, (this.marks[this.markCount] ??= {}));
      const liftM = this.lift(mark.heightM);
      if (!this.project(mark.x, mark.y, liftM, mark) || !this.isInView(mark)) continue;
      const length = Math.sqrt(mark.dx * mark.dx + mark.dy * mark.dy);
      mark.ux = mark.uy = 0;
      if (length > step / 4 && timeS <= flight.lastS) {
        this.project(mark.x + (mark.dx / length) * step, mark.y + (mark.dy / length) * step, liftM, ahead);
        const pixels = Math.sqrt((ahead.px - mark.px) ** 2 + (ahead.py - mark.py) ** 2) || 1;
        mark.ux = (ahead.px - mark.px) / pixels;
        mark.uy = (ahead.py - mark.py) / pixels;
      }
      this.project(mark.x, mark.y, 0, at);
      mark.groundX = at.px;
      mark.groundY = at.py;
      const band = Math.round((mark.heightM - traffic.city.lowest_m) / this.bandM);
      mark.band = Math.max(0, Math.min(HEIGHT_COLOURS.length - 1, band));
      mark.flight = flight;
      this.markCount++;
    }
  }

  drawOutline() {
    const { pen, at } = this;
    pen.beginPath();
    for (const { x, y } of this.outline) if (this.project(x, y, 0, at)) pen.lineTo(at.px, at.py);
    pen.closePath();
    Object.assign(pen, { fillStyle: `${CAUTION}22`, strokeStyle: CAUTION, lineWidth: 2 });
    pen.fill();
    pen.stroke();
  }

  drawStems() {
    const pen = this.pen;
    pen.strokeStyle = "#97a7bd55";
    pen.lineWidth = 1;
    for (let i = 0; i < this.markCount; i++) {
      const mark = this.marks[i];
      pen.beginPath();
      pen.moveTo(mark.px, mark.py);
      pen.lineTo(mark.groundX, mark.groundY);
      pen.stroke();
    }
  }

  /** An arrow for an aircraft under way, a dot for one that hovers or climbs. Higher ones are larger and on top. */
  drawAircraft(timeS) {
    const pen = this.pen;
    for (let band = 0; band < HEIGHT_COLOURS.length; band++) {
      const size = (4.2 + 1.1 * band) * this.scale;
      let current = "";
      for (let i = 0; i < this.markCount; i++) {
        const { px, py, ux, uy, flight, band: own } = this.marks[i];
        if (own !== band) continue;
        const colour = this.byHeight ? HEIGHT_COLOURS[band] : flight.owner.colour;
        if (colour !== current) pen.fillStyle = current = colour;
        pen.beginPath();
        if (ux || uy) {
          pen.moveTo(px + ux * size * 1.3, py + uy * size * 1.3);
          pen.lineTo(px - (ux + uy * 0.75) * size, py - (uy - ux * 0.75) * size);
          pen.lineTo(px - (ux - uy * 0.75) * size, py - (uy + ux * 0.75) * size);
        } else {
          pen.arc(px, py, size * 0.7, 0, 2 * Math.PI);
        }
        pen.fill();
        if (timeS >= flight.troubleS) this.drawRing(px, py, size + 5, DANGER);
        if (this.affected.size && this.affected.has(flight.key)) this.drawRing(px, py, size + 3, CAUTION);
      }
    }
  }

  drawRing(px, py, radius, colour) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: 2 });
    this.pen.beginPath();
    this.pen.arc(px, py, radius, 0, 2 * Math.PI);
    this.pen.stroke();
  }

  drawPlaces() {
    const { pen, at } = this;
    pen.lineWidth = 2;
    for (const { kind, x, y } of this.traffic.places.values()) {
      if (!this.project(x, y, 0, at)) continue;
      pen.beginPath();
      if (kind === "charger") {
        for (const [dx, dy] of [[0, -9], [9, 0], [0, 9], [-9, 0]]) pen.lineTo(at.px + dx, at.py + dy);
        pen.closePath();
      } else {
        const half = kind === "depot" ? 9 : 7;
        pen.roundRect(at.px - half, at.py - half, 2 * half, 2 * half, 3);
      }
      pen.fillStyle = kind === "charger" ? "#ffe14d" : "#fff";
      pen.strokeStyle = kind === "depot" ? "#fff" : NIGHT;
      if (kind !== "depot") pen.fill();
      pen.stroke();
    }
  }

  drawRoute({ route, stops, lastS, envelope }, timeS) {
    const { pen, at } = this;
    const points = route.points;
    if (!points.length) return;
    pen.beginPath();
    for (let i = 0; i < points.length; i += 4) {
      if (this.project(points[i + 1], points[i + 2], this.lift(points[i + 3]), at)) pen.lineTo(at.px, at.py);
    }
    // The dark edge would hide an envelope.
    if (!envelope || !this.envelopes.isShown) Object.assign(pen, { strokeStyle: `${NIGHT}aa`, lineWidth: 5 }).stroke();
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: 2 }).stroke();
    if (!this.waypoints.length) {
      const drawn = new Set();
      stops.forEach(([, arriveS], index) => {
        const { x, y, heightM } = route.locate(arriveS, at);
        if (!drawn.has(`${x} ${y}`)) this.drawBadge(x, y, heightM, String(index + 1));
        drawn.add(`${x} ${y}`);
      });
    }
    if (timeS >= route.startS && timeS <= (lastS ?? route.endS)) {
      const { x, y, heightM } = route.locate(timeS, at);
      if (this.project(x, y, this.lift(heightM), at)) this.drawRing(at.px, at.py, 12, "#fff");
    }
  }

  drawBadge(x, y, heightM, text) {
    const { pen, ahead: at } = this;
    if (!this.project(x, y, this.lift(heightM), at)) return;
    pen.fillStyle = NIGHT;
    pen.beginPath();
    pen.arc(at.px, at.py, 9, 0, 2 * Math.PI);
    pen.fill();
    this.drawRing(at.px, at.py, 9, "#fff");
    Object.assign(pen, { fillStyle: "#fff", font: "bold 11px system-ui", textAlign: "center", textBaseline: "middle" });
    pen.fillText(text, at.px, at.py + 0.5);
  }

  /** The flight whose aircraft or report is drawn nearest to a point of the screen, if one is near. */
  flightAt({ x, y }) {
    let [nearest, least] = [null, PICK_RADIUS_PX];
    for (const { px, py, flight } of [...this.marks.slice(0, this.markCount), ...this.reports.marks]) {
      const distance = Math.hypot(px - x, py - y);
      if (distance < least) [nearest, least] = [flight, distance];
    }
    return nearest;
  }
}
