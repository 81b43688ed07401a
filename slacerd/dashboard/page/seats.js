// The fixed places that peers are drawn in: a sunflower, which grows only at its rim.
// The unit of length is the distance between neighbouring seats.

const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/** How far from the centre the seat of this rank lies. */
export const radiusOf = (rank) => Math.sqrt((rank + 0.5) / Math.PI);

export class Seats {
  constructor(count) {
    this.count = count;
    this.x = Float64Array.from({ length: count }, (_, i) => radiusOf(i) * Math.cos(i * GOLDEN_ANGLE));
    this.y = Float64Array.from({ length: count }, (_, i) => radiusOf(i) * Math.sin(i * GOLDEN_ANGLE));
    this.side = 2 * Math.ceil(radiusOf(count)) + 2;
    this.grid = new Int32Array(this.side ** 2).fill(-1);
    this.x.forEach((x, seat) => (this.grid[this.cell(x, this.y[seat])] = seat));
  }

  cell(x, y) {
    return Math.floor(y + this.side / 2) * this.side + Math.floor(x + this.side / 2);
  }

  /** A seat near a point, or -1. */
  near(x, y) {
    return this.grid[this.cell(x, y)] ?? -1;
  }

  /**
   * Give each peer a seat of its own, near where it wishes to be: halve the seats and the wishes
   * along one axis, and go on in each half. Deals that differ in `turn` cut in different places.
   */
  deal(wishX, wishY, turn) {
    const [seats, peers] = [ranks(this.count), ranks(this.count)];
    const key = new Float64Array(this.count);
    const order = (part, x, y, angle) => {
      const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
      for (const i of part) key[i] = x[i] * cos + y[i] * sin;
      part.sort((a, b) => key[a] - key[b]);
    };
    const halve = (from, to, angle) => {
      if (to - from < 2) return;
      order(seats.subarray(from, to), this.x, this.y, angle);
      order(peers.subarray(from, to), wishX, wishY, angle);
      const middle = (from + to) >> 1;
      halve(from, middle, angle + Math.PI / 2);
      halve(middle, to, angle + Math.PI / 2);
    };
    halve(0, this.count, turn * GOLDEN_ANGLE);
    const seatOf = new Int32Array(this.count);
    peers.forEach((peer, place) => (seatOf[peer] = seats[place]));
    return seatOf;
  }
}

export const ranks = (count) => Int32Array.from({ length: count }, (_, i) => i);
