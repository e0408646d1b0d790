// Numbers as people read them.

export function figure(value) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size >= 1e7 || (size > 0 && size < 1e-4)) return value.toExponential(1);
  return value.toLocaleString(
    "en",
    size >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: size >= 1 ? 3 : 2 },
  );
}

export function fixed(value, decimals = 2) {
  return Number.isFinite(value) ? value.toFixed(decimals) : "–";
}

// A mean, to as many decimals as give its deviation two digits.
export function measurement(mean, deviation) {
  const decimals = Math.max(0, 1 - Math.floor(Math.log10(deviation)));
  const write = decimals <= 8 ? (value) => fixed(value, decimals) : figure;
  return `${write(mean)} ± ${write(deviation)}`;
}

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds > 0 && seconds < 1) return `${Number((seconds * 1000).toPrecision(2))} ms`;
  if (seconds < 120) return `${Number(seconds.toPrecision(seconds < 100 ? 2 : 3))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`;
  return `${figure(Math.round(seconds / 86_400))} days`;
}

export function percent(share) {
  return `${Math.round(100 * share)}%`;
}

// A user's own model has no known unit.
export function length(value, unit) {
  if (unit === "m" && value >= 1000) return `${figure(value / 1000)} km`;
  return `${figure(value)} ${unit}`.trim();
}

// Recordings may count seconds from any zero, so only a plausible epoch is shown as a clock.
export function moment(t) {
  if (t < 1e9 || t > 1e10) return `${fixed(t, 1)} s`;
  const date = new Date(t * 1000);
  const today = date.toDateString() === new Date().toDateString();
  return today ? date.toLocaleTimeString() : date.toLocaleString();
}

// The least of 1, 2 or 5 times a power of ten that is at least `least`.
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

// The multiples of `step` from `low` to `high`, each with its label.
export function ticks(low, high, step) {
  const decimals = Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9)));
  const first = Math.ceil(low / step);
  const count = Math.min(100, Math.floor(high / step) - first + 1);
  return Array.from({ length: count }, (_, index) => {
    const value = (first + index) * step;
    return { value, decimals, label: value.toFixed(decimals) };
  });
}
