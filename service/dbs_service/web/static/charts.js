// A user's own model with no place on a map: the first states of one track, against time.

import { moment, roundStep, ticks } from "./format.js";
import { COLOURS, TRACK_COLOURS, font } from "./theme.js";

const MARGIN = { left: 62, right: 24, top: 14, bottom: 70, between: 14 };
const DEVIATIONS_95 = 1.96;

export function drawCharts(context, { width, height }, site, track) {
  const newest = track?.recentStates.at(-1);
  if (!newest) return;
  const count = Math.min(newest.state.length, (site.width - 1) / 2);
  const start = Math.min(track.rows[0]?.[0] ?? track.recentStates[0].t, newest.t - site.step);
  const band = (height - MARGIN.top - MARGIN.bottom) / count;
  const across = width - MARGIN.left - MARGIN.right;
  const left = (t) => MARGIN.left + (across * (t - start)) / (newest.t - start);
  for (let index = 0; index < count; index++) {
    const smoothed = track.rows.map((row) => [
      left(row[0]),
      row[1 + 2 * index],
      row[2 + 2 * index],
    ]);
    const filtered = track.recentStates
      .filter(({ t }) => t >= start)
      .map(({ t, state }) => [left(t), state[index]]);
    const area = { top: MARGIN.top + index * band, height: band - MARGIN.between, across };
    drawChart(context, area, index, smoothed, filtered);
  }
  context.fillStyle = COLOURS.muted;
  context.textAlign = "left";
  context.fillText(moment(start), MARGIN.left, height - MARGIN.bottom + 2);
  context.textAlign = "right";
  context.fillText(moment(newest.t), width - MARGIN.right, height - MARGIN.bottom + 2);
  context.textAlign = "left";
}

function drawChart(context, area, index, smoothed, filtered) {
  const edge = (sign) =>
    smoothed.map(([left, mean, deviation]) => [left, mean + sign * DEVIATIONS_95 * deviation]);
  const outline = [...edge(1), ...edge(-1).reverse()];
  const values = [...outline, ...filtered].map((point) => point[1]).filter(Number.isFinite);
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const slack = 0.08 * (most - least) || 1;
  const [low, high] = [least - slack, most + slack];
  const top = (value) => area.top + (area.height * (high - value)) / (high - low);
  const trace = (points) => {
    context.beginPath();
    for (const [left, value] of points) context.lineTo(left, top(value));
  };
  drawAxis(context, area, ticks(low, high, roundStep(((high - low) * 28) / area.height)), top);

  context.fillStyle = context.strokeStyle = TRACK_COLOURS[index];
  context.lineJoin = "round";
  context.lineWidth = 2;
  trace(smoothed);
  context.stroke();
  context.globalAlpha = 0.16;
  trace(outline);
  context.fill();
  context.globalAlpha = 1;
  context.font = font(12, 600);
  context.fillText(`state ${index}`, MARGIN.left + 8, area.top + 16);
  context.fillStyle = COLOURS.text;
  for (const [left, value] of filtered) {
    context.beginPath();
    context.arc(left, top(value), 1.6, 0, 2 * Math.PI);
    context.fill();
  }
  context.font = font(10);
}

function drawAxis(context, area, marks, top) {
  context.fillStyle = COLOURS.panel;
  context.fillRect(MARGIN.left, area.top, area.across, area.height);
  context.font = font(10);
  context.textAlign = "right";
  for (const { value, label } of marks) {
    context.fillStyle = COLOURS.line;
    context.fillRect(MARGIN.left, Math.round(top(value)), area.across, 1);
    context.fillStyle = COLOURS.muted;
    context.fillText(label, MARGIN.left - 7, top(value) + 3);
  }
  context.textAlign = "left";
}
