// An authority's way to close airspace: draw it, give its terms, see what that would do to flights, and confirm.

/** What happens to a flight, the most serious first. */
const ZONE_RESULTS = new Map([
  ["contingent", "contingent"],
  ["cancelled", "cancelled"],
  ["landing", "lands on a free spot"],
  ["diverted", "diverted to a depot"],
  ["held", "waits"],
  ["rerouted", "rerouted"],
  ["resumed", "flies on"],
  ["unchanged", "lands before it can react"],
]);
const MOST_OUTCOME_ROWS = 500;

/** What a zone's coming or going does: counts, then each flight, with those that are late to leave it first. */
function outcomeNodes(title, { flights, late, areas_in_conflict: areas }) {
  const heading = element("h3", {}, title);
  const booked = areas ? [element("p", { className: "warning" }, `Booked areas in conflict: ${count(areas)}.`)] : [];
  if (!flights.length) return [heading, element("div", {}, element("p", {}, "No flight is affected."), ...booked)];
  const results = [...ZONE_RESULTS.keys()];
  const counts = [...ZONE_RESULTS].map(([result, text]) => [text, flights.filter((flight) => flight.result === result).length]);
  const totals = filled([...counts, ["late: inside after it starts", late]]).map(([text, number]) => [text, count(number)]);
  const sorted = flights.toSorted((one, other) => other.late - one.late || results.indexOf(one.result) - results.indexOf(other.result));
  const rows = sorted.slice(0, MOST_OUTCOME_ROWS).map((flight) => {
    const until = flight.inside_until_s === null ? ["inside, with no end known"] : ["inside until ", clockNode(flight.inside_until_s)];
    return [
      element("span", {}, element("div", { className: "ink" }, flight.id), flight.operator),
      element("span", {}, ZONE_RESULTS.get(flight.result) ?? flight.result, element("div", { className: "warning" }, ...(flight.late ? until : []))),
    ];
  });
  const rest = flights.length > rows.length ? [element("p", { className: "faint" }, `And ${count(flights.length - rows.length)} more.`)] : [];
  return [heading, element("div", {}, table(totals), ...booked), element("div", { id: "outcome-flights" }, ...section("Flights", rows), ...rest)];
}

/** The button on a zone's details. */
function reopenNodes({ uss, timeline }, zone) {
  const problem = problemNode();
  const { opener, node } = confirmation({
    id: "reopen",
    label: "Reopen",
    question: "Remove this zone? Flights that wait for it will go on.",
    problem,
    act: async () => {
      const outcome = await uss.ask("remove_zone", { id: zone.id });
      timeline.goLive();
      if (node.isConnected) showDetails(zone.name || zone.id, ...outcomeNodes("Reopened", outcome));
    },
  });
  return [element("div", { className: "row" }, opener), node, problem];
}

class ZoneForm {
  constructor(app) {
    Object.assign(this, { app, uss: app.uss, sky: app.sky, button: byId("draw-zone"), edits: 0 });
    this.sketch = new Sketch(app.ground.map, app.traffic.projection, () => this.redrawn());
  }

  open() {
    const number = (id, more) => element("input", { id, type: "number", min: 0, step: "any", ...more });
    this.zoneId = freshId("zone");
    this.shapes = ["Circle", "Polygon"].map((name) => button(name, () => this.restart(name === "Circle"), { id: `zone-${name.toLowerCase()}` }));
    this.undo = button("Undo", () => this.sketch.undo(), { className: "last" });
    // On a phone the fields would rise over the place of the next corner.
    this.done = button("Done", () => this.showTerms(true), { id: "zone-done", className: "primary" });
    this.hint = element("p", { className: "faint" });
    this.name = element("input", { id: "zone-name", maxLength: 200, autocomplete: "off" });
    this.kind = choice("zone-kind", [["no_fly", "No-fly zone"], ["hold", "Weather hold"]]);
    this.radius = number("zone-radius", { min: 1, max: 1e6, step: 1 });
    this.radius.oninput = () => this.radius.value && this.radius.validity.valid && this.sketch.setRadius(this.radius.valueAsNumber);
    this.lower = number("zone-lower", { value: 0 });
    this.upper = number("zone-upper", { placeholder: "none" });
    [this.start, this.end] = [new TimeField("zone-start", "From"), new TimeField("zone-end", "Until")];
    this.problem = problemNode();
    this.check = button("See what it would do", () => attempt(this.check, this.problem, () => this.dryRun()), { id: "zone-check", className: "primary" });
    const fields = (...nodes) => element("div", { className: "fields" }, ...nodes);
    this.terms = element(
      "div",
      { oninput: () => this.refresh() },
      fields(field("Name", this.name), field("Kind", this.kind)),
      fields(field("Radius, m", this.radius), field("Floor, m", this.lower), field("Ceiling, m", this.upper)),
      fields(this.start.node),
      fields(this.end.node),
      element("p", { className: "faint" }, "Heights are above ground. With no times, it is closed from now until it is reopened."),
      element("div", { className: "row" }, this.check),
    );
    this.outcome = element("div", { id: "zone-outcome" });
    showDetails("Close airspace", element("div", { className: "row" }, ...this.shapes, this.done, this.undo), this.hint, this.terms, this.problem, this.outcome);
    this.restart(this.sketch.isCircle);
  }

