// A plane turns the service's coordinates into those of the map, and back.
// `stretch` is the map's units to a metre at a height on the map.

const EARTH_RADIUS = 6_378_137;
const ECCENTRICITY_SQUARED = 0.00669437999014;
const RADIANS = Math.PI / 180;

// How far a latitude lies from the Earth's axis, and from the plane of its equator.
function fromAxis(latitude) {
  const radius = EARTH_RADIUS / Math.sqrt(1 - ECCENTRICITY_SQUARED * Math.sin(latitude) ** 2);
  return [radius * Math.cos(latitude), radius * (1 - ECCENTRICITY_SQUARED) * Math.sin(latitude)];
}

class Flat {
  constructor(unit, origin) {
    Object.assign(this, { unit, origin });
  }

  // The service's azimuthal equidistant frame: the plane that touches the ellipsoid at the origin,
  // with each chord stretched to its arc.
  place(longitude, latitude) {
    const [north0, east0, rotation] = this.origin.map((angle) => angle * RADIANS);
    const [out0, up0] = fromAxis(north0);
    const [out, up] = fromAxis(latitude * RADIANS);
    const turn = longitude * RADIANS - east0;
    const [ahead, above] = [out * Math.cos(turn) - out0, up - up0];
    const east = out * Math.sin(turn);
    const north = above * Math.cos(north0) - ahead * Math.sin(north0);
    const chord = Math.hypot(east, ahead, above);
    const arc = 2 * EARTH_RADIUS * Math.asin(Math.min(1, chord / 2 / EARTH_RADIUS));
    const azimuth = Math.atan2(east, north) - rotation;
    return [arc * Math.sin(azimuth), arc * Math.cos(azimuth)];
  }

  // The way back. A sphere comes near, and is then corrected by what it misses.
  longitudeAndLatitude(x, y) {
    const [north0, east0, rotation] = this.origin.map((angle) => angle * RADIANS);
    let [aim, found] = [[x, y], null];
    for (let round = 0; round < 4; round++) {
      const [arc, azimuth] = [Math.hypot(...aim) / EARTH_RADIUS, Math.atan2(...aim) + rotation];
      const forward = Math.sin(arc) * Math.cos(azimuth);
      const rise = Math.sin(north0) * Math.cos(arc) + Math.cos(north0) * forward;
      const out = Math.cos(north0) * Math.cos(arc) - Math.sin(north0) * forward;
      const turn = Math.atan2(Math.sin(arc) * Math.sin(azimuth), out);
      found = [(east0 + turn) / RADIANS, Math.asin(rise) / RADIANS];
      const reached = this.place(...found);
      aim = [aim[0] + x - reached[0], aim[1] + y - reached[1]];
    }
    return found;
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

  // Unlike `x`, it leaves longitudes unwrapped, so that a tile is never torn.
  place(longitude, latitude) {
    return [EARTH_RADIUS * RADIANS * (longitude - (this.#meridian ?? 0)), this.y(latitude)];
  }
  longitudeAndLatitude(x, y) {
    return [this.east(x), this.north(y)];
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
  if (site.layout === "globe") return new Mercator();
  return new Flat(site.ownModel ? "" : "m", site.origin);
}
