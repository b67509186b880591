// A route's height over the ground, against the distance flown, with its envelope and the map's floor and ceiling.

const PROFILE = { width: 270, height: 124, left: 34, right: 4, top: 6, bottom: 16 };

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const distanceText = (metres) => (metres < 1000 ? `${Math.round(metres)} m` : `${(metres / 1000).toFixed(1)} km`);

/** Round numbers between two others, at most five. */
function roundValues(least, most) {
  const power = 10 ** Math.floor(Math.log10((most - least) / 4));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => (most - least) / size < 5);
  const first = Math.ceil(least / step);
  return Array.from({ length: Math.floor(most / step) - first + 1 }, (_, index) => (first + index) * step);
}

class Profile {
  /** The route has at least one point. An ideal aircraft has no `envelope`. */
  constructor(route, city, envelope) {
    this.route = route;
    this.envelope = envelope;
    this.distancesM = route.distancesM();
    const groundM = route.groundM ?? this.distancesM.map(() => 0);
    const flownM = (this.flownM = groundM.map((elevationM, index) => elevationM + route.points[4 * index + 3]));
    const lowestM = groundM.reduce((least, value) => Math.min(least, value));
    this.topM = groundM.reduce((most, value, index) => Math.max(most, value + city.ceiling_m, flownM[index]), lowestM + 10);
    this.baseM = lowestM - 0.06 * (this.topM - lowestM);
    this.lengthM = this.distancesM.at(-1);

    const { width, height, left, right, bottom } = PROFILE;
    const line = (heightsM) => heightsM.map((heightM, index) => `${this.x(this.distancesM[index])},${this.y(heightM)}`).join(" ");
    // With no distance flown, the ground is drawn level across the whole width.
    const level = (aboveM) => {
      const heightsM = groundM.map((value) => value + aboveM);
      return `${left},${this.y(heightsM[0])} ${line(heightsM)} ${width - right},${this.y(heightsM.at(-1))}`;
    };
    const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);
    const datum = route.groundM ? "sea level" : "ground";
    this.marker = shape("circle", { class: "aircraft", r: 3.5, visibility: "hidden" });
    this.reported = shape("path", { class: "reported" });
    this.margin = shape("path", { class: "margin" });
    const chart = shape(
      "svg",
      { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `Height above ${datum} along the route` },
      ...roundValues(this.baseM, this.topM).flatMap((heightM) => [
        shape("line", { class: "grid", x1: left, x2: width - right, y1: this.y(heightM), y2: this.y(heightM) }),
        label(left - 4, this.y(heightM) + 3, "end", count(heightM)),
      ]),
      shape("polygon", { class: "ground", points: `${left},${height - bottom} ${level(0)} ${width - right},${height - bottom}` }),
      shape("polyline", { class: "floor", points: level(city.floor_m) }),
      shape("polyline", { class: "ceiling", points: level(city.ceiling_m) }),
      ...(envelope ? [shape("path", { class: "envelope", d: this.swept(0, flownM.length - 1) }), this.margin] : []),
      shape("polyline", { class: "flown", points: line(flownM) }),
      this.marker,
      this.reported,
      label(left, height - 3, "start", "0"),
      label(width - right, height - 3, "end", distanceText(this.lengthM)),
    );
    const key = (name, text) => element("span", {}, element("i", { className: `key line ${name}` }), text);
    const keys = [key("flown", "Flight"), key("floor", `Floor ${city.floor_m} m`), key("ceiling", `Ceiling ${city.ceiling_m} m`)];
    if (envelope) keys.push(element("span", {}, element("i", { className: "key envelope" }), "Envelope"));
    this.node = element(
      "div",
      { id: "profile" },
      element("h3", {}, `Metres above ${datum}`),
      chart,
      element("div", { className: "legend" }, ...keys),
    );
  }

  x(distanceM) {
    const share = this.lengthM < 1 ? 0.5 : distanceM / this.lengthM;
    return PROFILE.left + share * (PROFILE.width - PROFILE.left - PROFILE.right);
  }

  y(heightM) {
    return PROFILE.top + ((this.topM - heightM) / (this.topM - this.baseM)) * (PROFILE.height - PROFILE.top - PROFILE.bottom);
  }

  /** The area that the envelope sweeps between two indexes of the route: for each leg, the hull of its ends' boxes. */
  swept(first, last) {
    const indexes = [first];
    for (let index = Math.floor(first) + 1; index < last; index++) indexes.push(index);
    const points = [...indexes, last].map((index) => [this.x(valueAt(this.distancesM, index)), this.y(valueAt(this.flownM, index))]);
    const across = this.x(this.envelope.horizontal_m) - this.x(0);
    // An ideal aircraft's time margin has no height.
    const high = this.y(0) - this.y(this.envelope.vertical_m) || 1.5;
    const hulls = points.slice(1).map(([x2, y2], index) => {
      const [x1, y1] = points[index];
      const corners = y2 < y1
        ? [[x1 - across, y1 + high], [x1 - across, y1 - high], [x2 - across, y2 - high], [x2 + across, y2 - high], [x2 + across, y2 + high], [x1 + across, y1 + high]]
        : [[x1 - across, y1 + high], [x1 - across, y1 - high], [x1 + across, y1 - high], [x2 + across, y2 - high], [x2 + across, y2 + high], [x2 - across, y2 + high]];
      return `M${corners.map(([x, y]) => `${x.toFixed(2)},${y.toFixed(2)}`).join(" ")}Z`;
    });
    return hulls.join("");
  }

  /** A cross at the reported height, where the plan had the aircraft at that time. */
  showReport(report) {
    if (!report) return this.reported.removeAttribute("d");
    const { index } = this.route.locate(report.timeS, {});
    const heightM = report.heightM + (this.route.groundM ? valueAt(this.route.groundM, index) : 0);
    const y = this.y(Math.max(this.baseM, Math.min(heightM, this.topM)));
    this.reported.setAttribute("d", `M${this.x(valueAt(this.distancesM, index)) - 3},${y - 3}l6,6m0,-6l-6,6`);
  }

  /** Marks where the aircraft is, and where its time margin lets it be, if it flies. */
  show(timeS, isFlying) {
    if (this.envelope) {
      const [first, last] = [-1, 1].map((side) => this.route.locate(timeS + side * this.envelope.time_s, {}).index);
      this.margin.setAttribute("d", isFlying ? this.swept(first, last) : "");
    }
    const { index, heightM } = this.route.locate(timeS, {});
    this.marker.setAttribute("cx", this.x(valueAt(this.distancesM, index)));
    this.marker.setAttribute("cy", this.y(heightM + (this.route.groundM ? valueAt(this.route.groundM, index) : 0)));
    this.marker.setAttribute("visibility", isFlying ? "visible" : "hidden");
  }
}
