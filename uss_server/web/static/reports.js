// Reported positions on the map: a cross where each aircraft last said it was, tied to where its plan had it then.

/** An older report is labelled with its age. */
const STALE_S = 5;
/** From this scale on there is room to label every report. */
const LABEL_PIXELS_PER_METRE = 1;
const INK = "#e8eef7";

const ageText = (ageS) => (ageS < 120 ? `${Math.floor(ageS)} s` : ageS < 7200 ? `${Math.floor(ageS / 60)} min` : `${Math.floor(ageS / 3600)} h`);

class Reports {
  constructor(sky) {
    Object.assign(this, { sky, isShown: true, held: new Map(), heldAtS: -Infinity, marks: [], planned: {} });
  }

  /** The USS keeps only each flight's last report. So a paused map holds on to those of the moment it was paused. */
  hold(reports, timeS) {
    [this.held, this.heldAtS] = [reports, timeS];
  }

  areFor(timeS) {
    return Math.abs(timeS - this.heldAtS) < STALE_S;
  }

  drawCrosses(timeS) {
    const { sky } = this;
    this.marks = [];
    if (!this.isShown || !this.areFor(timeS)) return;
    for (const [key, report] of this.held) {
      const mark = { flight: sky.traffic.flights.get(key), report, ageS: Math.max(0, timeS - report.timeS) };
      if (!mark.flight?.owner.visible || !isOpen(mark.flight)) continue;
      if (sky.project(report.x, report.y, sky.lift(report.heightM), mark) && sky.isInView(mark)) this.marks.push(mark);
    }
    for (const mark of this.marks) this.drawCross(mark);
  }

  /** For the crosses that were drawn last. */
  drawAges() {
    const { sky } = this;
    Object.assign(sky.pen, { font: "11px system-ui", textAlign: "left", textBaseline: "middle", strokeStyle: NIGHT, lineWidth: 3 });
    for (const { px, py, ageS, flight } of this.marks) {
      if (ageS < STALE_S && sky.pixelsPerMetre < LABEL_PIXELS_PER_METRE && flight !== sky.highlighted) continue;
      sky.pen.fillStyle = ageS < STALE_S ? INK : DANGER;
      sky.pen.strokeText(ageText(ageS), px + 9, py - 8);
      sky.pen.fillText(ageText(ageS), px + 9, py - 8);
    }
  }

  drawCross({ px, py, ageS, flight, report }) {
    const { sky, planned } = this;
    const { pen } = sky;
    const arm = 3.5 * sky.scale;
    Object.assign(pen, { strokeStyle: ageS < STALE_S ? INK : DANGER, lineWidth: sky.scale });
    pen.beginPath();
    for (const side of [-1, 1]) {
      pen.moveTo(px - arm, py - side * arm);
      pen.lineTo(px + arm, py + side * arm);
    }
    if (flight.route.points.length) {
      const { x, y, heightM } = flight.route.locate(report.timeS, planned);
      pen.moveTo(px, py);
      if (sky.project(x, y, sky.lift(heightM), planned)) pen.lineTo(planned.px, planned.py);
    }
    pen.stroke();
  }
}
