// The time that the map shows: playing, paused, dragged, or following the server's clock.

const PAST_S = 15 * 60;
const AHEAD_S = 15 * 60;
const LOAD_SAMPLES = 400;

class Timeline {
  /** `serverTimeS` is a function, or null in a replay. */
  constructor(traffic, serverTimeS) {
    this.traffic = traffic;
    this.serverTimeS = serverTimeS;
    this.isLive = Boolean(serverTimeS);
    this.isPlaying = true;
    this.span = this.isLive ? [] : (traffic.span() ?? [Date.now() / 1000, Date.now() / 1000]);
    this.timeS = this.isLive ? serverTimeS() : this.span[0];
    this.loadShown = "";
    byId("speed").value = this.isLive ? "1" : "5";
    byId("now").hidden = !this.isLive;
    byId("slider").oninput = (event) => this.seek(Number(event.target.value));
    byId("speed").onchange = () => (this.isLive = false);
    byId("play").onclick = () => this.togglePlay();
    byId("now").onclick = () => this.goLive();
  }

  goLive() {
    this.isLive = this.isPlaying = true;
    byId("speed").value = "1";
  }

  seek(timeS) {
    this.timeS = timeS;
    this.isLive = this.isPlaying = false;
  }

  togglePlay() {
    if (!this.isPlaying && !this.serverTimeS && this.timeS >= this.span[1]) this.timeS = this.span[0];
    this.isPlaying = !this.isPlaying;
    this.isLive = false;
  }

  advance(elapsedS) {
    if (this.isLive) {
      this.timeS = this.serverTimeS();
    } else if (this.isPlaying) {
      this.timeS += elapsedS * Number(byId("speed").value);
      if (this.timeS >= this.span[1]) this.seek(this.span[1]);
    }
  }

  /** Brings the controls up to date. */
  show() {
    if (this.serverTimeS) {
      const nowS = Math.floor(this.serverTimeS());
      const lastS = Math.min(this.traffic.span()?.[1] ?? nowS, nowS + 4 * AHEAD_S);
      // A flight booked for another day stretches the slider only once the user has gone there.
      const isBeyond = this.timeS > Math.max(lastS, nowS + AHEAD_S) + 1;
      const endS = isBeyond ? Math.max(this.traffic.span()?.[1] ?? 0, this.timeS) : Math.max(lastS, nowS + AHEAD_S);
      this.span = [Math.min(nowS - PAST_S, this.timeS), endS];
    }
    Object.assign(byId("slider"), { min: Math.floor(this.span[0]), max: Math.ceil(this.span[1]), value: this.timeS });
    setText(byId("clock"), dateText(this.timeS));
    setText(byId("play"), this.isPlaying ? "Pause" : "Play");
    press(byId("now"), this.isLive);
    const signature = `${this.traffic.revision} ${this.span}`;
    if (signature !== this.loadShown) this.drawLoad();
    this.loadShown = signature;
  }

  drawLoad() {
    const counts = this.traffic.load(...this.span, LOAD_SAMPLES);
    const canvas = Object.assign(byId("load"), { width: LOAD_SAMPLES * 4, height: 48 });
    const pen = canvas.getContext("2d");
    const most = Math.max(1, ...counts);
    pen.fillStyle = "#33506f";
    pen.moveTo(0, canvas.height);
    counts.forEach((flying, i) => pen.lineTo(i * 4, canvas.height * (1 - flying / most)));
    pen.lineTo(canvas.width, canvas.height);
    pen.fill();
  }
}
