"""The benchmark's bookkeeping. Nothing here depends on how long anything takes."""

import pytest

from benchmarks.pages import fill
from benchmarks.speed import timing
from benchmarks.speed.__main__ import PAGES, ROOT
from pisrl_torch import PisrlError


def test_a_figure_is_marked_against_its_target():
    findings = [timing.at_least("gain", 199.0, 200), timing.at_most("cost", 2.5, 3)]
    assert timing.findings_table(findings).splitlines()[2:] == [
        "| gain | 199x | at least 200x | **missed** |",
        "| cost | 2.5x | at most 3x | met |",
    ]


def test_contenders_are_timed_by_the_unit_after_a_warm_up(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])

    def work(units, *durations):
        left = iter(durations)

        def call():
            clock[0] += next(left)
            return units

        return call

    contenders = {"a": work(2, 99, 1, 3), "b": work(1, 99, 5, 5)}
    assert timing.side_by_side(contenders, rounds=2) == {"a": 1.0, "b": 5.0}


@pytest.mark.parametrize("name", PAGES)
def test_a_section_rewrites_only_its_own_part_of_the_page(name, tmp_path):
    before = (ROOT / "docs" / PAGES[name]).read_text("utf-8")
    (page := tmp_path / "page.md").write_text(before, "utf-8")
    fill(page, **{name: "first figures"})
    once = page.read_text("utf-8")
    fill(page, **{name: "second figures"})
    assert page.read_text("utf-8") == once.replace("first figures", "second figures") != once
    assert once.count("<!--") == before.count("<!--")
    with pytest.raises(PisrlError, match="has lost the lines"):
        fill(page, missing="figures")
