// The last step of seating: two peers swap seats whenever that brings them nearer their friends.
// Dealing cuts some tribes in two; this joins the pieces and rounds them off.
// A peer also prefers a seat that last had its own colour, so that mixed tribes do not flicker.

import { squaredDistance } from "./seats.js";

const PASSES = 24;
const LOYALTY = 4; // what a seat's keeping its colour is worth, against attraction

/** Improve `seatOf` in place. Peers for which `movable` is false stay where they are. */
export function swapSeats(frame, seats, seatOf, movable, wasCooperative) {
  const occupant = new Int32Array(frame.size);
  seatOf.forEach((seat, peer) => (occupant[seat] = peer));

  // What a peer gains by moving. Attraction fades with distance: a far friend is a lost cause.
  const gain = (peer, from, to, partner) => {
    const [friends, closeness] = [frame.friends[peer], frame.closeness[peer]];
    const { cooperative } = frame.kinds[frame.kind[peer]];
    let total = LOYALTY * ((wasCooperative[to] === cooperative) - (wasCooperative[from] === cooperative));
    for (let i = 0; i < friends.length; i++) {
      if (friends[i] === partner) continue;
      const there = seatOf[friends[i]];
      total += closeness[i] * (attraction(seats, to, there) - attraction(seats, from, there));
    }
    return total;
  };

  for (let pass = 0; pass < PASSES; pass++) {
    for (let peer = 0; peer < frame.size; peer++) {
      const friends = frame.friends[peer];
      if (!friends.length || !movable[peer]) continue;
      // Try a seat beside each friend in turn, on a different side each time.
      const beside = seatOf[friends[pass % friends.length]];
      const [from, angle] = [seatOf[peer], 2.4 * (pass + peer)];
      const to = seats.near(seats.x[beside] + 1.3 * Math.cos(angle), seats.y[beside] + 1.3 * Math.sin(angle));
      if (to < 0 || !movable[occupant[to]]) continue;
      const other = occupant[to];
      if (gain(peer, from, to, other) + gain(other, to, from, peer) <= 0) continue;
      [seatOf[peer], seatOf[other], occupant[to], occupant[from]] = [to, from, peer, other];
    }
  }
}

const attraction = (seats, a, b) => 1 / (12 + squaredDistance(seats, a, b));
