// The style sheet's colours, for the canvases.

const style = getComputedStyle(document.documentElement);
const names = ["ground", "panel", "line", "text", "muted", "accent", "good", "warn", "bad"];

export const COLOURS = Object.fromEntries(
  names.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]),
);
COLOURS.idle = COLOURS.muted;

// No red and no amber: those mean trouble.
export const TRACK_COLOURS = [
  "#4cc2ff",
  "#f78fd0",
  "#5eead4",
  "#b79cff",
  "#c5ea62",
  "#ffb38a",
  "#7d9bff",
  "#e8e3d3",
];

export function font(size, weight = 400) {
  return `${weight} ${size}px ${style.fontFamily}`;
}

// Gives the cleared context of a canvas, in CSS pixels and sharp on any screen.
export function blank(canvas, width, height) {
  const ratio = Math.min(devicePixelRatio, 2);
  const [across, down] = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== across || canvas.height !== down) {
    Object.assign(canvas, { width: across, height: down });
  }
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width + 1, height + 1);
  context.globalAlpha = 1;
  return context;
}
