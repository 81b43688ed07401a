// The overlay on canvas. Links are painted once a snapshot and cross-faded by the browser; only
// the dots are animated, and only for a moment, since a swarm may be sharing this machine.

import { byId, cssValue } from "./dom.js";
import { shadeOf } from "./palette.js";
import { radiusOf } from "./seats.js";

const GLIDE_MS = 350;
// Links by length, in seats. Long links would bury the tribes, so they are fainter.
const BANDS = [
  { from: 9, to: Infinity, alpha: 0.04 },
  { from: 4, to: 9, alpha: 0.17 },
  { from: 0, to: 4, alpha: 0.4 },
];
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

export class Graph {
  /** `onPick` gets the id of the peer that was clicked, or null. */
  constructor(onPick) {
    this.stage = byId("stage");
    this.sheets = [...this.stage.querySelectorAll(".links")];
    this.dots = byId("dots");
    this.layout = null;
    this.selected = undefined;
    this.message = null;
    this.dots.addEventListener("click", (event) => onPick(this.idAt(event)));
    this.dots.addEventListener("pointermove", (event) =>
      this.dots.classList.toggle("over-peer", this.idAt(event) !== null),
    );
    new ResizeObserver(() => this.repaint()).observe(this.stage);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.repaint());
  }

  show(layout, selectedId) {
    const previous = this.layout;
    this.layout = layout;
    this.selected = layout.frame.indexOf.get(selectedId);
    this.stage.classList.toggle("selecting", this.selected !== undefined);
    if (layout === previous) return this.paintDots(layout);
    this.sheets.reverse();
    this.sheets.forEach((sheet, i) => sheet.classList.toggle("shown", i === 0));
    this.measure();
    this.paintLinks();
    if (previous && !stillness.matches) this.glide(previous, layout);
    else this.paintDots(layout);
  }

  /** Show how far a message has come: its `origin`, `senders` and the peers `reached`. Or null. */
  highlight(message) {
    const changed = message || this.message;
    this.message = message;
    this.stage.classList.toggle("tracing", !!message);
    if (changed) this.paintDots(this.layout);
  }

  repaint() {
    if (!this.layout) return;
    this.measure();
    this.paintLinks();
    this.paintDots(this.layout);
  }

  measure() {
    const { frame } = this.layout;
    [this.width, this.height] = [this.stage.clientWidth, this.stage.clientHeight];
    this.scale = Math.min(this.width, this.height) / 2 / (radiusOf(frame.size) + 0.7);
    this.radius = Math.min(0.29 * this.scale, 1.2 + 0.12 * this.scale);
    this.colours = frame.kinds.map((kind) => cssValue(`--${shadeOf(kind)}`));
  }

  /** A cleared canvas whose origin is the centre of the stage. */
  pen(canvas) {
    const ratio = Math.min(devicePixelRatio, 2);
    const [width, height] = [Math.round(this.width * ratio), Math.round(this.height * ratio)];
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = canvas.getContext("2d");
    pen.reset();
    pen.setTransform(ratio, 0, 0, ratio, width / 2, height / 2);
    return pen;
  }

  line(pen, { x, y }, a, b) {
    pen.beginPath();
    pen.moveTo(x[a] * this.scale, y[a] * this.scale);
    pen.lineTo(x[b] * this.scale, y[b] * this.scale);
    pen.stroke();
  }

  paintLinks() {
    const { frame, x, y } = this.layout;
    const pen = this.pen(this.sheets[0]);
    const mixed = cssValue("--mixed");
    const boost = Math.min(6, Math.max(1, 4000 / frame.links.length)) ** 0.6; // few links: show all
    pen.lineWidth = Math.min(1, this.scale / 18);
    for (const band of BANDS) {
      // Very faint strokes round to the wrong hue, so a faint band is painted strong, then dimmed.
      const alpha = Math.min(0.45, boost * band.alpha);
      const strength = band === BANDS[0] ? Math.max(alpha, 0.15) : alpha;
      pen.globalAlpha = strength;
      for (let i = 0; i < frame.links.length; i += 2) {
        const [a, b] = [frame.links[i], frame.links[i + 1]];
        const length = Math.hypot(x[a] - x[b], y[a] - y[b]);
        if (length < band.from || length >= band.to) continue;
        pen.strokeStyle = frame.kind[a] === frame.kind[b] ? this.colours[frame.kind[a]] : mixed;
        this.line(pen, this.layout, a, b);
      }
      if (strength > alpha) this.dim(pen, alpha / strength);
    }
  }

  dim(pen, share) {
    pen.save();
    Object.assign(pen, { globalAlpha: share, globalCompositeOperation: "destination-in" });
    pen.fillRect(-this.width, -this.height, 2 * this.width, 2 * this.height);
    pen.restore();
  }

  /** Each dot moves from where its seat's last occupant leant to where the new one does. */
  glide(previous, layout) {
    const occupant = [];
    previous.seatOf.forEach((seat, peer) => (occupant[seat] = peer));
    const began = performance.now();
    const step = () => {
      if (this.layout !== layout) return;
      const left = Math.max(0, 1 - (performance.now() - began) / GLIDE_MS) ** 2;
      const between = (from) => (to, peer) =>
        to + left * ((from[occupant[layout.seatOf[peer]]] ?? to) - to);
      this.paintDots({ x: layout.x.map(between(previous.x)), y: layout.y.map(between(previous.y)) });
      if (left) requestAnimationFrame(step);
    };
    step();
  }

  paintDots(at) {
    const { frame } = this.layout;
    const pen = this.pen(this.dots);
    const { selected, radius } = this;
    const tracing = this.message?.frame === frame;
    pen.globalAlpha = tracing ? 0.18 : selected === undefined ? 1 : 0.4;
    for (let peer = 0; peer < frame.size; peer++) this.dot(pen, at, peer, radius);
    if (tracing) this.paintMessage(pen, at);
    if (selected === undefined) return;

    pen.globalAlpha = 1;
    pen.strokeStyle = cssValue("--ink");
    for (const friend of frame.friends[selected]) this.line(pen, at, selected, friend);
    for (const friend of frame.friends[selected]) this.dot(pen, at, friend, radius * 1.15 + 0.5);
    this.ring(pen, at, selected);
  }

  paintMessage(pen, at) {
    const { origin, senders, reached } = this.message;
    pen.save();
    pen.strokeStyle = cssValue("--good");
    pen.lineWidth = Math.min(1.5, this.scale / 16);
    reached.forEach((peer, place) => {
      pen.globalAlpha = 0.25 + 0.55 * ((place + 1) / reached.length) ** 4; // the latest stand out
      if (senders[peer] !== null) this.line(pen, at, senders[peer], peer);
    });
    pen.globalAlpha = 1;
    for (const peer of reached) this.dot(pen, at, peer, this.radius);
    pen.strokeStyle = cssValue("--ink");
    if (origin !== null) this.ring(pen, at, origin);
    pen.restore();
  }

  ring(pen, at, peer) {
    this.dot(pen, at, peer, this.radius + 2.5);
    pen.lineWidth = 2;
    pen.beginPath();
    pen.arc(at.x[peer] * this.scale, at.y[peer] * this.scale, this.radius + 6.5, 0, 2 * Math.PI);
    pen.stroke();
  }

  dot(pen, at, peer, radius) {
    const { kind, kinds } = this.layout.frame;
    const [x, y] = [at.x[peer] * this.scale, at.y[peer] * this.scale];
    pen.fillStyle = this.colours[kind[peer]];
    pen.beginPath();
    if (kinds[kind[peer]].cooperative) {
      pen.arc(x, y, radius, 0, 2 * Math.PI);
    } else {
      const reach = radius * 1.22; // about the circle's area
      pen.moveTo(x - reach, y);
      pen.lineTo(x, y - reach);
      pen.lineTo(x + reach, y);
      pen.lineTo(x, y + reach);
    }
    pen.fill();
  }

  idAt({ offsetX, offsetY }) {
    if (!this.layout) return null;
    const { frame, x, y } = this.layout;
    const [px, py] = [(offsetX - this.width / 2) / this.scale, (offsetY - this.height / 2) / this.scale];
    let [nearest, within] = [null, Math.max(0.8, 12 / this.scale)];
    frame.ids.forEach((id, peer) => {
      const distance = Math.hypot(x[peer] - px, y[peer] - py);
      if (distance < within) [nearest, within] = [id, distance];
    });
    return nearest;
  }
}
