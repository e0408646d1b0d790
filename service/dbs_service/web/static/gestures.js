// Mouse, touch and keys on the map, as calls to `actions`: pan, zoom, fit, point and click.

const CLICK_PIXELS = 5;
const KEY_PIXELS = 60;
export const ZOOM_STEP = 1.5;

export function listenForGestures(canvas, actions) {
  listenToPointers(canvas, actions);
  canvas.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      const pixels = event.deltaMode ? 30 * event.deltaY : event.deltaY;
      actions.zoom(
        Math.exp(-pixels * (event.ctrlKey ? 0.01 : 0.002)),
        event.offsetX,
        event.offsetY,
      );
    },
    { passive: false },
  );
  const keys = {
    ArrowLeft: () => actions.pan(KEY_PIXELS, 0),
    ArrowRight: () => actions.pan(-KEY_PIXELS, 0),
    ArrowUp: () => actions.pan(0, KEY_PIXELS),
    ArrowDown: () => actions.pan(0, -KEY_PIXELS),
    "+": () => actions.zoom(ZOOM_STEP),
    "=": () => actions.zoom(ZOOM_STEP),
    "-": () => actions.zoom(1 / ZOOM_STEP),
    0: () => actions.fit(),
  };
  canvas.addEventListener("keydown", (event) => {
    if (!Object.hasOwn(keys, event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  });
}

function listenToPointers(canvas, actions) {
  const held = new Map();
  let travelled = 0;
  const place = (event) => ({ x: event.offsetX, y: event.offsetY });
  const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

  canvas.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    travelled = held.size ? Infinity : 0;
    held.set(event.pointerId, place(event));
  });
  canvas.addEventListener("pointermove", (event) => {
    const [from, to] = [held.get(event.pointerId), place(event)];
    if (!from) return actions.point(to.x, to.y);
    held.set(event.pointerId, to);
    travelled += apart(from, to);
    if (travelled < CLICK_PIXELS) return;
    const other = [...held.values()].find((finger) => finger !== to);
    if (!other) return actions.pan(to.x - from.x, to.y - from.y);
    actions.zoom(apart(to, other) / Math.max(apart(from, other), 1), other.x, other.y);
  });
  canvas.addEventListener("pointerup", (event) => {
    const wasHeld = held.delete(event.pointerId);
    if (wasHeld && travelled < CLICK_PIXELS) actions.click(event.offsetX, event.offsetY);
  });
  canvas.addEventListener("pointercancel", (event) => held.delete(event.pointerId));
  canvas.addEventListener("pointerleave", () => actions.point(NaN, NaN));
}
