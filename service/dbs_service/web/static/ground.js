// The layer that seldom changes: floor plans, grid, bounds, zones, sensors and the scale.

import { length, roundStep, ticks } from "./format.js";
import { shortNames } from "./names.js";
import { COLOURS, font } from "./theme.js";
import { drawZones } from "./zones.js";

const GRID_PIXELS = 90;
const MOST_SENSOR_LABELS = 40;

export async function loadFloorPlan(blob) {
  const image = new Image();
  image.src = URL.createObjectURL(blob);
  try {
    await image.decode();
  } finally {
    URL.revokeObjectURL(image.src);
  }
  return { image, onPaper: isBright(image) };
}

function isBright(image) {
  const context = Object.assign(document.createElement("canvas"), {
    width: 16,
    height: 16,
  }).getContext("2d");
  context.fillStyle = "#fff";
  context.fillRect(0, 0, 16, 16);
  context.drawImage(image, 0, 0, 16, 16);
  const greens = context.getImageData(0, 0, 16, 16).data.filter((_, index) => index % 4 === 1);
  return greens.reduce((sum, green) => sum + green) / greens.length > 160;
}

// `lenses` has a camera for each floor that is shown.
export function drawGround(context, camera, lenses, view) {
  const { site, plane, plans, sensors, zones, floors } = view;
  const planOf = (floor) => plans.get(floor) ?? plans.get("");
  for (const [floor, lens] of lenses)
    if (planOf(floor)) drawFloorPlan(context, lens, planOf(floor), site.floorPlan);
  if (lenses.size === 1) drawGrid(context, camera, plane);
  for (const [floor, lens] of lenses) {
    const isHere = (thing) => (thing.floor ?? floor) === floor;
    if (site.bounds && site.layout === "local" && !planOf(floor))
      drawBounds(context, lens, site.bounds);
    drawZones(context, lens, zones.filter(isHere), floor, Boolean(planOf(floor)));
    drawSensors(context, lens, sensors.filter(isHere), zones);
    if (lenses.size > 1) drawCaption(context, lens, floor, floors.box);
  }
  const isNarrow = camera.width < 720;
  drawScale(context, camera, plane, isNarrow ? (lenses.size > 1 ? 4 : 64) : 30);
}

function drawCaption(context, camera, floor, { west, north }) {
  context.font = font(13, 600);
  context.fillStyle = COLOURS.text;
  context.fillText(floor, camera.screenX(west), camera.screenY(north) - 6);
}

function rectangle(camera, [[west, south], [east, north]]) {
  const { scale } = camera;
  return [
    camera.screenX(west),
    camera.screenY(north),
    (east - west) * scale,
    (north - south) * scale,
  ];
}

// A drawing on white is turned light on dark, and any plan is dimmed, so that tracks stand out.
function drawFloorPlan(context, camera, { image, onPaper }, corners) {
  const area = rectangle(camera, corners);
  const [left, top] = [Math.ceil(area[0]), Math.ceil(area[1])];
  context.save();
  context.beginPath();
  context.rect(left, top, Math.floor(area[2]) - 1, Math.floor(area[3]) - 1);
  context.clip();
  const paint = (operation, colour) => {
    context.globalCompositeOperation = operation;
    context.fillStyle = colour;
    context.fillRect(0, 0, camera.width, camera.height);
  };
  paint("source-over", onPaper ? "#fff" : "#000");
  context.drawImage(image, ...area);
  if (onPaper) {
    paint("difference", "#fff");
    paint("saturation", "#000");
  }
  paint("multiply", onPaper ? "#5c77a8" : "#8895ad");
  paint("screen", COLOURS.ground);
  context.restore();
}

function drawGrid(context, camera, plane) {
  const { width, height } = camera;
  const [west, east] = [0, width].map((left) => plane.east(camera.mapX(left)));
  const [north, south] = [0, height].map((top) => plane.north(camera.mapY(top)));
  context.font = font(10);
  const line = (area, label, left, top) => {
    context.fillStyle = "#8fa0ba12";
    context.fillRect(...area);
    context.fillStyle = "#8fa0baaa";
    context.fillText(label, left, top);
  };
  for (const tick of ticks(west, east, roundStep(((east - west) * GRID_PIXELS) / width))) {
    const left = Math.round((width * (tick.value - west)) / (east - west));
    line([left, 0, 1, height], plane.eastLabel(tick), left + 4, height - 6);
  }
  for (const tick of ticks(south, north, roundStep(((north - south) * GRID_PIXELS) / height))) {
    const top = Math.round(camera.screenY(plane.y(tick.value)));
    line([0, top, width, 1], top < height - 20 ? plane.northLabel(tick) : "", 6, top - 4);
  }
}

function drawBounds(context, camera, corners) {
  context.strokeStyle = "#8fa0ba55";
  context.lineWidth = 1;
  context.strokeRect(...rectangle(camera, corners));
}

// A sensor with the name of a zone, as is usual in a home, is labelled only if it is in trouble.
function drawSensors(context, camera, sensors, zones) {
  const labels = shortNames(sensors.map(({ id }) => id));
  const rooms = new Set(zones.map(({ name }) => name.toLowerCase()));
  const seen = sensors.filter(
    ({ position }) => position && camera.sees(position[0], position[1], 20),
  );
  context.font = font(11);
  context.textAlign = "center";
  context.lineJoin = "round";
  for (const { id, position, health } of seen) {
    const [left, top] = [camera.screenX(position[0]), camera.screenY(position[1])];
    const troubled = health.level === "warn" || health.level === "bad";
    context.beginPath();
    for (const [x, y] of [
      [0, -6],
      [6, 0],
      [0, 6],
      [-6, 0],
    ])
      context.lineTo(left + x, top + y);
    context.closePath();
    context.fillStyle = troubled ? COLOURS[health.level] : COLOURS.ground;
    context.strokeStyle = COLOURS[health.level];
    context.lineWidth = 1.5;
    context.fill();
    context.stroke();
    const isCrowded = seen.length > MOST_SENSOR_LABELS;
    if (!(health.suspect || (!isCrowded && (troubled || !rooms.has(id.toLowerCase()))))) continue;
    const label = troubled ? `${labels.get(id)} · ${health.text}` : labels.get(id);
    context.strokeStyle = COLOURS.ground;
    context.lineWidth = 3;
    context.strokeText(label, left, top + 20);
    context.fillStyle = troubled ? COLOURS[health.level] : COLOURS.muted;
    context.fillText(label, left, top + 20);
  }
  context.textAlign = "left";
}

function drawScale(context, camera, plane, lift) {
  const pixelsAMetre = camera.scale * plane.stretch(camera.y);
  const metres = roundStep(50 / pixelsAMetre);
  const pixels = Math.round(metres * pixelsAMetre);
  const [right, base] = [Math.round(camera.width) - 18, Math.round(camera.height) - lift];
  context.fillStyle = COLOURS.muted;
  context.fillRect(right - pixels, base, pixels, 1);
  for (const left of [right - pixels, right - 1]) context.fillRect(left, base - 4, 1, 4);
  context.font = font(11);
  context.textAlign = "center";
  context.fillText(length(metres, plane.unit), right - pixels / 2, base - 6);
  context.textAlign = "left";
}
