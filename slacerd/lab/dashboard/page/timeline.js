// Which moment is on show, and the controls that change it.
// The page is "live" (on the newest moment), "paused", or "playing" through the past.

import { byId, count, say } from "./dom.js";

const STEP_MS = 600;

export class Timeline {
  constructor(canBeLive, onMove) {
    Object.assign(this, { canBeLive, onMove });
    this.reset();
    byId("play").onclick = () => this.toggle();
    byId("live").onclick = () => this.move("live", this.moments.at(-1));
    byId("scrubber").oninput = ({ target }) => this.move("paused", this.moments[target.valueAsNumber]);
    byId("live").hidden = !canBeLive;
    addEventListener("keydown", (event) => {
      if (event.altKey || event.ctrlKey || event.metaKey || event.target !== document.body) return;
      if (event.key === " ") this.toggle();
      else if (event.key === "ArrowLeft") this.move("paused", this.neighbour(-1));
      else if (event.key === "ArrowRight") this.move("paused", this.neighbour(1));
      else return;
      event.preventDefault();
    });
  }

  reset() {
    clearTimeout(this.timer);
    Object.assign(this, { moments: [], shown: null, mode: this.canBeLive ? "live" : "paused" });
  }

  /** Take the moments that can be shown. One that is paused on stays, even if it was thinned out. */
  update(moments) {
    if (this.mode === "live" || !this.shown) this.shown = moments.at(-1) ?? null;
    const thinned = this.shown && !moments.includes(this.shown);
    this.moments = thinned ? [...moments, this.shown].sort((a, b) => a.serial - b.serial) : moments;
    this.draw();
  }

  seek(cycle) {
    const apart = (moment) => Math.abs(moment.cycle - cycle);
    this.move("paused", this.moments.reduce((best, moment) => (apart(moment) < apart(best) ? moment : best)));
  }

  neighbour(offset) {
    return this.moments[this.moments.indexOf(this.shown) + offset];
  }

  toggle() {
    if (this.mode !== "paused") this.move("paused", this.shown);
    else if (this.canBeLive || this.neighbour(1)) this.step();
    else this.move("playing", this.moments[0]);
  }

  step() {
    if (this.neighbour(2)) this.move("playing", this.neighbour(1));
    else this.move(this.canBeLive ? "live" : "paused", this.moments.at(-1));
  }

  move(mode, moment) {
    if (!moment) return;
    clearTimeout(this.timer);
    if (mode === "playing") this.timer = setTimeout(() => this.step(), STEP_MS);
    Object.assign(this, { mode, shown: moment });
    this.draw();
    this.onMove();
  }

  draw() {
    const { moments, shown, mode } = this;
    const scrubber = byId("scrubber");
    scrubber.max = Math.max(0, moments.length - 1);
    scrubber.value = moments.indexOf(shown);
    scrubber.setAttribute("aria-valuetext", `cycle ${count(shown?.cycle)}`);
    scrubber.style.setProperty("--done", `${(100 * scrubber.value) / (+scrubber.max || 1)}%`);
    say("cycle", count(shown?.cycle));
    say("last-cycle", count(moments.at(-1)?.cycle));
    byId("play").setAttribute("aria-label", mode === "paused" ? "Play" : "Pause");
    byId("live").disabled = mode === "live";
    document.body.dataset.mode = mode;
  }
}
