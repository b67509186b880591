// The figures on the left, and the details of a flight, a zone or a dry run on the right.

const STOP_NAMES = new Map([
  ["warehouses", "Warehouse"], ["chargers", "Charger"], ["client", "Client"], ["returns", "Return"], ["landing", "Landing"],
]);

const millisecondsText = (seconds) => (seconds < 0.01 ? (seconds * 1000).toFixed(1) : count(Math.round(seconds * 1000)));

function admittedText({ approved, rejected }) {
  // Rounded down, so that 100% means all.
  return approved + rejected ? `${Math.floor((1000 * approved) / (approved + rejected)) / 10}%` : "–";
}

class Overview {
  constructor(traffic, sky) {
    this.traffic = traffic;
    this.sky = sky;
    this.rows = new Map();
    for (const [id, byHeight] of [["by-operator", false], ["by-height", true]]) {
      byId(id).onclick = () => this.colourBy(byHeight);
    }
    this.colourBy(false);
  }

  colourBy(byHeight) {
    this.sky.byHeight = byHeight;
    this.traffic.revision++;
    press(byId("by-operator"), !byHeight);
    press(byId("by-height"), byHeight);
    const keys = HEIGHT_COLOURS.map((colour, band) => {
      const key = swatch(byHeight ? colour : "#97a7bd");
      key.style.transform = `scale(${0.65 + 0.17 * band})`;
      return element("span", {}, key, `${Math.round(this.traffic.city.lowest_m + band * this.sky.bandM)} m`);
    });
    byId("heights").replaceChildren(...keys);
  }

  showFigures({ operators, total }) {
    setText(byId("admitted"), admittedText(total));
    setText(byId("requests"), `of ${count(total.approved + total.rejected)} admitted`);
    byId("latency-figure").hidden = !total.latency_p50_s;
    byId("operators").classList.toggle("untimed", !total.latency_p50_s);
    setText(byId("latency"), `${millisecondsText(total.latency_p50_s)} ms`);
    setText(byId("latency-p99"), `p99 ${millisecondsText(total.latency_p99_s)} ms`);
    for (const figures of operators) {
      const { cells } = this.row(this.traffic.operator(figures.operator));
      const latencies = [figures.latency_p50_s, figures.latency_p99_s].map(millisecondsText).join(" / ");
      setText(cells[2], admittedText(figures));
      cells[2].title = `${count(figures.approved)} approved, ${count(figures.rejected)} rejected`;
      setText(cells[3], figures.latency_p50_s ? latencies : "–");
    }
  }

  showAirborne() {
    setText(byId("airborne"), count(this.sky.airborne));
    for (const operator of this.traffic.operators.values()) setText(this.row(operator).cells[1], count(operator.airborne));
  }

  row(operator) {
    if (!this.rows.has(operator)) {
      const name = operator.name || "Flights";
      const toggle = element("button", { title: `Show or hide ${name}` }, swatch(operator.colour), name);
      press(toggle, true);
      toggle.onclick = () => {
        press(toggle, (operator.visible = !operator.visible));
        this.traffic.revision++;
      };
      const cells = [element("td", {}, toggle), element("td", {}), element("td", {}), element("td", { className: "latency" })];
      this.rows.set(operator, byId("operators").tBodies[0].appendChild(element("tr", {}, ...cells)));
    }
    return this.rows.get(operator);
  }
}

function showDetails(title, ...parts) {
  setText(byId("details-title"), title);
  byId("details-body").replaceChildren(...parts);
  byId("details").hidden = false;
}

const section = (title, rows) => (rows.length ? [element("h3", {}, title), table(rows)] : []);
const filled = (rows) => rows.filter(([, value]) => value);

function routeRows(route, startS) {
  if (!route.points.length) return [];
  return filled([
    ["Take-off", dateText(route.startS)],
    ["Delay", startS && durationText(Math.max(0, route.startS - startS))],
    ["Duration", durationText(route.endS - route.startS)],
    ["Distance", `${count(Math.round(route.distancesM().at(-1) / 10) * 10)} m`],
  ]);
}

function stopRows(stops, mark) {
  return stops.map(([group, arriveS, departS], index) => {
    const plain = index === 0 ? "Take-off" : index === stops.length - 1 ? "Landing" : "Waypoint";
    const name = typeof group === "string" ? (STOP_NAMES.get(group) ?? group) : plain;
    const stay = departS - arriveS >= 0.5 ? `${durationText(departS - arriveS)} from ` : "";
    return [`${mark(index)} ${name}`, stay + clockText(arriveS)];
  });
}

function windowRows([startS, endS]) {
  return [
    ["From", startS === null ? "always" : dateText(startS)],
    ["Until", endS === null ? "it is removed" : dateText(endS)],
  ];
}

