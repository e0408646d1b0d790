// The layer that seldom changes: floor plan, grid, bounds, sensors and the scale.

import { length, roundStep, ticks } from "./format.js";
import { COLOURS, font, shorten } from "./theme.js";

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

export function drawGround(context, camera, { site, plane, floorPlan, sensors }) {
  if (floorPlan) drawFloorPlan(context, camera, floorPlan, site.floorPlan);
  drawGrid(context, camera, plane);
  if (site.bounds && site.layout === "local" && !floorPlan)
    drawBounds(context, camera, site.bounds);
  drawSensors(context, camera, sensors);
  drawScale(context, camera, plane);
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
  const paint = (operation, colour, area = [0, 0, camera.width, camera.height]) => {
    context.globalCompositeOperation = operation;
    context.fillStyle = colour;
    context.fillRect(...area);
  };
  paint("source-over", onPaper ? "#fff" : "#000");
  context.drawImage(image, ...rectangle(camera, corners));
  if (onPaper) {
    paint("difference", "#fff");
    paint("saturation", "#000");
  }
  paint("multiply", onPaper ? "#5c77a8" : "#8895ad");
  paint("screen", COLOURS.ground);
  context.globalCompositeOperation = "source-over";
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

function drawSensors(context, camera, sensors) {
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
    if (seen.length > MOST_SENSOR_LABELS) continue;
    const label = troubled ? `${shorten(id)} · ${health.text}` : shorten(id);
    context.strokeStyle = COLOURS.ground;
    context.lineWidth = 3;
    context.strokeText(label, left, top + 20);
    context.fillStyle = troubled ? COLOURS[health.level] : COLOURS.muted;
    context.fillText(label, left, top + 20);
  }
  context.textAlign = "left";
}

function drawScale(context, camera, plane) {
  const pixelsAMetre = camera.scale * plane.stretch(camera.y);
  const metres = roundStep(50 / pixelsAMetre);
  const pixels = Math.round(metres * pixelsAMetre);
  const [right, base] = [
    Math.round(camera.width) - 18,
    Math.round(camera.height) - (camera.width < 720 ? 64 : 30),
  ];
  context.fillStyle = COLOURS.muted;
  context.fillRect(right - pixels, base, pixels, 1);
  for (const left of [right - pixels, right - 1]) context.fillRect(left, base - 4, 1, 4);
  context.font = font(11);
  context.textAlign = "center";
  context.fillText(length(metres, plane.unit), right - pixels / 2, base - 6);
  context.textAlign = "left";
}
