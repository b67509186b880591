// Times as text, in the zone that the user has chosen, and typed times read in that zone.

const TIME_ZONE_KEY = "airlane-timezone";
const QUARTER_HOUR_S = 900;
const DAY_S = 86400;
/** A zone's window may reach further than a Date does. */
const withinDates = (timeS) => Math.max(-30e9, Math.min(timeS, 253402200000));

class TimeZone {
  /** An IANA name, UTC, or an offset such as -05:00. Throws a RangeError for a name that the browser does not know. */
  constructor(name) {
    this.name = name;
    const [, sign, hours, minutes] = /^([+-])(\d\d):(\d\d)$/.exec(name) ?? [];
    this.fixed = sign && { offsetS: Number(`${sign}1`) * (hours * 3600 + minutes * 60), abbreviation: `UTC${name}` };
    const fields = Object.fromEntries(["year", "month", "day", "hour", "minute", "second"].map((field) => [field, "numeric"]));
    if (!sign) this.format = new Intl.DateTimeFormat("en-US", { ...fields, timeZone: name, hourCycle: "h23", timeZoneName: "short" });
    this.known = new Map();
  }

  /** The offset from UTC and the zone's short name. Clocks change only on a quarter hour, and asking Intl is slow. */
  at(timeS) {
    if (this.fixed) return this.fixed;
    const quarterS = Math.floor(timeS / QUARTER_HOUR_S) * QUARTER_HOUR_S;
    if (!this.known.has(quarterS)) {
      const part = Object.fromEntries(this.format.formatToParts(quarterS * 1000).map(({ type, value }) => [type, value]));
      const wallS = Date.UTC(part.year, part.month - 1, part.day, part.hour, part.minute, part.second) / 1000;
      this.known.set(quarterS, { offsetS: wallS - quarterS, abbreviation: part.timeZoneName.replace("GMT", "UTC") });
    }
    return this.known.get(quarterS);
  }

  /** What a clock in the zone shows, such as 2027-01-05T09:00:00. */
  wallText(timeS) {
    const shownS = withinDates(timeS);
    return new Date((shownS + this.at(shownS).offsetS) * 1000).toISOString().slice(0, 19);
  }

  /** The instants at which the clock shows this: none or two when clocks change. */
  instantsS(wallText) {
    const wallS = Date.parse(`${wallText}Z`) / 1000;
    const offsetsS = new Set([-DAY_S, DAY_S].map((shiftS) => this.at(wallS + shiftS).offsetS));
    return [...offsetsS].map((offsetS) => wallS - offsetS).filter((timeS) => timeS + this.at(timeS).offsetS === wallS);
  }
}

let timeZone = new TimeZone("UTC");

const clockText = (timeS) => timeZone.wallText(timeS).slice(11);
const dateText = (timeS) => `${timeZone.wallText(timeS).replace("T", " ")} ${timeZone.at(withinDates(timeS)).abbreviation}`;

/** The time of day, or the date and the minute if that is not on the day of `nowS`. */
function briefTimeText(timeS, nowS) {
  const text = timeZone.wallText(timeS);
  return timeZone.wallText(nowS).startsWith(text.slice(0, 10)) ? text.slice(11) : text.slice(5, 16).replace("T", " ");
}

function durationText(seconds) {
  const whole = Math.round(seconds);
  if (whole >= 7200) return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
  return whole < 120 ? `${whole} s` : `${Math.floor(whole / 60)} min ${whole % 60} s`;
}

/** Text that is written again when another zone is chosen. */
const zoned = (write) => element("span", { className: "zoned", write }, write());
const clockNode = (timeS) => zoned(() => clockText(timeS));
const dateNode = (timeS) => zoned(() => dateText(timeS));

/** An input for a date and a time, whose label names the zone. */
class TimeField {
  constructor(id, label) {
    this.label = label;
    this.input = element("input", { id, type: "datetime-local", min: "1970-01-02T00:00", max: "9999-12-30T23:59" });
    this.node = field(zoned(() => `${label}, ${timeZone.name}`), this.input);
  }

  set(timeS) {
    this.input.value = timeS === null ? "" : timeZone.wallText(timeS).slice(0, 16);
    this.offered = { timeS, text: this.input.value };
  }

  /** After another zone is chosen, a time that the page offered stays the same instant. A typed one keeps its digits. */
  followZone() {
    if (this.input.value === this.offered.text) this.set(this.offered.timeS);
  }

  /** Null if it is empty. Throws an Error for what is not exactly one instant. */
  read() {
    const { value, validity } = this.input;
    if (!validity.valid) throw new Error(`${this.label}: give a whole date and time.`);
    if (!value) return null;
    const found = timeZone.instantsS(value);
    if (found.length === 1) return found[0];
    const fate = found.length ? "comes twice" : "is skipped";
    throw new Error(`${this.label}: ${value.replace("T", " ")} ${fate} as clocks change in ${timeZone.name}. Choose UTC beside the clock.`);
  }
}

/** Fills the list beside the clock. A replay's own zone comes first, then the last choice, then the browser's. */
function offerTimeZones(replayZone, onChange) {
  const own = Intl.DateTimeFormat().resolvedOptions().timeZone;
  for (const name of [replayZone, remembered(TIME_ZONE_KEY), own].filter(Boolean)) {
    try {
      timeZone = new TimeZone(name);
      break;
    } catch {
      if (name === replayZone) showProblem(`This browser does not know the time zone ${name}.`);
    }
  }
  const names = new Set([own, "UTC", timeZone.name, ...Intl.supportedValuesOf("timeZone")].filter(Boolean));
  const select = byId("timezone");
  select.append(...[...names].map((name) => new Option(name, name)));
  select.value = timeZone.name;
  select.onchange = () => {
    timeZone = new TimeZone(select.value);
    remember(TIME_ZONE_KEY, select.value === own ? "" : select.value);
    for (const node of document.querySelectorAll(".zoned")) setText(node, node.write());
    onChange();
  };
}
