// What is known of flights, refused orders, reports, booked areas, zones and places.

const OPERATOR_COLOURS = [
  "#56b4f5", "#ffa040", "#4fd8a0", "#e08af0", "#e6dc5a", "#ff8fa3", "#7fe3ea", "#b3a0ff", "#b5d96b", "#d9b38c",
];
/** A page that stays open keeps this many orders that are over. */
const MOST_SUMMARIES = 50000;

const keyOf = ({ operator, id }) => JSON.stringify([operator, id]);

class Traffic {
  constructor(city) {
    this.city = city;
    this.projection = new Projection(city.origin);
    this.flights = new Map();
    /** Orders that the page holds no plan of: refused ones, and flights that are over. No key is also in `flights`. */
    this.summaries = new Map();
    /** By flight, its last reported position and its last proximity alert. */
    this.reports = new Map();
    this.conflicts = new Map();
    this.hasEnvelopes = false;
    this.areas = new Map();
    this.zones = new Map();
    this.places = new Map();
    this.operators = new Map();
    /** Goes up with every change, so that views know when to draw again. */
    this.revision = 0;
  }

  operator(name) {
    if (!this.operators.has(name)) {
      const index = this.operators.size % OPERATOR_COLOURS.length;
      this.operators.set(name, { name, index, colour: OPERATOR_COLOURS[index], visible: true, airborne: 0 });
    }
    return this.operators.get(name);
  }

  nameOf(operator) {
    return operator.name || (this.operators.size > 1 ? "Not named" : "Flights");
  }

  order(key) {
    return this.flights.get(key) ?? this.summaries.get(key);
  }

  /** Takes any answer from the server, or a whole replay. An older version of a flight never replaces a newer. */
  merge({ flights = [], areas = [], zones = [], places = [], summaries = [], conflicts = [], reports = null }) {
    for (const { sorties, ground_amsl_m: groundM, ...flight } of flights) {
      const key = keyOf(flight);
      const known = this.flights.get(key);
      if (known?.version >= flight.version || this.summaries.get(key)?.version > flight.version) continue;
      const route = new Route(flight.state === "cancelled" ? [] : sorties, this.projection, groundM);
      const inTrouble = flight.link_lost || ["contingent", "nonconforming"].includes(flight.state);
      const lastS = Math.min(route.endS, flight.ended_s ?? Infinity);
      // A contingent aircraft has no plan left. It is shown where its plan stopped, and in trouble from then on.
      const isStranded = flight.state === "contingent" && route.points.at(-1) > 0;
      const troubleS = isStranded ? route.endS : inTrouble ? -Infinity : Infinity;
      const takeOffS = route.beginsInAir ? known?.takeOffS : route.startS;
      const times = { troubleS, lastS, takeOffS, landingS: route.points.at(-1) > 0 && isOpen(flight) ? null : lastS };
      this.flights.set(key, { ...flight, ...times, key, route, isStranded, owner: this.operator(flight.operator) });
      this.summaries.delete(key);
      this.hasEnvelopes ||= Boolean(flight.envelope);
    }
    for (const summary of summaries) this.mergeSummary(summary);
    for (const conflict of conflicts) this.conflicts.set(keyOf(conflict), conflict);
    if (reports) {
      const { projection } = this;
      const entry = ([operator, id, timeS, lat, lon, heightM]) => [keyOf({ operator, id }), { timeS, x: projection.x(lon), y: projection.y(lat), heightM }];
      this.reports = new Map(reports.map(entry));
    }
    for (const area of areas) this.areas.set(keyOf(area), { ...area, key: keyOf(area), owner: this.operator(area.operator) });
    for (const zone of zones) {
      const addedS = zone.added_s ?? (zone.removed_s ? this.zones.get(zone.id)?.added_s : undefined);
      this.zones.set(zone.id, { ...zone, added_s: addedS });
    }
    for (const { kind, lat, lon } of places) {
      this.places.set(`${kind} ${lat} ${lon}`, { kind, x: this.projection.x(lon), y: this.projection.y(lat) });
    }
    if (flights.length || areas.length || zones.length || places.length || summaries.length) this.revision++;
  }

