// The fixed places that peers are drawn in: a sunflower, which grows only at its rim.
// The unit of length is the distance between neighbouring seats.

const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/** How far from the centre the seat of this rank lies. */
export const radiusOf = (rank) => Math.sqrt((rank + 0.5) / Math.PI);

export class Seats {
  constructor(count) {
    this.count = count;
    this.halved = [];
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
    const seats = (this.halved[turn] ??= halve(this.x, this.y, turn * GOLDEN_ANGLE));
    const seatOf = new Int32Array(this.count);
    halve(wishX, wishY, turn * GOLDEN_ANGLE).forEach((peer, place) => (seatOf[peer] = seats[place]));
    return seatOf;
  }
}

/** The points in the order of a k-d tree whose axes are turned by `angle`. */
function halve(x, y, angle) {
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const sorted = (key) => Array.from(ranks(x.length)).sort((a, b) => key[a] - key[b]);
  const [order, early] = [[], new Uint8Array(x.length)];
  // Each axis is sorted once; a cut along one leaves both halves sorted along the other.
  const cut = (along, across) => {
    if (along.length < 2) return order.push(...along);
    const middle = along.length >> 1;
    along.forEach((point, place) => (early[point] = place < middle));
    const [first, second] = [across.filter((point) => early[point]), across.filter((point) => !early[point])];
    cut(first, along.slice(0, middle));
    cut(second, along.slice(middle));
  };
  cut(sorted(x.map((_, i) => x[i] * cos + y[i] * sin)), sorted(x.map((_, i) => y[i] * cos - x[i] * sin)));
  return order;
}

export const ranks = (count) => new Int32Array(count).map((_, i) => i);

export const squaredDistance = ({ x, y }, a, b) => (x[a] - x[b]) * (x[a] - x[b]) + (y[a] - y[b]) * (y[a] - y[b]);
