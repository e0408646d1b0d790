// Requests to the service, with the token if it wants one.

const PATIENCE_MS = 10_000;

export class Refusal extends Error {
  constructor(status) {
    super(`the service answered ${status}`);
    this.status = status;
  }
}

let token = recall();
addEventListener("hashchange", () => location.reload());

// A token in the address is taken out of it at once, so that a copied link does not carry it.
function recall() {
  const given = /[#?&]token=([^&#]*)/.exec(location.search + location.hash);
  try {
    if (!given) return sessionStorage.getItem("token");
    history.replaceState(null, "", location.pathname);
    return remember(decodeURIComponent(given[1]));
  } catch {
    return null;
  }
}

function remember(value) {
  try {
    sessionStorage.setItem("token", value);
  } catch {
    // Storage is switched off: the token lasts until the page is loaded again.
  }
  return value;
}

export function useToken(value) {
  token = remember(value.trim());
}

export function hasToken() {
  return Boolean(token);
}

// A header holds bytes, so a token beyond ASCII goes as UTF-8.
function authorization() {
  return `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
}

export async function get(path, query = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, {
    headers: token ? { Authorization: authorization() } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (!response.ok) throw new Refusal(response.status);
  return response;
}

// Waits, and goes on waiting while the tab is hidden: an unseen page costs the service nothing.
export async function rest(milliseconds) {
  await new Promise((resolve) => setTimeout(resolve, milliseconds));
  while (document.hidden) {
    await new Promise((resolve) => {
      document.addEventListener("visibilitychange", resolve, { once: true });
    });
  }
}
