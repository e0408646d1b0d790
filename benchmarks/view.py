"""What the live view costs the service and the browser: `python -m benchmarks.view`.

The browser is headless Chromium with no GPU, so every pixel is drawn by the processor. Its frames
are set beside those of a canvas of the same size that is only cleared.
"""

import argparse
import math
import statistics
import threading
import time
from collections.abc import Callable

import msgspec
from playwright.sync_api import Page

from dbs_service.config.load import build_config
from dbs_service.messages import Estimate, Filtered, Output, Smoothed
from dbs_service.web.projections import projection_for
from dbs_service.web.scene import Scene, digest
from tests.support.browser import chromium
from tests.support.view import ROOM, ViewServer, estimate

_RATE = 10
_LAG_STEPS = 20
_FRAME_GAPS = """async (seconds) => {
    const gaps = [];
    let last = await new Promise(requestAnimationFrame);
    for (const end = last + 1000 * seconds; last < end; ) {
        const now = await new Promise(requestAnimationFrame);
        gaps.push(now - last);
        last = now;
    }
    return gaps;
}"""
_EMPTY_CANVAS = """<canvas width="1060" height="734"></canvas><script>
    const context = document.querySelector("canvas").getContext("2d");
    (function draw(now) {
        context.clearRect(0, 0, 1060, 734);
        context.fillRect(now % 1000, 0, 1, 1);
        requestAnimationFrame(draw);
    })(0);
</script>"""


def _at(track: int, k: int) -> Estimate:
    angle = k / 150 * (1 + track % 7 / 7)
    x, y = 10 + 9 * math.sin(angle + 2.4 * track), 5 + 4.5 * math.sin(1.3 * angle + 1.1 * track)
    return estimate(f"tag-{track}", k / _RATE, x, y, cov_xx=0.01, cov_yy=0.005)


def step_outputs(tracks: int, k: int) -> list[Output]:
    """Every track's filtered estimate, and the backward pass of a tenth of them."""
    ripe = range(k - _LAG_STEPS - _RATE, k - _LAG_STEPS)
    passes = [Smoothed([_at(track, j) for j in ripe]) for track in range(k % _RATE, tracks, _RATE)]
    return [*(Filtered(_at(track, k)) for track in range(tracks)), *passes]


def _processor_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def measure_service(tracks: int) -> None:
    scene = Scene(projection_for(build_config(ROOM, "the room")), 150)
    watched, unwatched, frames = [], [], []
    for k in range(0, 40, 2):
        version = scene.frame().version
        outputs = step_outputs(tracks, k) + step_outputs(tracks, k + 1)
        watched.append(_processor_seconds(lambda o=outputs: scene.observe(o)))
        frames.append(_processor_seconds(lambda v=version: msgspec.json.encode(scene.frame(v))))
        unwatched.append(_processor_seconds(lambda o=outputs: scene.observe(digest(o))))
    a_step = 1e6 / (2 * tracks)
    print(
        f"service, {tracks:,} tracks: {a_step * statistics.median(unwatched):.2f} µs a step "
        f"unwatched, {a_step * statistics.median(watched):.2f} µs watched, "
        f"{1e3 * statistics.median(frames):.1f} ms a frame"
    )


def _report_frames(name: str, page: Page, seconds: float) -> None:
    inspector = page.context.new_cdp_session(page)
    inspector.send("Performance.enable", {"timeDomain": "threadTicks"})
    gaps = page.evaluate(_FRAME_GAPS, seconds)
    spent = {m["name"]: m["value"] for m in inspector.send("Performance.getMetrics")["metrics"]}
    inspector.detach()
    mean, p95 = statistics.mean(gaps), statistics.quantiles(gaps, n=20)[-1]
    print(
        f"browser, {name}: {1e3 * spent['TaskDuration'] / len(gaps):.1f} ms of the main thread a "
        f"frame; {mean:.1f} ms between frames on average, {p95:.1f} ms at p95"
    )


def measure_browser(tracks: int, seconds: float, screenshot: str | None) -> None:
    with chromium() as browser, ViewServer(ROOM) as server:
        page = browser.new_page(viewport={"width": 1360, "height": 800})
        page.set_content(_EMPTY_CANVAS)
        _report_frames("an empty canvas", page, seconds)
        done = threading.Event()

        def feed() -> None:
            k = 0
            while not done.wait(1 / _RATE if k > 200 else 0):
                server.view.observe(step_outputs(tracks, k := k + 1))

        feeder = threading.Thread(target=feed)
        feeder.start()
        try:
            page.goto(server.url)
            page.wait_for_timeout(3000)
            _report_frames(f"{tracks} tracks", page, seconds)
            page.locator("#track-list button").first.click()
            page.get_by_role("button", name="Follow").click()
            _report_frames(f"{tracks} tracks, following one", page, seconds)
            if screenshot:
                page.screenshot(path=screenshot)
        finally:
            done.set()
            feeder.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--screenshot", metavar="PNG")
    options = parser.parse_args()
    for tracks in (options.tracks, 10_000):
        measure_service(tracks)
    measure_browser(options.tracks, options.seconds, options.screenshot)


if __name__ == "__main__":
    main()
