// A map under the site, from the tile server that the config names. Tiles are Web Mercator's.

const TILE_PIXELS = 256;
const EQUATOR = 40_075_017;
const MOST_IN_VIEW = 120;
const MOST_KEPT = 400;
const COARSER_LEVELS = 4;
const RETRY_MS = 30_000;
const SETTLE_MS = 200;
const DEGREES = 180 / Math.PI;
const FAILED = "The map's tiles do not load. Check view.tiles.";

export class Tiles {
  #images = new Map();
  #timer = null;
  #missing = [];
  #hasLoaded = false;

  constructor({ url, deepest }, plane, onLoad, notify) {
    Object.assign(this, { url, deepest, plane, onLoad, notify });
  }

  // Coarser tiles stand in for those on their way.
  draw(context, camera) {
    const [, latitude] = this.plane.longitudeAndLatitude(camera.x, camera.y);
    const pixelsAMetre = camera.scale * this.plane.stretch(camera.y);
    const world = EQUATOR * Math.cos(latitude / DEGREES) * pixelsAMetre;
    const zoom = Math.max(0, Math.min(this.deepest, Math.round(Math.log2(world / TILE_PIXELS))));
    for (let level = Math.max(0, zoom - COARSER_LEVELS); level <= zoom; level++) {
      const tiles = this.#inView(camera, level);
      for (const tile of tiles) this.#drawTile(context, camera, tile);
      this.#missing = tiles.map((tile) => this.#address(tile));
    }
    // A zoom passes through many levels, and a server should not be asked for them all.
    this.#timer ??= setTimeout(() => this.#fetch(), SETTLE_MS);
  }

  #inView({ width, height, x, y, scale }, zoom) {
    const count = 2 ** zoom;
    const [middle] = this.plane.longitudeAndLatitude(x, y);
    const corners = [-1, 1].flatMap((across) =>
      [-1, 0, 1].map((up) => {
        const corner = [x + (across * width) / scale / 2, y + (up * height) / scale / 2];
        const [longitude, latitude] = this.plane.longitudeAndLatitude(...corner);
        const east = this.plane.origin ? wrapNear(longitude, middle) : longitude;
        const down = 0.5 - Math.asinh(Math.tan(latitude / DEGREES)) / (2 * Math.PI);
        return [(east / 360 + 0.5) * count, Math.max(0, Math.min(count - 1, down * count))];
      }),
    );
    const [[west, east], [north, south]] = [0, 1].map((axis) => {
      const values = corners.map((corner) => Math.floor(corner[axis]));
      return [Math.min(...values), Math.max(...values)];
    });
    const tiles = [];
    if (!((east - west + 1) * (south - north + 1) <= MOST_IN_VIEW)) return tiles;
    for (let column = west; column <= east; column++)
      for (let row = north; row <= south; row++) tiles.push({ zoom, column, row });
    return tiles;
  }

  #address({ zoom, column, row }) {
    const x = ((column % 2 ** zoom) + 2 ** zoom) % 2 ** zoom;
    return this.url.replace("{z}", zoom).replace("{x}", x).replace("{y}", row);
  }

  #drawTile(context, camera, tile) {
    const image = this.#images.get(this.#address(tile));
    if (!image?.complete || !image.naturalWidth) return;
    const corner = (right, down) => {
      const [across, below] = [tile.column + right, tile.row + down].map((n) => n / 2 ** tile.zoom);
      const latitude = Math.atan(Math.sinh(Math.PI * (1 - 2 * below))) * DEGREES;
      const [x, y] = this.plane.place(360 * across - 180, latitude);
      return [camera.screenX(x), camera.screenY(y)];
    };
    const [[left, top], [x1, y1], [x2, y2]] = [corner(0, 0), corner(1, 0), corner(0, 1)];
    const overlap = 0.7 / Math.hypot(x1 - left, y1 - top); // It hides the seams.
    context.save();
    context.transform(x1 - left, y1 - top, x2 - left, y2 - top, left, top);
    context.drawImage(image, 0, 0, 1 + overlap, 1 + overlap);
    context.restore();
  }

  #fetch() {
    this.#timer = null;
    for (const address of this.#missing) {
      const image = this.#images.get(address) ?? this.#request(address);
      this.#images.delete(address);
      this.#images.set(address, image);
    }
    for (const address of [...this.#images.keys()].slice(0, -MOST_KEPT))
      this.#images.delete(address);
  }

  #request(address) {
    const image = new Image();
    image.referrerPolicy = "strict-origin"; // Public servers refuse a request that names no page.
    image.onload = () => {
      if (!this.#hasLoaded && this.hasFailed) this.notify("");
      this.#hasLoaded = true;
      this.onLoad();
    };
    image.onerror = () => {
      this.hasFailed = true;
      if (!this.#hasLoaded) this.notify(FAILED);
      setTimeout(() => this.#images.delete(address) && this.onLoad(), RETRY_MS);
    };
    image.src = address;
    return image;
  }
}

function wrapNear(longitude, near) {
  return longitude - 360 * Math.round((longitude - near) / 360);
}
