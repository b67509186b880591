// The link to a USS: signing in, and following its changes.

const POLL_MS = 1000;
/** How many orders that are over the list loads at first, and again each time it is asked for older ones. */
const CLOSED_ROWS = 2000;
const TOKEN_KEY = "airlane-token";

const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

class Uss {
  constructor(token) {
    this.token = token;
    this.clock = { timeS: 0, atMs: 0 };
    this.isAuthority = this.pastWanted = false;
    this.closed = { cursor: 0, more: true, loaded: 0, wanted: 0 };
    /** Ends the pause between two rounds. */
    this.wake = () => {};
  }

  /** Throws an Error with the server's message and the HTTP `status`, which is missing if there was no answer. */
  async ask(view, body = {}) {
    const response = await fetch(`api/${view}`, {
      method: "POST",
      headers: { Authorization: `Bearer ${this.token}`, "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(30000),
    }).catch(() => {
      throw new Error("The server does not answer. It is safe to try again.");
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

  wantClosed() {
    if (!this.closed.wanted) this.wantOlder();
  }

  wantOlder() {
    this.closed.wanted = this.closed.loaded + CLOSED_ROWS;
    this.wake();
  }

  needsClosed() {
    return this.closed.more && this.closed.loaded < this.closed.wanted;
  }

  /** Loads the open flights once, then only what changes. A failed step is tried again from where it stopped. */
  async follow(traffic, onRound) {
    const past = { since_s: this.timeS() - PAST_S, until_s: this.timeS() + 60, cursor: 0, more: true };
    const { closed } = this;
    let [page, cursor, hasZones, hasConflicts, polledMs] = ["", null, false, false, -Infinity];
    let areasPage = "";
    const load = async (view, body) => {
      const answer = await this.ask(view, body);
      traffic.merge(answer);
      return answer;
    };
    for (;;) {
      try {
        // While it catches up on history, the loop turns without a pause.
        if (performance.now() - polledMs >= POLL_MS) {
          const figures = await this.ask("figures");
          figures.operators.forEach((row) => traffic.operator(row.operator));
          await load("reports");
          onRound(figures);
          polledMs = performance.now();
        }
        while (cursor === null || page) {
          const answer = await load("flights", { page });
          page = answer.page;
          cursor ??= answer.cursor;
        }
        hasZones ||= Boolean(await load("zones"));
        while (areasPage !== null) areasPage = (await load("areas", { page: areasPage })).page || null;
        hasConflicts ||= Boolean(await load("conflicts", { since_s: this.timeS() - PROXIMITY_S }));
        const changes = await load("changes", { cursor });
        cursor = changes.cursor;
        const needsPast = this.pastWanted && past.more;
        if (needsPast) {
          const answer = await load("past", past);
          Object.assign(past, { cursor: answer.cursor, more: answer.more });
        }
        if (this.needsClosed()) {
          const answer = await load("closed", { cursor: closed.cursor });
          Object.assign(closed, { cursor: answer.cursor, more: answer.more, loaded: closed.loaded + answer.summaries.length });
        }
        showProblem("");
        if (changes.more || needsPast || this.needsClosed()) continue;
      } catch (error) {
        if (error.status === 401) return signOut();
        showProblem(`Not up to date: ${error.status ? error.message : "the server does not answer"}. Trying again.`);
        await sleep(POLL_MS);
      }
      await new Promise((wake) => setTimeout((this.wake = wake), POLL_MS));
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
        uss.isAuthority = airspace.is_authority;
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
