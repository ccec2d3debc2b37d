"""What the README and the manual name is there: pages, headings, files, options and config keys."""

import importlib.util
import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest
from hydra.types import RunMode

from pisrl_torch.config.training import EVERY_ALGORITHM
from pisrl_torch.jobs.commands import composing, evaluate
from pisrl_torch.jobs.commands.arguments import parse_arguments

ROOT = Path(__file__).parents[2]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
TEXTS = {page: page.read_text("utf-8") for page in (ROOT / "README.md", *MANUAL)}
each_page = pytest.mark.parametrize("page", TEXTS, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"```.*?```", "", TEXTS[page], flags=re.DOTALL)


def links(page):
    return [it for it in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in it]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", it.lower()).replace(" ", "-") for it in headings}


def commands(page, program):
    """The words after `program`, for each line that begins with it."""
    lines = re.findall(rf"^ *(?:{program}) (.+)", TEXTS[page].replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


@each_page
def test_every_link_leads_somewhere(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = (page.parent / name).resolve() if name else page.resolve()
        assert target.exists(), link
        assert not anchor or anchor in anchors(ROOT / target.relative_to(ROOT.resolve())), link


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    listed = TEXTS[ROOT / "README.md"].partition("## The manual")[2]
    assert [page.name for page in MANUAL if f"(docs/{page.name})" not in listed] == []
    shown = {Path(link).name for page in TEXTS for link in links(page)}
    assert {picture.name for picture in (ROOT / "docs" / "images").iterdir()} <= shown


def test_the_code_names_only_pages_that_exist():
    folders = ("pisrl_torch", "benchmarks", "examples", "conf")
    for file in (it for name in folders for it in (ROOT / name).rglob("*")):
        if file.suffix in (".py", ".yaml", ".in", ".html"):
            for name in re.findall(r"docs/[\w-]+\.md", file.read_text("utf-8")):
                assert (ROOT / name).exists(), f"{file} names {name}"


@each_page
def test_every_path_and_module_is_there(page):
    for path in re.findall(r"`((?:\w+/)+\w+\.(?:py|yaml))`", prose(page)):
        bases = ROOT, ROOT / "pisrl_torch"
        assert path.startswith("mine/") or any((it / path).exists() for it in bases), path
    for module in re.findall(r"python -m ((?:benchmarks|tests)[\w.]*\w)", TEXTS[page]):
        assert importlib.util.find_spec(module), module


@each_page
def test_every_option_of_an_algorithm_exists(page):
    known = {it.name for options in EVERY_ALGORITHM.values() for it in fields(options)}
    named = set(re.findall(r"(?<![\w.])algorithm\.([a-z_]+)", TEXTS[page]))
    assert named <= {*known, "source"}


def test_every_option_of_an_algorithm_is_explained():
    text = "".join(TEXTS.values())
    for name in (it.name for options in EVERY_ALGORITHM.values() for it in fields(options)):
        assert re.search(rf"`(algorithm\.)?{name}[`=]", text), name


@each_page
def test_every_training_command_has_keys_that_exist(page):
    with composing.started_hydra() as loader:
        for words in commands(page, "pisrl-train|python train.py"):
            if "..." in words:
                words = ["domain=gym", *(word for word in words if word != "...")]
            if "launcher=ray" in words and not importlib.util.find_spec("ray"):  # a dev extra
                words = [word for word in words if "launcher" not in word]
            if not any("hill.py" in word for word in words):  # the test of own learners runs those
                composing.compose(loader, parse_arguments(words).overrides, RunMode.MULTIRUN)


@each_page
def test_every_evaluation_command_has_options_that_exist(page):
    for words in commands(page, "pisrl-eval"):
        evaluate._parse(words)
