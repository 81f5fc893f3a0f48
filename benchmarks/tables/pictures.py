"""Makes the manual's animations of the built-in games. Each is one episode of the replay page, shown in Chromium."""

import argparse
import io
import shutil
from typing import NamedTuple

from PIL import Image
from playwright.sync_api import Page, sync_playwright

import coplayer as cp
from benchmarks.harness.keeping import ROOT
from benchmarks.harness.selecting import matching
from coplayer.support.files import write_bytes


class Scene(NamedTuple):
    game: str
    seed: int
    agent: int = 0
    steps: int = 30  # The most that are shown.
    max_steps: int | None = None  # In place of the game's own.


SCENES = {
    "driving": Scene("driving", seed=2),
    "pursuit-evasion": Scene("pursuit-evasion", seed=4, agent=1),
    "predator-prey": Scene("predator-prey-2", seed=1),
    "foraging": Scene("foraging", seed=1),
    "rock-paper-scissors": Scene("rock-paper-scissors", seed=1, max_steps=15),
    "intercept": Scene("intercept", seed=1),
    "hanabi": Scene("hanabi", seed=1, steps=14),
    "overcooked": Scene("overcooked-cramped-room", seed=1, steps=45, max_steps=60),
}
_STYLE = """
header, #moves + h2, #observation, #states, #search { display: none }
body { padding: 0 12px 8px }
#moves { font-size: 13px; margin: 4px 0 }
main { grid-template-columns: 330px 1fr; gap: 24px }
"""
_SHOW_STEP = "step => { slider.value = step; slider.dispatchEvent(new Event('input')) }"
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
_WIDTH = 780
_STEP_MILLISECONDS, _END_MILLISECONDS = 500, 2000
_COLOURS = 96


def frames_of(scene: Scene, page: Page) -> list[Image.Image]:
    game = cp.make(scene.game, **({"max_steps": scene.max_steps} if scene.max_steps else {}))
    page.goto("about:blank")
    page.set_content(cp.replay(game, agent=scene.agent, seed=scene.seed, simulations=2000).html)
    page.add_style_tag(content=_STYLE)
    frames = []
    for step in range(min(scene.steps, int(page.get_attribute("#slider", "max")))):
        page.evaluate(_SHOW_STEP, step)
        frames.append(Image.open(io.BytesIO(page.locator("body").screenshot())).convert("RGB"))
    return frames


def animation(frames: list[Image.Image]) -> bytes:
    """A GIF. Its frames share their colours, so that each stores only what has changed."""
    height = max(frame.height for frame in frames)
    strip = Image.new("RGB", (_WIDTH, height * len(frames)), "white")
    for number, frame in enumerate(frames):
        strip.paste(frame, (0, number * height))
    strip = strip.quantize(_COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    first, *later = (strip.crop((0, top, _WIDTH, top + height)) for top in range(0, strip.height, height))
    file, durations = io.BytesIO(), [_STEP_MILLISECONDS] * len(later) + [_END_MILLISECONDS]
    first.save(file, "GIF", save_all=True, append_images=later, duration=durations, loop=0, optimize=True)
    return file.getvalue()


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", help="only those whose names contain one of these")
    names = matching(SCENES, arguments.parse_args().only)
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=_OFFLINE) as browser:
        page = browser.new_page(viewport={"width": _WIDTH, "height": 900}, offline=True)
        for name in names:
            write_bytes(ROOT / f"docs/pictures/{name}.gif", animation(frames_of(SCENES[name], page)))


if __name__ == "__main__":
    main()
