// Joins a source of history to the timeline, the graph and the panels.

import { byId, count, say } from "./dom.js";
import { indexFrame } from "./frame.js";
import { Graph } from "./graph.js";
import { arrange } from "./layout.js";
import { legend } from "./palette.js";
import { drawPanels, listEvents, listSettings } from "./panels.js";
import { drawMatches, drawPeer } from "./peer.js";
import { Collector, Report } from "./source.js";
import { Spread } from "./spread.js";
import { Timeline } from "./timeline.js";

const MAX_LAYOUTS = 40; // remembered, so that a step back shows the picture that was just there
const QUIET_SECONDS = 15;

const source = byId("saved") ? new Report(byId("saved").textContent) : new Collector();
const timeline = new Timeline(source.live, draw);
const graph = new Graph(select);
const spread = new Spread(graph, () => timeline.move("paused", timeline.shown));
const seek = (cycle) => timeline.seek(cycle);
const layouts = new Map();
let history = null;
let selected = null;
let loading = false;

function onHistory(next) {
  const previous = history?.run === next.run ? history : null;
  history = next;
  if (!previous) {
    layouts.clear();
    timeline.reset();
    select(null);
    if (source.live) listSettings(next.settings);
  }
  if (JSON.stringify(previous?.events) !== JSON.stringify(next.events)) listEvents(next.events, seek);
  if (previous && previous.moments.at(-1) === next.moments.at(-1)) return loadGraph();
  timeline.update(source.live ? next.moments : next.moments.filter(({ serial }) => next.kept.includes(serial)));
  draw();
}

function onContact(reached) {
  const quiet = history?.age > Math.max(QUIET_SECONDS, 3 * history?.interval);
  byId("lost").hidden = reached;
  document.body.dataset.contact = reached ? (quiet ? "quiet" : "good") : "lost";
  if (!reached) say("status", "Disconnected");
  else say("status", quiet ? `No snapshot for ${count(Math.round(history.age))} s` : "Connected");
}

function draw() {
  const { shown } = timeline;
  document.body.classList.toggle("waiting", !shown);
  if (!shown) return say("about", "");
  const { rules, overlay } = { ...history.settings, overlay: history.overlay };
  say("about", [`${count(shown.peers)} peers`, overlay && `overlay ${overlay}`, rules && `${rules} rules`].filter(Boolean).join(" · "));
  drawPanels({ moments: history.moments, events: history.events, shown, onSeek: seek });
  loadGraph();
}

/** Bring the graph to the moment on show: one frame at a time, skipping those scrubbed past. */
async function loadGraph() {
  const [{ run }, wanted] = [history, timeline.shown];
  if (loading || !wanted || (layouts.has(wanted) && layouts.get(wanted) === graph.layout)) return;
  if (!layouts.has(wanted)) {
    loading = true;
    const sent = await source.frame(wanted.serial).catch(() => null);
    loading = false;
    byId("stage").classList.toggle("stale", !sent);
    if (!sent || run !== history.run) return; // the next answer from the collector tries again
    layouts.set(wanted, arrange(indexFrame(sent), graph.layout, byId("hold").checked));
    if (layouts.size > MAX_LAYOUTS) layouts.delete(layouts.keys().next().value);
  }
  drawGraph(layouts.get(wanted));
  loadGraph();
}

function drawGraph(layout) {
  const { frame } = layout;
  graph.show(layout, selected);
  spread.show(frame);
  drawPeer(frame, selected, select);
  drawMatches(frame, select);
  byId("stage").classList.remove("stale");
  byId("legend").replaceChildren(...legend(frame));
  byId("dots").setAttribute("aria-label", `The overlay at cycle ${count(frame.cycle)}`);
  const notes = [];
  if (frame.size < frame.peers) {
    notes.push(`A sample: ${count(frame.size)} of ${count(frame.peers)} peers are drawn. The measures cover all.`);
  }
  if (frame.thinned) notes.push(`Only ${count(frame.links.length / 2)} of the links are drawn.`);
  say("sample", notes.join(" "));
}

function select(id) {
  selected = id;
  byId("search").value = "";
  byId("matches").hidden = true;
  if (graph.layout) drawGraph(graph.layout);
}

byId("search").oninput = () => graph.layout && drawMatches(graph.layout.frame, select);
byId("search").onkeydown = ({ key }) => {
  if (key === "Enter" && !byId("matches").hidden) byId("matches").querySelector("button")?.click();
};
byId("close-peer").onclick = () => select(null);
addEventListener("keydown", ({ key }) => key === "Escape" && select(null));
byId("hold").onchange = ({ target }) => {
  if (!graph.layout || !timeline.shown) return;
  const layout = arrange(graph.layout.frame, target.checked ? graph.layout : null, target.checked);
  const [moment] = [...layouts].find(([, known]) => known === graph.layout) ?? [];
  layouts.clear();
  if (moment) layouts.set(moment, layout);
  loadGraph();
};
const resized = new ResizeObserver(() => history && draw());
for (const id of ["shares-chart", "degrees-chart"]) resized.observe(byId(id));

source.follow(onHistory, onContact);
