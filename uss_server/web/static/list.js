// The list of flights and refused orders. Only the rows in view exist, so thousands cost no more to show than ten.

const LIST_MS = 1000;
const STATE_FILTERS = new Map([
  ["All states", STATUSES],
  ["Alerts", ALERTS],
  ["Not over", [...ALERTS, ...UNDER_WAY]],
  ...STATUSES.map((status) => [status, [status]]),
]);

/** Text that sorts as people count: o-5 before o-10. */
const sortable = (text) => text.toLowerCase().replace(/\d+/g, (digits) => digits.padStart(16, "0"));
const timeCell = (timeS, nowS) => (Number.isFinite(timeS) ? briefTimeText(timeS, nowS) : "");
const finite = (value) => (Number.isFinite(value) ? value : null);

/** Each has a row's `text`, and the `value` to sort by. Rows with no value come last. */
const COLUMNS = [
  { name: "id", title: "Id", text: ({ order }) => order.id, value: ({ order }) => (order.sortableId ??= sortable(order.id)) },
  { name: "operator", title: "Operator", text: ({ order }) => order.operator, value: ({ order }) => order.operator.toLowerCase() },
  { name: "state", title: "State", text: ({ status }) => status, value: ({ rank }) => rank },
  { name: "take-off", title: "Take-off", text: ({ order }, nowS) => timeCell(order.takeOffS, nowS), value: ({ order }) => finite(order.takeOffS) },
  { name: "landing", title: "Landing", text: ({ order }, nowS) => timeCell(order.landingS, nowS), value: ({ order }) => finite(order.landingS) },
  { name: "report", title: "Report", text: ({ ageS }) => (ageS === null ? "" : `${ageText(ageS)} ago`), value: ({ ageS }) => ageS },
  { name: "note", title: "Reason or note", text: ({ note }) => note, value: ({ note }) => note || null },
];

function compare(one, other, direction) {
  if (one === other) return 0;
  return one === null ? 1 : other === null ? -1 : one < other ? -direction : direction;
}

class OrderList {
  /** `uss` is null in a replay, whose list follows the slider. A live one always shows the present. */
  constructor(traffic, timeline, uss, onSelect) {
    Object.assign(this, { traffic, timeline, uss, onSelect, rows: [], nodes: [], shown: "", shownMs: -Infinity, selectedKey: null });
    byId("list").classList.toggle("replay", !uss);
    byId("list-state").append(...[...STATE_FILTERS.keys()].map((name) => new Option(name)));
    byId("list-filters").oninput = () => this.restart();
    byId("list-scroll").onscroll = () => this.showRows();
    byId("list-older").onclick = () => uss.wantOlder();
    addEventListener("resize", () => this.showRows());
    this.headings = COLUMNS.map((column) => {
      const button = element("button", { className: "quiet", onclick: () => this.sortBy(column) }, column.title);
      return element("div", { className: column.name, role: "columnheader" }, button);
    });
    byId("list-head").append(...this.headings);
    this.sortBy(COLUMNS.find(({ name }) => name === "state"));
  }

  get isOpen() {
    return !byId("list").hidden;
  }

  setOpen(isOpen) {
    byId("list").hidden = !isOpen;
    press(byId("open-list"), isOpen);
    if (isOpen) this.uss?.wantClosed();
    this.update();
  }

  /** Opens the list on every order that has the text. */
  search(text) {
    byId("list-text").value = text;
    byId("list-state").selectedIndex = byId("list-operator").selectedIndex = 0;
    this.setOpen(true);
  }

  sortBy(column) {
    this.direction = column === this.column ? -this.direction : 1;
    this.column = column;
    const sense = this.direction > 0 ? "ascending" : "descending";
    this.headings.forEach((heading, index) => heading.setAttribute("aria-sort", COLUMNS[index] === column ? sense : "none"));
    this.restart();
  }

  restart() {
    byId("list-scroll").scrollTop = 0;
    this.update();
  }

  timeS() {
    return this.uss ? this.uss.timeS() : this.timeline.timeS;
  }

  statusOf(order, timeS = this.timeS()) {
    return this.uss ? liveStatus(order, timeS, this.traffic.conflicts.get(order.key)) : replayStatus(order, timeS);
  }

  /** Keeps up with the traffic, at most once in `LIST_MS`. */
  follow(nowMs) {
    const signature = `${this.traffic.revision} ${this.timeS()}`;
    if (signature === this.shown || nowMs - this.shownMs < LIST_MS) return;
    [this.shown, this.shownMs] = [signature, nowMs];
    this.update();
  }

