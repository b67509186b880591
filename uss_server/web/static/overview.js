// The figures, the operators and the legend.

const millisecondsText = (seconds) => (seconds < 0.01 ? (seconds * 1000).toFixed(1) : count(Math.round(seconds * 1000)));

function admittedText({ approved, rejected }) {
  // Rounded down, so that 100% means all.
  return approved + rejected ? `${Math.floor((1000 * approved) / (approved + rejected)) / 10}%` : "–";
}

class Overview {
  constructor(traffic, sky) {
    this.traffic = traffic;
    this.sky = sky;
    this.rows = new Map();
    for (const [id, byHeight] of [["by-operator", false], ["by-height", true]]) {
      byId(id).onclick = () => this.colourBy(byHeight);
    }
    for (const [id, layer] of [["show-reports", sky.reports], ["show-envelopes", sky.envelopes]]) {
      byId(id).onclick = () => {
        press(byId(id), (layer.isShown = !layer.isShown));
        traffic.revision++;
      };
    }
    this.colourBy(false);
  }

  colourBy(byHeight) {
    this.sky.byHeight = byHeight;
    this.traffic.revision++;
    press(byId("by-operator"), !byHeight);
    press(byId("by-height"), byHeight);
    const keys = HEIGHT_COLOURS.map((colour, band) => {
      const key = swatch(byHeight ? colour : "#97a7bd");
      key.style.transform = `scale(${0.65 + 0.17 * band})`;
      return element("span", {}, key, `${Math.round(this.traffic.city.lowest_m + band * this.sky.bandM)} m`);
    });
    byId("heights").replaceChildren(...keys);
  }

  showFigures({ operators, total, archived_until_s: archivedS }) {
    byId("archived").hidden = !archivedS;
    if (archivedS) setText(byId("archived"), `Orders that were over by ${dateText(archivedS)} are archived: counted, but not shown.`);
    setText(byId("admitted"), admittedText(total));
    setText(byId("requests"), `of ${count(total.approved + total.rejected)} admitted`);
    byId("latency-figure").hidden = !total.latency_p50_s;
    byId("operators").classList.toggle("untimed", !total.latency_p50_s);
    setText(byId("latency"), `${millisecondsText(total.latency_p50_s)} ms`);
    setText(byId("latency-p99"), `p99 ${millisecondsText(total.latency_p99_s)} ms`);
    for (const figures of operators) {
      const { cells } = this.row(this.traffic.operator(figures.operator));
      const latencies = [figures.latency_p50_s, figures.latency_p99_s].map(millisecondsText).join(" / ");
      setText(cells[2], admittedText(figures));
      cells[2].title = `${count(figures.approved)} approved, ${count(figures.rejected)} rejected`;
      setText(cells[3], figures.latency_p50_s ? latencies : "–");
    }
  }

  showAirborne() {
    byId("show-envelopes").hidden = byId("key-envelope").hidden = !this.traffic.hasEnvelopes;
    byId("key-area").hidden = !this.traffic.areas.size;
    setText(byId("airborne"), count(this.sky.airborne));
    for (const operator of this.traffic.operators.values()) setText(this.row(operator).cells[1], count(operator.airborne));
  }

  row(operator) {
    if (!this.rows.has(operator)) {
      const name = this.traffic.nameOf(operator);
      const toggle = element("button", { title: `Show or hide ${name}` }, swatch(operator.colour), name);
      press(toggle, true);
      toggle.onclick = () => {
        press(toggle, (operator.visible = !operator.visible));
        this.traffic.revision++;
      };
      const cells = [element("td", {}, toggle), element("td", {}), element("td", {}), element("td", { className: "latency" })];
      this.rows.set(operator, byId("operators").tBodies[0].appendChild(element("tr", {}, ...cells)));
    }
    return this.rows.get(operator);
  }
}
