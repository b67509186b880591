// What is known of flights, zones and places, and where each aircraft is at a given time.

const OPERATOR_COLOURS = [
  "#56b4f5", "#ffa040", "#4fd8a0", "#e08af0", "#e6dc5a", "#ff8fa3", "#7fe3ea", "#b3a0ff", "#b5d96b", "#d9b38c",
];
const EQUATOR_M = 40075016.686;

/** Web Mercator, from 0 to 1, with no seam near the map even at the antimeridian. */
class Projection {
  constructor([lon, lat]) {
    this.originLon = lon;
    this.unitsPerMetre = 1 / (EQUATOR_M * Math.cos((lat * Math.PI) / 180));
  }

  unwrap(lon) {
    return lon + 360 * Math.round((this.originLon - lon) / 360);
  }

  x(lon) {
    return (this.unwrap(lon) + 180) / 360;
  }

  y(lat) {
    return 0.5 - Math.log(Math.tan(Math.PI / 4 + (lat * Math.PI) / 360)) / (2 * Math.PI);
  }
}

/** All of a flight's sorties as one run of (time, x, y, height). Between sorties it stands on the ground. */
class Route {
  constructor(sorties, projection, groundM) {
    /** Over terrain, the ground's elevation below each point. */
    this.groundM = groundM?.flat();
    const points = (this.points = Float64Array.from(sorties.flat()));
    for (let i = 0; i < points.length; i += 4) {
      const lat = points[i + 1];
      points[i + 1] = projection.x(points[i + 2]);
      points[i + 2] = projection.y(lat);
    }
    this.spans = sorties.map((sortie) => [sortie[0], sortie[sortie.length - 4]]);
    this.startS = points.length ? points[0] : Infinity;
    this.endS = points.length ? points[points.length - 4] : -Infinity;
    this.unitsPerMetre = projection.unitsPerMetre;
    this.leg = 0;
  }

  /**
   * Writes the position, the heading and the `index` among the points, with its fraction, into `into`.
   * The last leg is remembered, so playing costs no search.
   */
  locate(timeS, into) {
    const points = this.points;
    let leg = this.leg;
    while (leg > 0 && points[leg] > timeS) leg -= 4;
    while (leg + 8 < points.length && points[leg + 4] <= timeS) leg += 4;
    this.leg = leg;
    const next = Math.min(leg + 4, points.length - 4);
    const share = Math.max(0, Math.min(1, (timeS - points[leg]) / (points[next] - points[leg] || 1)));
    into.dx = points[next + 1] - points[leg + 1];
    into.dy = points[next + 2] - points[leg + 2];
    into.x = points[leg + 1] + share * into.dx;
    into.y = points[leg + 2] + share * into.dy;
    into.heightM = points[leg + 3] + share * (points[next + 3] - points[leg + 3]);
    into.index = (leg + share * (next - leg)) / 4;
    return into;
  }

  isFlying(timeS) {
    for (const span of this.spans) if (span[0] <= timeS && timeS <= span[1]) return true;
    return false;
  }

  /** How far over the ground each point is from the first. */
  distancesM() {
    const distancesM = [0];
    for (let i = 4; i < this.points.length; i += 4) {
      const units = Math.hypot(this.points[i + 1] - this.points[i - 3], this.points[i + 2] - this.points[i - 2]);
      distancesM.push(distancesM.at(-1) + units / this.unitsPerMetre);
    }
    return distancesM;
  }
}

/** The value at an index with a fraction. */
function valueAt(values, index) {
  const before = values[Math.floor(index)];
  return before + (index % 1) * (values[Math.ceil(index)] - before);
}

class Traffic {
  constructor(city) {
    this.city = city;
    this.projection = new Projection(city.origin);
    this.flights = new Map();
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

  /** Takes any answer from the server, or a whole replay. An older version of a flight never replaces a newer. */
  merge({ flights = [], zones = [], places = [] }) {
    for (const { sorties, ground_amsl_m: groundM, ...flight } of flights) {
      const key = JSON.stringify([flight.operator, flight.id]);
      if (this.flights.get(key)?.version >= flight.version) continue;
      const route = new Route(flight.state === "cancelled" ? [] : sorties, this.projection, groundM);
      const inTrouble = flight.link_lost || ["contingent", "nonconforming"].includes(flight.state);
      const lastS = Math.min(route.endS, flight.ended_s ?? Infinity);
      // A contingent aircraft has no plan left. It is shown where its plan stopped, and in trouble from then on.
      const isStranded = flight.state === "contingent" && route.points.at(-1) > 0;
      const troubleS = isStranded ? route.endS : inTrouble ? -Infinity : Infinity;
      this.flights.set(key, { ...flight, key, route, isStranded, troubleS, lastS, owner: this.operator(flight.operator) });
    }
    for (const zone of zones) {
      const addedS = zone.added_s ?? (zone.removed_s ? this.zones.get(zone.id)?.added_s : undefined);
      this.zones.set(zone.id, { ...zone, added_s: addedS });
    }
    for (const { kind, lat, lon } of places) {
      this.places.set(`${kind} ${lat} ${lon}`, { kind, x: this.projection.x(lon), y: this.projection.y(lat) });
    }
    if (flights.length || zones.length || places.length) this.revision++;
  }

  /** Keeps a page that stays open for days from growing. */
  forget(beforeS, keptKey) {
    for (const flight of this.flights.values()) {
      const isOver = ["ended", "cancelled"].includes(flight.state) && flight.lastS < beforeS;
      if (isOver && flight.key !== keptKey) this.flights.delete(flight.key);
    }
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
