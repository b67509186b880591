// Envelopes on the map, to scale: all that is within `horizontal_m` of the plan at a time within `time_s` of now.

/** A smaller envelope would be hidden by its own aircraft. */
const LEAST_ENVELOPE_PX = 5;
/** Roughly how fast a time margin lengthens an envelope. It only decides which are large enough to draw. */
const USUAL_SPEED_MPS = 5;
/** More than these in view would hide the traffic and slow every frame, so then only the selected one is drawn. */
const MOST_ENVELOPES = 300;

class Envelopes {
  constructor(sky) {
    Object.assign(this, { sky, isShown: true, at: {}, east: {}, south: {} });
  }

  draw(timeS) {
    const { sky } = this;
    if (!this.isShown) return;
    const flights = [];
    for (let i = 0; i < sky.markCount && flights.length <= MOST_ENVELOPES; i++) {
      const { flight } = sky.marks[i];
      if (!flight.envelope || flight === sky.highlighted || timeS > flight.lastS) continue;
      const reachM = flight.envelope.horizontal_m + flight.envelope.time_s * USUAL_SPEED_MPS;
      if (reachM * sky.pixelsPerMetre >= LEAST_ENVELOPE_PX) flights.push(flight);
    }
    if (flights.length <= MOST_ENVELOPES) for (const flight of flights) this.drawAt(flight, timeS, `${flight.owner.colour}48`);
    const { route, envelope, lastS } = sky.highlighted ?? {};
    if (!envelope || !route.points.length) return;
    // One width cannot be true along a whole route in perspective.
    if (!sky.isTilted) this.stroke(route, envelope, route.startS, route.endS, "#ffffff26");
    const isDue = timeS >= route.startS - envelope.time_s && timeS <= (lastS ?? route.endS) + envelope.time_s;
    if (isDue) this.drawAt(sky.highlighted, timeS, "#56b4f5b0");
  }

  drawAt({ route, envelope }, timeS, colour) {
    this.stroke(route, envelope, timeS - envelope.time_s, timeS + envelope.time_s, colour);
  }

  /** Strokes the plan between two times with a pen that is a level disc of the envelope's radius. */
  stroke(route, envelope, fromS, untilS, colour) {
    const { sky, at, east, south } = this;
    const { pen } = sky;
    const lineTo = (x, y, heightM) => sky.project(x, y, sky.lift(heightM), at) && pen.lineTo(at.px, at.py);
    pen.beginPath();
    const first = route.locate(fromS, at).index;
    lineTo(at.x, at.y, at.heightM);
    // A line with no length would get no round ends.
    pen.lineTo(at.px + 0.01, at.py);
    const last = route.locate(untilS, at).index;
    for (let i = 4 * Math.ceil(first); i < 4 * last; i += 4) lineTo(route.points[i + 1], route.points[i + 2], route.points[i + 3]);
    lineTo(at.x, at.y, at.heightM);

    const { x, y, heightM } = route.locate((fromS + untilS) / 2, at);
    const [metre, liftM] = [route.unitsPerMetre, sky.lift(heightM)];
    if (!sky.project(x, y, liftM, at)) return;
    sky.project(x + metre, y, liftM, east);
    sky.project(x, y + metre, liftM, south);
    pen.save();
    pen.transform(east.px - at.px, east.py - at.py, south.px - at.px, south.py - at.py, 0, 0);
    // An ideal aircraft's time margin has no width.
    const lineWidth = 2 * envelope.horizontal_m || 4 / sky.pixelsPerMetre;
    Object.assign(pen, { strokeStyle: colour, lineWidth, lineCap: "round" }).stroke();
    pen.restore();
  }
}
