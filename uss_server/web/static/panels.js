// The details of a flight, a refused order, a booked area, a zone or a closed stretch.

const STOP_NAMES = new Map([
  ["warehouses", "Warehouse"], ["chargers", "Charger"], ["client", "Client"], ["returns", "Return"], ["landing", "Landing"],
]);

function showDetails(title, ...parts) {
  if (byId("details").hidden && byId("details").classList.contains("folded")) byId("fold").click();
  setText(byId("details-title"), title);
  byId("details-body").replaceChildren(...parts);
  byId("details").hidden = false;
  byId("details-body").scrollTop = 0;
}

const section = (title, rows) => (rows.length ? [element("h3", {}, title), table(rows)] : []);
const filled = (rows) => rows.filter(([, value]) => value);

function envelopeText({ horizontal_m: acrossM, vertical_m: heightM, time_s: timeS }) {
  return [acrossM && `±${acrossM} m across`, heightM && `±${heightM} m high`, timeS && `±${timeS} s`].filter(Boolean).join(", ");
}

function routeRows(route, startS, envelope) {
  if (!route.points.length) return [];
  return filled([
    [route.beginsInAir ? "Replanned" : "Take-off", dateNode(route.startS)],
    ["Delay", startS && !route.beginsInAir && durationText(Math.max(0, route.startS - startS))],
    ["Duration", durationText(route.endS - route.startS)],
    ["Distance", `${count(Math.round(route.distancesM().at(-1) / 10) * 10)} m`],
    ["Envelope", envelope && envelopeText(envelope)],
  ]);
}

function stopRows(stops, mark) {
  return stops.map(([group, arriveS, departS], index) => {
    const plain = index === 0 ? "Take-off" : index === stops.length - 1 ? "Landing" : "Waypoint";
    const name = typeof group === "string" ? (STOP_NAMES.get(group) ?? group) : plain;
    const stay = departS - arriveS >= 0.5 ? `${durationText(departS - arriveS)} from ` : "";
    return [`${mark(index)} ${name}`, zoned(() => stay + clockText(arriveS))];
  });
}

function windowRows([startS, endS]) {
  return [
    ["From", startS === null ? "always" : dateNode(startS)],
    ["Until", endS === null ? "it is removed" : dateNode(endS)],
  ];
}

function heightText(flight, timeS) {
  if (!isAirborne(flight, timeS)) return "on the ground";
  const { heightM, index } = flight.route.locate(timeS, {});
  const { groundM } = flight.route;
  return `${Math.round(heightM)} m above ground` + (groundM ? `, ${count(Math.round(heightM + valueAt(groundM, index)))} m above sea level` : "");
}

function reportText({ route }, report, timeS) {
  const planned = route.points.length && route.locate(report.timeS, {});
  const offM = planned && Math.hypot(planned.x - report.x, planned.y - report.y) / route.unitsPerMetre;
  const off = planned ? `, ${count(Math.round(offM))} m beside the plan` : "";
  return `${ageText(Math.max(0, timeS - report.timeS))} ago, at ${Math.round(report.heightM)} m${off}`;
}

/** Brings up to date those of a flight's details that change with time. */
function showProgress(flight, timeS, report, reportsTimeS) {
  if (byId("height-now")) setText(byId("height-now"), heightText(flight, timeS));
  byId("report-now").closest("tr").hidden = !report;
  if (report) setText(byId("report-now"), reportText(flight, report, reportsTimeS));
}

const operatorRow = (order) => ["Operator", order.operator && element("span", {}, swatch(order.owner.colour), order.operator)];
const noteNodes = ({ note }) => (noteText(note) ? [element("p", { className: "faint" }, note)] : []);

function historyRows(history) {
  return history.map(({ time_s: timeS, kind, detail }) => [
    clockNode(timeS),
    element("span", {}, kind.replaceAll("_", " "), element("div", { className: "faint" }, detail.replace(`${kind}: `, ""))),
  ]);
}

/** A refused order, or a flight whose plan has not been loaded. */
function showSummary(order, history = []) {
  const facts = filled([
    operatorRow(order),
    ["State", order.state],
    ["Asked for", order.start_s && dateNode(order.start_s)],
    ["Refused", !order.version && dateNode(order.time_s)],
  ]);
  showDetails(order.id, ...noteNodes(order), ...section("Order", facts), ...section("History", historyRows(history)));
}

/** `profile` is null for a flight with no route. `controls` are nodes. */
function showFlight(flight, profile, controls, history = flight.history ?? []) {
  const isWaiting = !flight.route.points.length && ["accepted", "activated"].includes(flight.state);
  const states = [flight.state, isWaiting && "waiting for a plan", flight.diverted && "diverted", flight.link_lost && "link lost"];
  const facts = filled([
    operatorRow(flight),
    ["State", [...states, flight.version > 1 && `version ${flight.version}`].filter(Boolean).join(", ")],
    ["Held by", flight.hold_id],
    ["Priority", flight.priority],
    ["Case", flight.case],
    ...routeRows(flight.route, flight.start_s, flight.envelope),
    ["Height", flight.route.points.length && element("span", { id: "height-now" })],
    ["Last report", element("span", { id: "report-now" })],
  ]);
  // A phone's card shows only a few lines at once, and the facts matter more.
  const chart = profile ? [profile.node] : [];
  showDetails(
    flight.id,
    ...noteNodes(flight),
    ...controls,
    ...(isCompact() ? [] : chart),
    ...section("Flight", facts),
    ...(isCompact() ? chart : []),
    ...section("Protected airspace", flight.protected && flight.protected_during ? windowRows(flight.protected_during) : []),
    ...section("Stops", stopRows(flight.stops, (index) => index + 1)),
    ...section("History", historyRows(history)),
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

function showArea(area) {
  const facts = filled([
    operatorRow(area),
    ["State", area.state + (area.version > 1 ? `, version ${area.version}` : "")],
    ["In conflict with", area.conflicts.join(", ")],
    ["Heights", [...new Set(area.volumes.map(bandText))].join(", ")],
    ...windowRows(area.windows[0]),
  ]);
  showDetails(area.id, ...noteNodes(area), ...section("Booked area", facts));
}

/** `controls` are nodes. */
function showZone(zone, timeS, controls) {
  const bands = zone.volumes.map(bandText);
  const times = zone.windows.filter(([, endS]) => endS === null || endS > timeS).slice(0, 3).flatMap(windowRows);
  const facts = [["Id", zone.id], ["Heights", [...new Set(bands)].join(", ")]];
  const kind = zone.kind === "hold" ? "Weather hold" : "No-fly zone";
  showDetails(zone.name || zone.id, ...section(kind, facts), ...section("Closed", times), ...controls);
}
