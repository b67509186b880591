// The link to a USS: signing in, following changes, and dry runs.

const POLL_MS = 1000;
const TOKEN_KEY = "airlane-token";

const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

class Uss {
  constructor(token) {
    this.token = token;
    this.clock = { timeS: 0, atMs: 0 };
    this.pastWanted = false;
  }

  /** Throws an Error with the server's message and the HTTP `status`. */
  async ask(view, body = {}) {
    const response = await fetch(`api/${view}`, {
      method: "POST",
      headers: { Authorization: `Bearer ${this.token}`, "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(30000),
    });
    if (!response.ok) {
      const { error = response.statusText } = await response.json().catch(() => ({}));
      throw Object.assign(new Error(error), { status: response.status });
    }
    const answer = await response.json();
    // Small differences are network delay, and following them would make the aircraft jerk.
    if (answer.time_s && Math.abs(answer.time_s - this.timeS()) > 0.5) {
      this.clock = { timeS: answer.time_s, atMs: performance.now() };
    }
    return answer;
  }

  timeS() {
    return this.clock.timeS + (performance.now() - this.clock.atMs) / 1000;
  }

  /** Loads the open flights once, then only what changes. A failed step is tried again from where it stopped. */
  async follow(traffic, onRound) {
    const past = { since_s: this.timeS() - PAST_S, until_s: this.timeS() + 60, cursor: 0, more: true };
    let [page, cursor, hasZones] = ["", null, false];
    for (;;) {
      try {
        const figures = await this.ask("figures");
        figures.operators.forEach((row) => traffic.operator(row.operator));
        while (cursor === null || page) {
          const answer = await this.ask("flights", { page });
          traffic.merge(answer);
          page = answer.page;
          cursor ??= answer.cursor;
        }
        if (!hasZones) traffic.merge(await this.ask("zones"));
        hasZones = true;
        const changes = await this.ask("changes", { cursor });
        traffic.merge(changes);
        cursor = changes.cursor;
        const needsPast = this.pastWanted && past.more;
        if (needsPast) {
          const answer = await this.ask("past", past);
          traffic.merge(answer);
          Object.assign(past, { cursor: answer.cursor, more: answer.more });
        }
        showProblem("");
        onRound(figures);
        if (changes.more || needsPast) continue;
      } catch (error) {
        if (error.status === 401) return signOut();
        showProblem(`Not up to date: ${error.status ? error.message : "the server does not answer"}. Trying again.`);
        await sleep(POLL_MS);
      }
      await sleep(POLL_MS);
    }
  }
}

/** Asks for a token until the server takes one. It is kept for this tab only. */
async function signIn() {
  let token = sessionStorage.getItem(TOKEN_KEY);
  for (;;) {
    if (token) {
      try {
        if (!/^[!-~]+$/.test(token)) throw Object.assign(new Error("That is not a token."), { status: 401 });
        const uss = new Uss(token);
        const airspace = await uss.ask("airspace");
        sessionStorage.setItem(TOKEN_KEY, token);
        byId("sign-in").hidden = true;
        return { uss, airspace };
      } catch (error) {
        if (error.status === 401) sessionStorage.removeItem(TOKEN_KEY);
        setText(byId("refusal"), error.status ? error.message : "The server does not answer.");
      }
    }
    byId("sign-in").hidden = false;
    byId("token").focus();
    await new Promise((submitted) => {
      byId("sign-in").onsubmit = (event) => submitted(event.preventDefault());
    });
    token = byId("token").value.trim();
    byId("token").value = "";
  }
}

function signOut() {
  sessionStorage.removeItem(TOKEN_KEY);
  location.reload();
}

/** Waypoints clicked on the map, and the route that the USS would give for them. */
class DryRun {
  constructor(uss, traffic, sky, timeline) {
    Object.assign(this, { uss, traffic, sky, timeline, isOpen: false, asked: 0 });
  }

  setOpen(isOpen) {
    this.isOpen = isOpen;
    this.asked++;
    this.sky.waypoints = [];
    press(byId("plan"), isOpen);
    if (isOpen) this.plan();
  }

  add(lngLat) {
    const { lat, lng: lon } = lngLat.wrap();
    this.sky.waypoints.push({ lat, lon, x: this.traffic.projection.x(lon), y: this.traffic.projection.y(lat) });
    this.plan();
  }

  async plan() {
    const asked = ++this.asked;
    const waypoints = this.sky.waypoints;
    this.show({});
    if (waypoints.length < 2) return;
    const startS = Math.max(this.timeline.timeS, this.uss.timeS());
    const groups = waypoints.map(({ lat, lon }) => ({ waypoints: [{ lat, lon }] }));
    let answer;
    try {
      const { rejection, sorties, stops, ground_amsl_m: groundM } = await this.uss.ask("plan", { id: "dry-run", start: startS, groups });
      answer = rejection ? { problem: rejection } : { route: new Route(sorties, this.traffic.projection, groundM), stops, startS };
    } catch (error) {
      const named = (_, group) => `Waypoint ${String.fromCharCode(65 + (group % 26))}`;
      answer = { problem: error.message.replace(/groups\[(\d+)\]\.waypoints\[0\]/, named) };
    }
    if (asked === this.asked) this.show(answer);
  }

  show(answer) {
    this.sky.highlighted = answer.route ? answer : null;
    this.traffic.revision++;
    showDryRun(answer, this.traffic.city, this.sky.waypoints.length, () => {
      this.sky.waypoints.pop();
      this.plan();
    });
  }
}
