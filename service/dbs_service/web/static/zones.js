// The zones on the map, and who is in each.

import { Box } from "./camera.js";
import { shorten } from "./names.js";
import { COLOURS, font } from "./theme.js";

const ROUND_CORNERS = 20;

export class Zone {
  box = new Box();
  occupants = [];

  constructor({ name, floor, rings, spot }, plane) {
    const place = ([east, north]) => [plane.x(east), plane.y(north)];
    Object.assign(this, { name, floor, spot: place(spot) });
    this.rings = rings.map((ring) => ring.map(place));
    for (const [x, y] of this.rings.flat()) this.box.add(x, y);
  }
}

// Puts each track in the zone that its estimate names, and says whether any has moved.
export function fillZones(zones, tracks) {
  const key = (name, floor) => JSON.stringify([name, floor]);
  const byKey = new Map(zones.map((zone) => [key(zone.name, zone.floor), zone]));
  let changed = false;
  for (const zone of zones) [zone.before, zone.occupants] = [zone.occupants, []];
  for (const track of zones.length ? tracks.all.values() : []) {
    const zone = byKey.get(key(track.zone, track.floor)) ?? byKey.get(key(track.zone, null));
    zone?.occupants.push(track);
  }
  for (const { before, occupants } of zones)
    changed ||= before.length !== occupants.length || before.some((t, at) => t !== occupants[at]);
  return changed;
}

// An occupied zone is lit. Over a floor plan, which has its own walls, outlines are faint.
export function drawZones(context, camera, zones, floor, overPlan) {
  const seen = zones.filter(({ box }) => {
    const reach = (Math.max(box.east - box.west, box.north - box.south) * camera.scale) / 2;
    return camera.sees((box.west + box.east) / 2, (box.south + box.north) / 2, reach);
  });
  const isLit = (zone) => zone.occupants.some((track) => track.floor === floor);
  context.lineJoin = "round";
  for (const zone of seen) {
    context.beginPath();
    for (const ring of zone.rings) {
      context.moveTo(camera.screenX(ring[0][0]), camera.screenY(ring[0][1]));
      for (const [x, y] of ring) context.lineTo(camera.screenX(x), camera.screenY(y));
    }
    context.fillStyle = isLit(zone) ? "#5c8fe02b" : "#8fa0ba0b";
    context.fill("evenodd");
    context.strokeStyle = overPlan ? "#5c77a83a" : "#5c77a8";
    context.lineWidth = overPlan ? 1 : 1.5;
    context.stroke();
  }
  const taken = [];
  for (const zone of seen.sort((a, b) => breadth(a) - breadth(b)))
    drawName(context, camera, zone, isLit(zone), taken);
}

function breadth({ box }) {
  return box.east - box.west;
}

// The name of a tiny zone goes under it. One that would cover another is left out.
function drawName(context, camera, zone, isLit, taken) {
  const [text, room] = [shorten(zone.name), breadth(zone) * camera.scale];
  context.font = font(room > 120 ? 13 : 11, 500);
  const width = context.measureText(text).width;
  const left = camera.screenX(zone.spot[0]) - width / 2;
  const least = zone.rings[0].length > ROUND_CORNERS ? 80 : 24;
  const isTiny = Math.min(room, (zone.box.north - zone.box.south) * camera.scale) < least;
  const inset = room > 50 ? 21 : 15;
  const top = isTiny ? camera.screenY(zone.box.south) + 14 : camera.screenY(zone.spot[1]) + inset;
  const isFree = (other) =>
    Math.abs(other.top - top) > 14 || left > other.right + 4 || left + width + 4 < other.left;
  if (!taken.every(isFree)) return;
  taken.push({ left, top, right: left + width });
  context.strokeStyle = `${COLOURS.ground}90`;
  context.lineWidth = 3;
  context.strokeText(text, left, top);
  context.fillStyle = isLit ? "#c3d4ee" : "#7586a3";
  context.fillText(text, left, top);
}
