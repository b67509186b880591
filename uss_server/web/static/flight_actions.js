// What can be done with the selected flight on a USS: download its mission, or cancel it.

function fileLink({ name, text }) {
  const href = `data:application/octet-stream;charset=utf-8,${encodeURIComponent(text)}`;
  return element("a", { href, download: name }, name);
}

/** A notice of `airlane export`, with the time at which to start in the chosen zone. */
function noticeNode(notice) {
  const local = (_, before, time) => `${before} ${dateText(Date.parse(time) / 1000)}`;
  const text = zoned(() => notice.replace(/( at| before) (\d{4}-\d\d-\d\dT[\d:.]+Z)(?=;)/, local));
  return element("li", { className: /(^|: )warning: /.test(notice) ? "warning" : "" }, text);
}

/** It lasts as long as the selection, so that a new version of the flight leaves an open form as it is. */
class FlightActions {
  constructor(uss, traffic) {
    Object.assign(this, { uss, traffic, flight: null, downloaded: null });
    this.problem = problemNode();
    this.outdated = element("p", { className: "warning", hidden: true }, "The flight has changed. Do not fly the files that you downloaded.");
    this.mission = this.missionForm();
    this.openMission = button("Mission", () => press(this.openMission, !(this.mission.hidden = !this.mission.hidden)), { id: "mission" });
    this.cancel = confirmation({
      id: "cancel",
      label: "Cancel flight",
      question: "Cancel this flight and free its airspace? That cannot be undone.",
      problem: this.problem,
      act: () => this.sendCancel(),
    });
    const buttons = element("div", { className: "row" }, this.openMission, this.cancel.opener);
    this.node = element("div", {}, buttons, this.cancel.node, this.outdated, this.mission, this.problem);
  }

  missionForm() {
    this.format = choice("mission-format", [["plan", "QGC .plan"], ["wpl", "WPL 110"]]);
    this.autopilot = choice("mission-autopilot", [["ardupilot", "ArduPilot"], ["px4", "PX4"], ["", "None: one file"]]);
    this.waits = element("input", { id: "mission-waits", type: "checkbox" });
    const waits = element("label", { className: "row" }, this.waits, "Wait on the ground for the take-off time");
    this.autopilot.onchange = () => (waits.hidden = this.autopilot.value !== "ardupilot");
    this.files = element("div", { id: "mission-files" });
    const download = button("Download", () => attempt(download, this.problem, () => this.download()), { id: "download", className: "primary" });
    return element(
      "div",
      { hidden: true },
      element("div", { className: "fields" }, field("Format", this.format), field("Autopilot", this.autopilot)),
      waits,
      element("div", { className: "row" }, download),
      this.files,
    );
  }

  update(flight) {
    this.flight = flight;
    const isDown = flight.state === "accepted" || !isAirborne(flight, this.uss.timeS());
    this.cancel.opener.hidden = !isOpen(flight) || !isDown;
    this.openMission.hidden = !isOpen(flight);
    if (!isOpen(flight)) this.mission.hidden = this.cancel.node.hidden = true;
    if (!this.downloaded || flight.version < this.downloaded.version || flight.state === "ended") return;
    // The files may be of a version that the page had not heard of yet.
    if (flight.version === this.downloaded.version) this.downloaded.points = flight.route.points;
    const [before, now] = [this.downloaded.points, flight.route.points];
    if (flight.hold_id || before.length !== now.length || before.some((value, index) => value !== now[index])) {
      this.downloaded = null;
      this.outdated.hidden = false;
      this.files.replaceChildren();
    }
  }

  async download() {
    const { operator, id, route } = this.flight;
    const autopilot = this.autopilot.value || null;
    const terms = { format: this.format.value, autopilot, wait_for_start: autopilot === "ardupilot" && this.waits.checked };
    this.files.replaceChildren();
    const { files, notices, version } = await this.uss.ask("mission", { operator, id, ...terms });
    const links = files.map(fileLink);
    this.files.append(element("p", {}, ...links), element("ul", {}, ...notices.map(noticeNode)));
    this.downloaded = { version, points: route.points };
    this.outdated.hidden = true;
    this.files.scrollIntoView({ block: "nearest" });
    for (const link of links) link.click();
  }

  async sendCancel() {
    const { operator, id, version } = this.flight;
    const { flight } = await this.uss.ask("cancel", { operator, id, version });
    this.traffic.merge({ flights: [flight] });
  }
}
