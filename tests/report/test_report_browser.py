"""The animations, in a real browser."""

import json
import os
import re
import shutil
import subprocess

import pytest

from pisrl_torch.report.command import main

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--enable-logging=stderr",
    "--window-size=500,800",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# The test turns the clock and says what is in view, so that no result depends on timing.
STAGEHANDS = """<script>
let waiting = [], clock = 0;
window.requestAnimationFrame = (callback) => waiting.push(callback);
window.IntersectionObserver = class {
  constructor(callback) { callback([{ isIntersecting: true }]); }
  observe() {}
};
function wait(seconds) {
  for (let frame = 0; frame < 20 * seconds; frame++) {
    clock += 50;
    waiting.splice(0).forEach((callback) => callback(clock));
  }
}
</script>"""
VIEWER = """<script>
const look = (figure) => ({
  notes: [...figure.querySelectorAll("output")].map((note) => note.value),
  images: [...figure.querySelectorAll("canvas")].map((canvas) => canvas.toDataURL()),
});
const figures = [...document.querySelectorAll("figure.replay")], seen = {};
function act(name, action) {
  figures.forEach(action);
  wait(1);
  seen[name] = figures.map(look);
}
seen.start = figures.map(look);
act("playing", () => {});
act("paused", (figure) => figure.querySelector("button").click());
act("end", (figure) => {
  const slider = figure.querySelector("input");
  slider.value = slider.max;
  slider.dispatchEvent(new Event("input"));
});
act("last_job", (figure) => {
  const choice = figure.querySelector("select");
  choice.selectedIndex = choice.length - 1;
  choice.dispatchEvent(new Event("change"));
});
seen.overflow = document.documentElement.scrollWidth > innerWidth;
document.body.textContent = `SEEN${JSON.stringify(seen)}SEEN`;
</script>"""


@pytest.mark.skipif(BROWSER is None and not os.environ.get("CI"), reason="needs Chromium")
def test_all_three_animations_play_without_a_console_message(trained, tmp_path, blank_pictures):
    assert BROWSER, "In CI this test may not be skipped. Install Chromium."
    folders = [trained / name for name in ("car/calm", "car/wild", "pole_balancing", "helicopter")]
    main([*map(str, folders), "-o", str(tmp_path)])
    page = tmp_path / "report.html"
    text = page.read_text(encoding="utf-8").replace("</head>", f"{STAGEHANDS}</head>")
    page.write_text(text.replace("</body>", f"{VIEWER}</body>"), encoding="utf-8")
    command = [BROWSER, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run([*command, page.as_uri()], capture_output=True, text=True, timeout=300)
    assert [line for line in shown.stderr.splitlines() if ":CONSOLE" in line] == []
    seen = json.loads(re.search("SEEN(.*)SEEN", shown.stdout)[1])

    def steps(moment):
        """[domain, side, (step, of)]"""
        notes = (figure["notes"] for figure in seen[moment])
        return [[tuple(map(int, re.findall(r"\d+", it)[:2])) for it in pair] for pair in notes]

    # A second of film is 5 s of the car's steps, 2 s of the pole's and 6 s of the helicopter's.
    assert [pair[0][0] for pair in steps("playing")] == pytest.approx([10, 100, 60], rel=0.11)
    for start, playing in zip(seen["start"], seen["playing"], strict=True):
        assert len({*start["images"], *playing["images"]}) >= 3
        assert playing["images"][0] != playing["images"][1]
    assert seen["paused"] == seen["playing"]
    assert all(step == length for pair in steps("end") for step, length in pair)
    assert [pair[0][0] for pair in steps("last_job")] == [0, 0, 0]
    assert seen["last_job"][0]["notes"][1] != seen["start"][0]["notes"][1]
    assert not seen["overflow"]
