// A route's height over the ground, against the distance flown, with the map's floor and ceiling.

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
  /** The route has at least one point. */
  constructor(route, city) {
    this.route = route;
    this.distancesM = route.distancesM();
    const groundM = route.groundM ?? this.distancesM.map(() => 0);
    const flownM = groundM.map((elevationM, index) => elevationM + route.points[4 * index + 3]);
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
      shape("polyline", { class: "flown", points: line(flownM) }),
      this.marker,
      label(left, height - 3, "start", "0"),
      label(width - right, height - 3, "end", distanceText(this.lengthM)),
    );
    const key = (name, text) => element("span", {}, element("i", { className: `key line ${name}` }), text);
    const keys = [key("flown", "Flight"), key("floor", `Floor ${city.floor_m} m`), key("ceiling", `Ceiling ${city.ceiling_m} m`)];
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

  /** Marks where the aircraft is, if it flies. */
  show(timeS, isFlying) {
    const { index, heightM } = this.route.locate(timeS, {});
    this.marker.setAttribute("cx", this.x(valueAt(this.distancesM, index)));
    this.marker.setAttribute("cy", this.y(heightM + (this.route.groundM ? valueAt(this.route.groundM, index) : 0)));
    this.marker.setAttribute("visibility", isFlying ? "visible" : "hidden");
  }
}
