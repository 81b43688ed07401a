// One message's way through the overlay, replayed in the order in which the peers got it.
// The replay steps by arrival and not by time, or one late peer would leave it idle for most of its length.

import { byId, count, say } from "./dom.js";

const REPLAY_MS = 4000;
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

export class Spread {
  /** `onOpen` is called before a replay that the reader asked for. */
  constructor(graph, onOpen) {
    Object.assign(this, { graph, frame: null, order: [], open: false, replay: null });
    byId("follow").onclick = () => {
      this.open = !this.open;
      if (this.open) onOpen();
      this.play();
    };
    byId("replay").onclick = () => this.play();
    byId("arrivals").oninput = ({ target }) => this.stopAt(target.valueAsNumber);
  }

  /** The graph now shows this frame. */
  show(frame) {
    if (frame === this.frame) return;
    const delays = frame.trace?.delays ?? [];
    this.frame = frame;
    this.order = [...delays.keys()].filter((peer) => delays[peer] !== null).sort((a, b) => delays[a] - delays[b]);
    if (frame.trace) byId("follow").hidden = false;
    byId("arrivals").max = Math.max(1, this.order.length);
    this.stopAt(this.order.length);
  }

  play() {
    if (!this.open || stillness.matches) return this.stopAt(this.order.length);
    const replay = (this.replay = { began: performance.now() });
    const step = () => {
      if (this.replay !== replay) return;
      const done = Math.min(1, (performance.now() - replay.began) / REPLAY_MS);
      this.draw(Math.max(1, Math.round(this.order.length * done ** 2))); // slowest at the origin
      if (done < 1) requestAnimationFrame(step);
    };
    step();
  }

  stopAt(arrivals) {
    this.replay = null;
    this.draw(arrivals);
  }

  draw(arrivals) {
    const { open, frame, order } = this;
    const reached = order.slice(0, arrivals);
    byId("follow").setAttribute("aria-pressed", open);
    byId("message").hidden = !open;
    byId("arrivals").value = arrivals;
    byId("arrivals").disabled = byId("replay").disabled = !order.length;
    this.graph.highlight(open && reached.length ? { ...frame.trace, frame, reached } : null);
    if (!reached.length) return say("reach", "This snapshot has no new message.");
    const delay = frame.trace.delays[reached.at(-1)].toLocaleString("en", { maximumSignificantDigits: 2 });
    say("reach", `${count(reached.length)} of ${count(frame.size)} peers have it after ${delay} cycles`);
  }
}
