// The moving layers: smoothed trails, and each track's point, region and label.

import { COLOURS, font } from "./theme.js";

// Past this many points on the screen, only the picked track is drawn in full.
const CROWD = 40;
const CROWD_TRAIL_POINTS = 6000;
const WIDE_SHARE = 0.15;
const FADE_STEPS = 16;
const TURN = 2 * Math.PI;

export function drawTrails(context, { lenses, tracks, picked }) {
  const count = tracks.reduce((sum, track) => sum + track.marks.length, 0);
  context.lineJoin = count > CROWD ? "bevel" : "round";
  for (const track of tracks) {
    const camera = lenses.get(track.trailFloor);
    if (!camera) continue;
    for (const { trail, colour } of track.marks) {
      context.strokeStyle = colour;
      if (count > CROWD && track !== picked) {
        context.globalAlpha = picked ? 0.3 : 0.6;
        context.lineWidth = 1;
        const points = trail.length / 2;
        strokeTrail(context, camera, trail, points - Math.ceil(CROWD_TRAIL_POINTS / count), points);
      } else {
        context.lineWidth = track === picked ? 3.5 : 2.5;
        strokeFading(context, camera, trail, picked && track !== picked ? 0.7 : 1);
      }
    }
  }
}

function strokeFading(context, camera, trail, strength) {
  const points = trail.length / 2;
  for (let part = 0; part < FADE_STEPS; part++) {
    context.globalAlpha = (strength * (part + 1)) / FADE_STEPS;
    const [from, to] = [part, part + 1].map((end) => Math.floor((points * end) / FADE_STEPS));
    strokeTrail(context, camera, trail, from - 1, to);
  }
}

// Points within a pixel or two of the last one drawn cost time and add nothing.
function strokeTrail(context, camera, trail, from, to) {
  let [lastLeft, lastTop] = [Infinity, Infinity];
  context.beginPath();
  for (let at = Math.max(from, 0); at < to; at++) {
    const [left, top] = [camera.screenX(trail[2 * at]), camera.screenY(trail[2 * at + 1])];
    if (at < to - 1 && Math.abs(left - lastLeft) + Math.abs(top - lastTop) < 3) continue;
    context.lineTo(left, top);
    [lastLeft, lastTop] = [left, top];
  }
  context.stroke();
}

// Draws the marks that are in view, and gives them with their places on the screen.
export function drawMarks(context, screen, { site, plane, lenses, tracks, picked, pointed, now }) {
  const shown = tracks
    .filter((track) => lenses.has(track.floor))
    .flatMap((track) =>
      track.marks.map((mark, index) => {
        const [{ x, y }, camera] = [mark.at(now), lenses.get(track.floor)];
        const pixelsAMetre = camera.scale * plane.stretch(y);
        if (!camera.sees(x, y, 40 + mark.major * pixelsAMetre)) return null;
        const [left, top] = [camera.screenX(x), camera.screenY(y)];
        const condition = track.condition(site);
        return { track, mark, index, camera, left, top, pixelsAMetre, condition };
      }),
    )
    .filter(Boolean);
  const inFull = shown.filter(
    ({ track }) => shown.length <= CROWD || track === picked || track === pointed,
  );
  const roomy = (WIDE_SHARE * Math.min(screen.width, screen.height)) / lenses.size;
  for (const each of shown) {
    const isChosen = each.track === picked || each.track === pointed;
    drawRegion(context, each, shown.length <= CROWD || isChosen, isChosen ? Infinity : roomy);
  }
  for (const each of shown) drawRecent(context, each, inFull.includes(each));
  for (const each of shown)
    drawPoint(context, each, shown.length > CROWD ? 3 : 4, each.track === picked);
  const taken = [];
  inFull.sort((a, b) => (b.track === picked) - (a.track === picked));
  for (const each of inFull) drawLabel(context, each, taken);
  return shown;
}

function colourOf({ mark, condition }) {
  return condition.level === "good" ? mark.colour : COLOURS[condition.level];
}

// A region with a radius of over `roomy` pixels would bury the site, so it fades as it grows.
function drawRegion(context, each, filled, roomy) {
  const { mark, left, top, pixelsAMetre } = each;
  const [major, minor] = [mark.major * pixelsAMetre, mark.minor * pixelsAMetre];
  if (!(major > 4 && major < 1e5)) return;
  context.beginPath();
  context.ellipse(left, top, major, minor, -mark.angle, 0, TURN);
  context.strokeStyle = context.fillStyle = colourOf(each);
  context.lineWidth = 1;
  const strength = Math.min(1, roomy ** 2 / (major * minor));
  context.globalAlpha = (filled ? 0.75 : 0.5) * strength;
  context.stroke();
  context.globalAlpha = (major < 80 ? 0.16 : 0.05) * strength ** 2;
  if (filled) context.fill();
}

// The stretch that only the filter has seen, from the end of the trail to the point.
// In a crowd it is a faint straight line.
function drawRecent(context, { track, mark, camera, left, top }, inFull) {
  const between = inFull ? mark.recent.slice(0, -1) : [];
  context.beginPath();
  if (mark.trail.length && track.trailFloor === track.floor)
    context.moveTo(camera.screenX(mark.trail.at(-2)), camera.screenY(mark.trail.at(-1)));
  for (const { x, y } of between) context.lineTo(camera.screenX(x), camera.screenY(y));
  context.lineTo(left, top);
  context.strokeStyle = mark.colour;
  context.globalAlpha = inFull ? 0.85 : 0.25;
  context.lineWidth = inFull ? 1.25 : 1;
  context.setLineDash(inFull ? [2, 3] : []);
  context.stroke();
  context.setLineDash([]);
}

// A point that is not to be trusted is hollow.
function drawPoint(context, each, radius, picked) {
  const trusted = each.condition.level === "good";
  context.globalAlpha = 1;
  context.beginPath();
  context.arc(each.left, each.top, radius, 0, TURN);
  context.fillStyle = trusted ? each.mark.colour : COLOURS.ground;
  context.fill();
  if (trusted && !picked) return;
  context.strokeStyle = trusted ? "#fff" : colourOf(each);
  context.lineWidth = 2;
  context.stroke();
}

// A label goes above or below its point, away from the trail. Where both are taken it is left out.
function drawLabel(context, each, taken) {
  const { track, mark, index, camera, condition } = each;
  const name = track.shortId + (track.marks.length > 1 ? ` #${index + 1}` : "");
  const text = condition.text === "tracking" ? name : `${name} · ${condition.text}`;
  context.font = font(12, 600);
  const width = context.measureText(text).width + 14;
  if (each.left < 0 || each.left > camera.width) return;
  const left = Math.max(2, Math.min(camera.width - width - 2, each.left - width / 2));
  const reach = mark.major * each.pixelsAMetre;
  const gap = 6 + (reach < 24 ? Math.max(5, reach) : 5);
  const sides = [each.top - gap - 20, each.top + gap];
  if (camera.screenY(mark.trail.at(-1)) < each.top - gap) sides.reverse();
  const top = sides.find(
    (y) =>
      y > 0 &&
      taken.every(
        (other) => Math.abs(other.top - y) > 21 || left > other.right || left + width < other.left,
      ),
  );
  if (top === undefined) return;
  taken.push({ left, top, right: left + width });
  context.beginPath();
  context.roundRect(left, top, width, 20, 6);
  context.fillStyle = `${COLOURS.panel}e0`;
  context.fill();
  context.fillStyle = colourOf(each);
  context.fillText(text, left + 7, top + 14);
}