  close() {
    this.sketch.restart(this.sketch.isCircle);
    this.refresh();
  }

  restart(isCircle) {
    this.sketch.restart(isCircle);
    this.shapes.forEach((shape, index) => press(shape, isCircle === (index === 0)));
    this.radius.parentNode.hidden = !isCircle;
    this.redrawn();
  }

  click(lngLat) {
    this.sketch.add(lngLat);
  }

  hover(lngLat) {
    this.sketch.pointer = lngLat;
    if (this.sketch.handles.length && !this.sketch.isComplete) this.refresh();
  }

  redrawn() {
    const { isCircle, isComplete, handles } = this.sketch;
    const circleHint = ["Choose the centre.", "Choose a point on the edge."][handles.length] ?? "Drag a handle to adjust it.";
    setText(this.hint, isCircle ? circleHint : isComplete ? "Add more corners, or drag one." : "Choose the corners, at least three.");
    this.undo.disabled = !handles.length;
    this.showTerms(isComplete && (isCircle || !isCompact() || !this.terms.hidden));
    if (isCircle && isComplete) this.radius.value = this.sketch.radiusM();
    this.refresh();
  }

  showTerms(isShown) {
    const rises = isShown && this.terms.hidden;
    this.terms.hidden = !isShown;
    this.done.hidden = isShown || !this.sketch.isComplete;
    if (rises && (this.sketch.isCircle || isCompact())) this.app.reveal(this.sketch.corners());
  }

  /** Any edit takes the dry run away, so that what is confirmed is what was tried. */
  refresh() {
    this.edits++;
    this.outcome.replaceChildren();
    setText(this.problem, "");
    this.sky.outline = this.sketch.handles.length ? this.sketch.corners() : [];
    this.sky.affected.clear();
    this.app.traffic.revision++;
  }

  /** Throws an Error that names the field to mend. */
  zone() {
    const [lowerM, upperM] = [numberIn(this.lower, "Floor") ?? 0, numberIn(this.upper, "Ceiling")];
    const [startS, endS] = [this.start.read(), this.end.read()];
    if (this.sketch.isCircle && numberIn(this.radius, "Radius") === null) throw new Error("Radius: give a number of metres.");
    if (this.sketch.crossesItself()) throw new Error("The outline crosses itself. Drag its corners apart, or undo.");
    if (upperM !== null && upperM <= lowerM) throw new Error("Ceiling: must be above the floor.");
    if (endS !== null && endS <= this.uss.timeS()) throw new Error("Until: that time has passed.");
    if (endS !== null && startS !== null && endS <= startS) throw new Error("Until: must be after the start.");
    const terms = { name: this.name.value.trim(), kind: this.kind.value, lower_m: lowerM, upper_m: upperM, start_s: startS, end_s: endS };
    return { id: this.zoneId, ...this.sketch.area(), ...terms };
  }

  async dryRun() {
    this.refresh();
    const [zone, edits] = [this.zone(), this.edits];
    const outcome = await this.uss.ask("add_zone", { ...zone, dry_run: true });
    if (edits !== this.edits) return;
    if (!outcome.on_map) throw new Error("That area is off the map, so it would close nothing.");
    const problem = problemNode();
    const confirm = button("Confirm and close it", () => attempt(confirm, problem, () => this.send(zone)), { id: "zone-confirm", className: "danger" });
    const [heading, totals, ...flights] = outcomeNodes("It would do this", outcome);
    const caution = element("p", { className: "faint" }, "Nothing is closed yet. Tried at ", clockNode(this.uss.timeS()), ".");
    this.outcome.append(heading, totals, caution, element("div", { className: "row" }, confirm), problem, ...flights);
    this.outcome.scrollIntoView({ block: "start" });
    for (const flight of outcome.flights) this.sky.affected.add(keyOf(flight));
    this.app.traffic.revision++;
    if (isCompact()) this.app.reveal(this.sky.outline);
  }

  /** The zone keeps its id, so sending it again adds it once. */
  async send(zone) {
    const outcome = await this.uss.ask("add_zone", zone);
    if (this.app.tool !== this || this.zoneId !== zone.id) return;
    this.app.closeDetails();
    // At an earlier time the map would not show it.
    this.app.timeline.goLive();
    showDetails(zone.name || zone.id, ...outcomeNodes("Closed", outcome));
  }
}
