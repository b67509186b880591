// Waypoints clicked on the map, the route that the USS would give for them, and its booking.

/** The take-off that an operator is offered leaves time to load the mission. */
const PREPARATION_S = 300;

const waypointName = (index) => String.fromCharCode(65 + (index % 26));

class RouteForm {
  constructor(app) {
    Object.assign(this, { app, uss: app.uss, sky: app.sky, button: byId("plan"), asked: 0 });
  }

  open() {
    const { uss, app } = this;
    const offeredS = Math.max(app.timeline.timeS, uss.timeS() + (uss.isAuthority ? 0 : PREPARATION_S));
    this.start = new TimeField("route-start", "Earliest take-off");
    this.start.set(offeredS > uss.timeS() + 1 ? Math.ceil(offeredS / 60) * 60 : null);
    this.margin = element("input", { id: "route-margin", type: "number", min: 0, max: 300, step: "any", value: 0 });
    this.id = element("input", { id: "route-id", value: freshId("route"), maxLength: 200, autocomplete: "off" });
    this.start.input.oninput = this.margin.oninput = () => this.refresh();
    this.hint = element("p", { className: "faint" });
    this.problem = problemNode();
    this.found = element("div", {});
    this.undo = button("Undo", () => this.refresh(this.sky.waypoints.pop()));
    this.book = button("Book", () => attempt(this.book, this.problem, () => this.send()), { id: "book", className: "primary" });
    const now = button("Now", () => this.refresh(this.start.set(null)));
    this.terms = element(
      "div",
      {},
      element("div", { className: "fields" }, this.start.node, now),
      element("div", { className: "fields" }, field("Time margin, s", this.margin), ...(uss.isAuthority ? [] : [field("Flight id", this.id)])),
    );
    const buttons = element("div", { className: "row" }, this.undo, ...(uss.isAuthority ? [] : [this.book]));
    showDetails("Dry run", this.hint, this.terms, this.problem, buttons, this.found);
    this.refresh();
  }

  close() {
    this.asked++;
    this.sky.waypoints = [];
  }

  click(lngLat) {
    const { lat, lng: lon } = lngLat.wrap();
    const { projection } = this.app.traffic;
    this.sky.waypoints.push({ lat, lon, x: projection.x(lon), y: projection.y(lat) });
    this.refresh();
  }

  /** Tries the route as the form now has it. Only a request that was tried can be booked. */
  async refresh() {
    const asked = ++this.asked;
    const { waypoints } = this.sky;
    const hint = ["Choose where to take off.", "Choose where to land."][waypoints.length] ?? "Add a point to fly on.";
    setText(this.hint, `${hint} Nothing is booked${this.uss.isAuthority ? "" : " yet"}.`);
    this.start.followZone();
    this.terms.hidden = waypoints.length < 2;
    this.undo.disabled = !waypoints.length;
    this.show({});
    if (waypoints.length < 2) return;
    let answer;
    try {
      answer = await this.dryRun(waypoints);
    } catch (error) {
      answer = { problem: error.message.replace(/groups\[(\d+)\]\.waypoints\[0\]/, (_, group) => `Waypoint ${waypointName(group)}`) };
    }
    if (asked === this.asked) this.show(answer);
  }

  async dryRun(waypoints) {
    const start = this.start.read();
    if (start !== null && start < this.uss.timeS() - 60) throw new Error("Earliest take-off: that time has passed.");
    const groups = waypoints.map(({ lat, lon }) => ({ waypoints: [{ lat, lon }] }));
    const request = { start, groups, time_margin_s: numberIn(this.margin, "Time margin") };
    const { rejection, sorties, stops, envelope, ground_amsl_m: groundM } = await this.uss.ask("plan", { id: "dry-run", ...request });
    if (rejection) return { problem: rejection };
    const startS = Math.max(start ?? 0, this.uss.timeS());
    return { request, route: new Route(sorties, this.app.traffic.projection, groundM), stops, envelope, startS };
  }

  show(answer) {
    const { route, stops, envelope, startS, request, problem } = answer;
    this.request = request;
    this.sky.highlighted = route ? answer : null;
    this.app.traffic.revision++;
    this.book.hidden = !route;
    setText(this.problem, "");
    this.found.replaceChildren(...(problem ? [element("p", { className: "warning", role: "alert" }, problem)] : []));
    if (!route) return;
    this.found.append(
      ...section("Earliest free route", routeRows(route, startS, envelope)),
      ...(route.points.length ? [new Profile(route, this.app.traffic.city, envelope).node] : []),
      ...section("Stops", stopRows(stops, waypointName)),
    );
    if (isCompact()) this.app.reveal(route.corners());
  }

  /** The same id and request go out however often this is pressed, so the USS books them once. */
  async send() {
    const { asked } = this;
    const { flight, rejection } = await this.uss.ask("book", { id: this.id.value.trim(), ...this.request });
    if (rejection) {
      // The USS would give that id the same answer for ever.
      this.id.value = freshId("route");
      throw new Error(`Refused: ${rejection}. That id is used up, so the form has a new one.`);
    }
    this.app.traffic.merge({ flights: [flight] });
    if (asked === this.asked) await this.app.open(this.app.traffic.order(keyOf(flight)));
  }
}
