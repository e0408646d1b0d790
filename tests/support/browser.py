"""Real Chromium for the tests of the live view."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.programs import require

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 60_000


@contextmanager
def chromium():
    program = require("chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        running = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield running
        running.close()


@pytest.fixture(scope="module")
def browser():
    """For one module only: while Playwright runs, its thread can start no other event loop."""
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """A page on which an uncaught error or a breach of its security policy fails the test."""
    context = browser.new_context(viewport={"width": 1000, "height": 700})
    context.set_default_timeout(PATIENCE_MS)
    opened, faults = context.new_page(), []
    opened.on("pageerror", lambda error: faults.append(str(error)))
    opened.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
    yield opened
    context.close()
    assert faults == []


_INK = """([layer, rgb]) => {
    const canvas = document.getElementById(layer);
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const box = { left: Infinity, right: -Infinity, top: Infinity, bottom: -Infinity };
    for (let at = 0; at < data.length; at += 4) {
        if (data[at + 3] < 20 || rgb.some((v, i) => Math.abs(data[at + i] - v) > 12)) continue;
        const [x, y] = [at / 4 % canvas.width, Math.floor(at / 4 / canvas.width)];
        box.left = Math.min(box.left, x);
        box.right = Math.max(box.right, x);
        box.top = Math.min(box.top, y);
        box.bottom = Math.max(box.bottom, y);
    }
    return box.right < 0 ? null : box;
}"""
FIRST_TRACK = (0x4C, 0xC2, 0xFF)


def ink(page, layer, colour=FIRST_TRACK):
    """The box of pixels (left, right, top, bottom) that a canvas has in a colour, or None."""
    return page.evaluate(_INK, [layer, list(colour)])