  update() {
    const timeS = this.timeS();
    const rows = [...this.traffic.flights.values(), ...(this.isOpen ? this.traffic.summaries.values() : [])].map((order) => {
      const { status, note } = this.statusOf(order, timeS);
      const report = this.traffic.reports.get(order.key);
      const ageS = report ? Math.max(0, timeS - report.timeS) : null;
      return { order, status, note: noteText(note), rank: STATUSES.indexOf(status), ageS };
    });
    const alerts = rows.filter(({ rank }) => rank < ALERTS.length).length;
    byId("alerts").hidden = !alerts;
    setText(byId("alerts"), count(alerts));
    if (!this.isOpen) return;
    this.offerOperators();
    this.rows = this.sorted(this.filtered(rows));
    const isLoading = this.uss?.needsClosed();
    const share = this.rows.length < rows.length ? `${count(this.rows.length)} of ` : "";
    setText(byId("list-count"), `${share}${count(rows.length)}${isLoading ? "…" : ""}`);
    byId("list-older").hidden = !this.uss?.closed.more || isLoading;
    byId("list-empty").hidden = this.rows.length > 0 || isLoading;
    byId("list-table").setAttribute("aria-rowcount", this.rows.length + 1);
    this.showRows();
  }

  offerOperators() {
    const select = byId("list-operator");
    for (const operator of [...this.traffic.operators.values()].slice(select.length - 1)) {
      select.append(Object.assign(new Option(this.traffic.nameOf(operator)), { operator }));
    }
    select.hidden = this.traffic.operators.size < 2;
  }

  filtered(rows) {
    const words = byId("list-text").value.toLowerCase().split(/\s+/).filter(Boolean);
    const statuses = STATE_FILTERS.get(byId("list-state").value);
    const { operator } = byId("list-operator").selectedOptions[0];
    return rows.filter(({ order, status, note }) => {
      if (!statuses.includes(status) || (operator && order.owner !== operator)) return false;
      const text = words.length && `${order.id} ${order.operator} ${status} ${order.state} ${note}`.toLowerCase();
      return words.every((word) => text.includes(word));
    });
  }

  /** Alerts stay on top whatever the column. Ties go by take-off. */
  sorted(rows) {
    for (const row of rows) [row.value, row.tie] = [this.column.value(row), finite(row.order.takeOffS)];
    return rows.sort(
      (one, other) =>
        (other.rank < ALERTS.length) - (one.rank < ALERTS.length) ||
        compare(one.value, other.value, this.direction) ||
        compare(one.tie, other.tie, 1),
    );
  }

  select(key) {
    this.selectedKey = key;
    this.showRows();
  }

  showRows() {
    if (!this.isOpen) return;
    const [scroll, body] = [byId("list-scroll"), byId("list-rows")];
    const rowPx = parseFloat(getComputedStyle(body).getPropertyValue("--row"));
    body.style.height = `${this.rows.length * rowPx}px`;
    const first = Math.max(0, Math.floor(scroll.scrollTop / rowPx) - 1);
    const rows = this.rows.slice(first, first + Math.ceil(scroll.clientHeight / rowPx) + 3);
    while (this.nodes.length < rows.length) this.nodes.push(body.appendChild(this.rowNode()));
    for (const node of this.nodes.splice(rows.length)) node.remove();
    const timeS = this.timeS();
    rows.forEach((row, index) => {
      const node = Object.assign(this.nodes[index], { key: row.order.key, index: first + index });
      node.className = row.rank < ALERTS.length ? "alert" : row.status.replaceAll(" ", "-");
      node.style.top = `${node.index * rowPx}px`;
      node.style.setProperty("--colour", row.order.owner.colour);
      node.setAttribute("aria-rowindex", node.index + 2);
      node.setAttribute("aria-selected", node.key === this.selectedKey);
      node.title = row.note;
      COLUMNS.forEach((column, cell) => setText(node.children[cell], column.text(row, timeS)));
    });
  }

  rowNode() {
    const node = element("div", { role: "row", tabIndex: 0 }, ...COLUMNS.map(({ name }) => element("div", { className: name, role: "gridcell" })));
    node.onclick = () => this.onSelect(this.traffic.order(node.key));
    node.onkeydown = (event) => {
      if (event.key === "Enter") node.onclick();
      const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
      if (!step) return;
      event.preventDefault();
      this.focusRow(node.index + step);
    };
    return node;
  }

  /** Scrolling gives the nodes other rows, so the node is looked up again afterwards. */
  focusRow(index) {
    const node = () => this.nodes.find((one) => one.index === index);
    node()?.scrollIntoView({ block: "nearest" });
    this.showRows();
    node()?.focus({ preventScroll: true });
  }
}
