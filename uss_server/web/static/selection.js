// The flight or refused order whose details are open. They follow its new versions.

class SelectedOrder {
  constructor(app, order) {
    Object.assign(this, { app, key: order.key, order: null, profile: null, history: undefined });
    this.actions = app.uss && new FlightActions(app.uss, app.traffic);
    this.goToTakeOff = button("Go to its take-off", () => app.timeline.seek(this.order.route.startS), { className: "quiet link" });
    this.follow();
  }

  follow() {
    const { traffic, timeline, sky, uss } = this.app;
    const order = traffic.order(this.key);
    if (order !== this.order) {
      this.order = order;
      this.profile = order.route?.points.length ? new Profile(order.route, traffic.city, order.envelope) : null;
      sky.highlighted = order.route ? order : null;
      traffic.revision++;
      this.show();
      this.loaded = uss ? this.loadHistory(order) : null;
    }
    if (!order.route) return;
    const { timeS } = timeline;
    const isHeld = sky.reports.areFor(timeS);
    const report = isOpen(order) ? (isHeld ? sky.reports.held : traffic.reports).get(this.key) : null;
    showProgress(order, timeS, report, isHeld ? timeS : uss?.timeS());
    this.profile?.show(timeS, isAirborne(order, timeS));
    this.profile?.showReport(isHeld && report);
    this.actions?.update(order);
    this.goToTakeOff.hidden = !this.profile || (timeS >= order.route.startS && timeS <= order.lastS) || order.isStranded;
  }

  /** A new version leaves the reader where they were. */
  show() {
    const { order, history } = this;
    const { scrollTop } = byId("details-body");
    if (order.route) showFlight(order, this.profile, [...(this.actions ? [this.actions.node] : []), this.goToTakeOff], history);
    else showSummary(order, history);
    byId("details-body").scrollTop = scrollTop;
  }

  /** For a flight that is long over, this also brings the plan. */
  async loadHistory(order) {
    const { uss, traffic } = this.app;
    const name = { operator: order.operator, id: order.id };
    try {
      const answer = order.version ? await uss.ask("history", name) : (await uss.ask("find", name)).summaries[0];
      if (this.app.selection !== this || this.order !== order) return;
      this.history = answer.history;
      const endedS = answer.history.findLast(({ kind }) => kind === "ended")?.time_s;
      if (answer.flight) traffic.merge({ flights: [{ ...answer.flight, ended_s: endedS }] });
      this.show();
      this.follow();
    } catch (error) {
      showProblem(`The history did not load: ${error.message}`);
    }
  }
}