function heightText(flight, timeS) {
  if (!isAirborne(flight, timeS)) return "on the ground";
  const { heightM, index } = flight.route.locate(timeS, {});
  const { groundM } = flight.route;
  return `${Math.round(heightM)} m above ground` + (groundM ? `, ${count(Math.round(heightM + valueAt(groundM, index)))} m above sea level` : "");
}

/** `profile` is null for a flight with no route. */
function showFlight(flight, profile, { history = flight.history ?? [], report = null } = {}) {
  const isWaiting = !flight.route.points.length && ["accepted", "activated"].includes(flight.state);
  const states = [flight.state, isWaiting && "waiting for a plan", flight.diverted && "diverted", flight.link_lost && "link lost"];
  const facts = filled([
    ["Operator", flight.operator && element("span", {}, swatch(flight.owner.colour), flight.operator)],
    ["State", [...states, flight.version > 1 && `version ${flight.version}`].filter(Boolean).join(", ")],
    ["Held by", flight.hold_id],
    ["Priority", flight.priority],
    ["Case", flight.case],
    ...routeRows(flight.route, flight.start_s),
    ["Height", flight.route.points.length && element("span", { id: "height-now" })],
    ["Last report", report && `${clockText(report.time_s)} at ${Math.round(report.height_m)} m`],
  ]);
  const events = history.map(({ time_s: timeS, kind, detail }) => [
    clockText(timeS),
    element("span", {}, kind.replaceAll("_", " "), element("div", { className: "faint" }, detail.replace(`${kind}: `, ""))),
  ]);
  showDetails(
    flight.id,
    ...(flight.note ? [element("p", { className: "faint" }, flight.note)] : []),
    ...(profile ? [profile.node] : []),
    ...section("Flight", facts),
    ...section("Protected airspace", flight.protected && flight.protected_during ? windowRows(flight.protected_during) : []),
    ...section("Stops", stopRows(flight.stops, (index) => index + 1)),
    ...section("History", events),
  );
}

function bandText({ lower_m: lowerM, upper_m: upperM, lower_amsl_m: lowerAmslM, upper_amsl_m: upperAmslM }) {
  const span = (fromM, toM, datum) => {
    const [from, to] = [Math.round(fromM), Math.round(toM)];
    return `${fromM === null ? `up to ${to}` : toM === null ? `from ${from}` : `${from} to ${to}`} m above ${datum}`;
  };
  if (lowerAmslM === null && upperAmslM === null) return span(lowerM, upperM, "ground");
  const level = span(lowerAmslM, upperAmslM, "sea level");
  return lowerM > 0 || upperM !== null ? `${span(lowerM || null, upperM, "ground")} and ${level}` : level;
}

/** `found` has the properties of closed stretches and spots. */
function showClosed(found, city) {
  const bits = found.find(({ kind }) => kind !== "spot")?.bits;
  const layers = Array.from({ length: city.layers }, (_, layer) => layer + 1).filter((layer) => (bits >> (layer - 1)) & 1);
  const facts = filled([
    ["Closed layers", layers.length === city.layers ? "all" : layers.length && `${layers.join(", ")} of ${city.layers}, from the lowest`],
    ["Take-off and landing", found.some(({ kind }) => kind === "spot") && "not at the marked spots"],
  ]);
  showDetails("Closed stretch", element("p", { className: "faint" }, "The terrain or an obstacle leaves no room here."), table(facts));
}

function showZone(zone, timeS) {
  const bands = zone.volumes.map(bandText);
  const times = zone.windows.filter(([, endS]) => endS === null || endS > timeS).slice(0, 3).flatMap(windowRows);
  const facts = [["Id", zone.id], ["Heights", [...new Set(bands)].join(", ")]];
  const kind = zone.kind === "hold" ? "Weather hold" : "No-fly zone";
  showDetails(zone.name || zone.id, ...section(kind, facts), ...section("Closed", times));
}

/** `answer` is {route, stops, startS}, {problem}, or {} while there is nothing to show yet. */
function showDryRun(answer, city, waypointCount, undo) {
  const hint = ["Click where to take off.", "Click where to land."][waypointCount] ?? "Click to add a waypoint.";
  showDetails(
    "Dry run",
    element("p", { className: "faint" }, `${hint} Nothing is booked.`),
    ...(answer.problem ? [element("p", { className: "warning" }, answer.problem)] : []),
    ...(answer.route ? section("Earliest free route", routeRows(answer.route, answer.startS)) : []),
    ...(answer.route?.points.length ? [new Profile(answer.route, city).node] : []),
    ...section("Stops", stopRows(answer.stops ?? [], (index) => String.fromCharCode(65 + (index % 26)))),
    element("div", { className: "row" }, element("button", { onclick: undo, disabled: !waypointCount }, "Undo")),
  );
}
