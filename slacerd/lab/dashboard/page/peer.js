// The card of the selected peer, and the search that finds one.

import { byId, count, decimal, html, list, say } from "./dom.js";
import { nameOf, swatch } from "./palette.js";

const MAX_MATCHES = 8;

function chip(frame, peer, onPick) {
  const id = frame.ids[peer];
  const kind = frame.kinds[frame.kind[peer]];
  const button = html("button", { title: `${id} (${nameOf(kind)})` }, swatch(kind), html("bdi", {}, id));
  button.onclick = () => onPick(id);
  return html("li", {}, button);
}

const isSample = (frame) => frame.size < frame.peers;

export function drawPeer(frame, id, onPick) {
  byId("peer").hidden = id === null;
  if (id === null) return;
  const peer = frame.indexOf.get(id);
  say("peer-id", id);
  byId("peer-facts").hidden = peer === undefined;
  list("peer-links", (frame.friends[peer] ?? []).map((friend) => chip(frame, friend, onPick)));
  if (peer === undefined) {
    return say("peer-note", `Not in this snapshot${isSample(frame) ? "’s sample" : ""}.`);
  }
  const kind = frame.kinds[frame.kind[peer]];
  const undrawn = frame.degree[peer] - frame.friends[peer].length;
  byId("peer-strategy").replaceChildren(swatch(kind), html("bdi", {}, nameOf(kind)));
  say("peer-utility", decimal(frame.utility[peer], 4));
  say("peer-degree", count(frame.degree[peer]));
  say("peer-note", undrawn ? `${count(undrawn)} of its links are not drawn.` : "");
}

/** List the peers whose id or strategy holds the search box's text, the best match first. */
export function drawMatches(frame, onPick) {
  const wanted = byId("search").value.trim().toLowerCase();
  byId("matches").hidden = !wanted;
  if (!wanted) return;
  const tests = [
    (id) => id === wanted,
    (id) => id.startsWith(wanted),
    (id) => id.includes(wanted),
    (_, peer) => nameOf(frame.kinds[frame.kind[peer]]).toLowerCase().includes(wanted),
  ];
  const found = frame.ids
    .map((id, peer) => ({ peer, rank: tests.findIndex((test) => test(id.toLowerCase(), peer)) }))
    .filter(({ rank }) => rank >= 0)
    .sort((a, b) => a.rank - b.rank);
  const items = found.slice(0, MAX_MATCHES).map(({ peer }) => chip(frame, peer, onPick));
  const note = (text) => items.push(html("li", { class: "note" }, text));
  if (!found.length) note(`No such peer in this ${isSample(frame) ? "sample" : "snapshot"}.`);
  if (found.length > MAX_MATCHES) note(`and ${count(found.length - MAX_MATCHES)} more`);
  list("matches", items);
}
