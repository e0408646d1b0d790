// What part of the map is on the screen. North is up; `scale` is pixels to a unit of the map.

const MARGIN = { x: 44, top: 62, bottom: 72 };
const SCALES = { least: 1e-6, most: 1e5 };

export class Camera {
  x = 0;
  y = 0;
  scale = 20;
  width = 1;
  height = 1;
  moved = true;

  screenX(x) {
    return this.width / 2 + (x - this.x) * this.scale;
  }
  screenY(y) {
    return this.height / 2 - (y - this.y) * this.scale;
  }
  mapX(left) {
    return this.x + (left - this.width / 2) / this.scale;
  }
  mapY(top) {
    return this.y - (top - this.height / 2) / this.scale;
  }

  sees(x, y, margin = 0) {
    const across = Math.abs(x - this.x) * this.scale - this.width / 2;
    const down = Math.abs(y - this.y) * this.scale - this.height / 2;
    return Math.max(across, down) <= margin;
  }

  // The same view, of a map that lies shifted by so much.
  shifted({ x, y }) {
    return Object.assign(new Camera(), this, { x: this.x - x, y: this.y - y });
  }

  set(changes) {
    if (!Object.values(changes).every(Number.isFinite)) return;
    this.moved ||= Object.entries(changes).some(([name, value]) => this[name] !== value);
    Object.assign(this, changes);
  }

  pan(right, down) {
    this.set({ x: this.x - right / this.scale, y: this.y + down / this.scale });
  }

  // Zooms, and keeps what is under the given pixel there.
  zoom(factor, left = this.width / 2, top = this.height / 2) {
    const [x, y] = [this.mapX(left), this.mapY(top)];
    this.set({ scale: bounded(this.scale * factor) });
    this.pan(left - this.screenX(x), top - this.screenY(y));
  }

  scaleFor(box) {
    const across = Math.max(this.width - 2 * Math.min(MARGIN.x, this.width / 12), 1);
    const down = Math.max(this.height - MARGIN.top - MARGIN.bottom, 1);
    return bounded(Math.min(across / (box.east - box.west), down / (box.north - box.south)));
  }

  fit(box) {
    const scale = this.scaleFor(box);
    const y = (box.south + box.north - (MARGIN.bottom - MARGIN.top) / scale) / 2;
    this.set({ scale, x: (box.west + box.east) / 2, y });
  }
}

function bounded(scale) {
  return Math.max(SCALES.least, Math.min(SCALES.most, scale));
}

export class Box {
  west = Infinity;
  south = Infinity;
  east = -Infinity;
  north = -Infinity;

  get empty() {
    return this.west > this.east;
  }

  add(x, y, reach = 0) {
    if (!Number.isFinite(x + y + reach)) return;
    this.west = Math.min(this.west, x - reach);
    this.east = Math.max(this.east, x + reach);
    this.south = Math.min(this.south, y - reach);
    this.north = Math.max(this.north, y + reach);
  }

  // Adds a share of the longer side all round. A lone point gets a few units.
  grow(share) {
    const side = Math.max(this.east - this.west, this.north - this.south);
    const reach = side > 0 ? side * share : 5;
    const { west, south, east, north } = this;
    this.add(west, south, reach);
    this.add(east, north, reach);
    return this;
  }
}