  /** A refusal has version 0, so it never stands for an id that has a flight. Of two refusals the later counts. */
  mergeSummary(summary) {
    const key = keyOf(summary);
    const known = this.summaries.get(key);
    if (this.flights.has(key) || known?.version > summary.version) return;
    if (known?.version === summary.version && (summary.version || known.time_s > summary.time_s)) return;
    const takeOffS = summary.version ? summary.take_off_s : (summary.start_s ?? summary.time_s);
    this.summaries.set(key, { ...summary, key, takeOffS, landingS: summary.landing_s, owner: this.operator(summary.operator) });
  }

  /** Keeps a page that stays open for days from growing. */
  forget(beforeS, keptKey) {
    for (const flight of this.flights.values()) {
      const isOver = ["ended", "cancelled"].includes(flight.state) && flight.lastS < beforeS;
      if (!isOver || flight.key === keptKey) continue;
      const { operator, id, version, state, note, takeOffS, landingS, ended_s: endedS } = flight;
      this.flights.delete(flight.key);
      this.mergeSummary({ operator, id, version, state, note, take_off_s: takeOffS, landing_s: landingS, time_s: endedS ?? beforeS });
    }
    for (const [key, conflict] of this.conflicts) if (conflict.time_s < beforeS) this.conflicts.delete(key);
    if (this.summaries.size > MOST_SUMMARIES) {
      const oldestFirst = [...this.summaries.values()].sort((one, other) => one.time_s - other.time_s);
      for (const { key } of oldestFirst.slice(0, -0.9 * MOST_SUMMARIES)) if (key !== keptKey) this.summaries.delete(key);
    }
    for (const area of this.areas.values()) if (area.removed_s < beforeS) this.areas.delete(area.key);
    for (const zone of this.zones.values()) if (zone.removed_s < beforeS) this.zones.delete(zone.id);
  }

  /** The first take-off and the last landing, or null if nothing flies. */
  span() {
    let [firstS, lastS] = [Infinity, -Infinity];
    for (const flight of this.flights.values()) {
      firstS = Math.min(firstS, flight.route.startS);
      lastS = Math.max(lastS, flight.lastS);
    }
    return firstS <= lastS ? [firstS, lastS] : null;
  }

  /** How many aircraft are in the air at each of `samples` evenly spaced times. */
  load(firstS, lastS, samples) {
    const counts = new Int32Array(samples + 1);
    const sample = (timeS) => Math.max(0, Math.min(samples, Math.ceil(((timeS - firstS) / (lastS - firstS)) * samples)));
    for (const flight of this.flights.values()) {
      for (const [startS, endS] of flight.route.spans) {
        counts[sample(Math.min(startS, flight.lastS))]++;
        counts[sample(Math.min(endS, flight.lastS))]--;
      }
    }
    for (let i = 1; i < samples; i++) counts[i] += counts[i - 1];
    return counts.subarray(0, samples);
  }
}

function isAirborne(flight, timeS) {
  return timeS > flight.lastS ? flight.isStranded : timeS >= flight.route.startS && flight.route.isFlying(timeS);
}

/** As `zoneState`, for the airspace that is protected around an aircraft. */
function protectionState(flight, timeS) {
  if (!flight.protected) return "over";
  if (flight.protected_during) return zoneState({ windows: [flight.protected_during] }, timeS);
  return !flight.isStranded || timeS >= flight.troubleS ? "active" : "over";
}

/** "active", "coming" or "over". */
function zoneState(zone, timeS) {
  if (timeS < zone.added_s || timeS >= zone.removed_s) return "over";
  const next = zone.windows.find(([, endS]) => endS === null || endS > timeS);
  if (!next) return "over";
  const isActive = zone.windows.some(([startS, endS]) => (startS ?? -Infinity) <= timeS && timeS < (endS ?? Infinity));
  return isActive ? "active" : "coming";
}
