// A plan in the map's coordinates, and where it puts its aircraft at a given time.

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
    /** After a deviation, the plan begins where the aircraft was. */
    this.beginsInAir = points[3] > 1;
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

  corners() {
    return Array.from({ length: this.points.length / 4 }, (_, i) => ({ x: this.points[4 * i + 1], y: this.points[4 * i + 2] }));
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
