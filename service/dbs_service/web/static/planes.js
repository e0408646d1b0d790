// A plane turns the service's coordinates into those of the map, and back.
// `stretch` is the map's units to a metre at a height on the map.

const EARTH_RADIUS = 6_378_137;
const RADIANS = Math.PI / 180;

class Flat {
  constructor(unit) {
    this.unit = unit;
  }

  x(east) {
    return east;
  }
  y(north) {
    return north;
  }
  east(x) {
    return x;
  }
  north(y) {
    return y;
  }
  stretch() {
    return 1;
  }
  eastLabel(tick) {
    return tick.label;
  }
  northLabel(tick) {
    return tick.label;
  }
}

// Mercator's projection keeps the shape of an ellipse. It is centred on the first longitude that
// it is given, so that a track can cross the antimeridian.
class Mercator {
  unit = "m";
  #meridian = null;

  x(longitude) {
    this.#meridian ??= longitude;
    return EARTH_RADIUS * RADIANS * wrap(longitude - this.#meridian);
  }

  y(latitude) {
    const short = Math.max(-89.9, Math.min(89.9, latitude));
    return EARTH_RADIUS * Math.asinh(Math.tan(short * RADIANS));
  }

  east(x) {
    return (this.#meridian ?? 0) + x / EARTH_RADIUS / RADIANS;
  }
  north(y) {
    return Math.atan(Math.sinh(y / EARTH_RADIUS)) / RADIANS;
  }
  stretch(y) {
    return Math.cosh(y / EARTH_RADIUS);
  }
  eastLabel(tick) {
    return degrees(wrap(tick.value), tick.decimals, "E", "W");
  }
  northLabel(tick) {
    return degrees(tick.value, tick.decimals, "N", "S");
  }
}

function wrap(longitude) {
  return longitude - 360 * Math.round(longitude / 360);
}

function degrees(value, decimals, positive, negative) {
  return `${Math.abs(value).toFixed(decimals)}°${value < 0 ? negative : positive}`;
}

export function planeFor(site) {
  return site.layout === "globe" ? new Mercator() : new Flat(site.ownModel ? "" : "m");
}
