"""The manual's commands and code, as they are printed."""

import ast
import asyncio
import os
import re
import shlex
import sys
from contextlib import ExitStack
from importlib import metadata

from helpers import COMMAND, ROOT, interrupt, started
from lab import PATIENCE, Amplifier, as_sent, until

from rtclean.cli import parser


def blocks_of(page):
    """Each fenced block's language and text."""
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"))


def is_endless(words):
    return "--loop" in words or words[:2] == ["rtclean", "run"]


def test_the_tutorial(tmp_path, monkeypatch):
    """A text block is what the last command goes on to print."""
    # Its reader has no PyTorch, which pyRiemann would load for seconds.
    (tmp_path / "torch.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    terminals, outputs, latest = {}, {}, None

    def finish(terminal):
        if terminal in terminals:
            words, process = terminals.pop(terminal)
            if is_endless(words):
                interrupt(process)
            outputs[" ".join(words[1:])] = said = process.stdout.read()
            assert process.wait(PATIENCE) == 0, said

    with ExitStack() as stack:
        for language, text in blocks_of("docs/tutorial.md"):
            if language == "text":
                assert any(text.strip() in line for line in latest.stdout), text
                continue
            terminal, *lines = text.splitlines()
            assert re.fullmatch(r"# Terminal [123]", terminal)
            for words in map(shlex.split, lines):
                finish(terminal)
                if words[:2] == ["pip", "install"]:
                    assert metadata.version(words[2])
                    continue
                program = COMMAND if words[0] == "rtclean" else [sys.executable, ROOT / words[1]]
                rest = words[1 if words[0] == "rtclean" else 2 :]
                latest = stack.enter_context(started(*rest, program=program, cwd=tmp_path))
                terminals[terminal] = words, latest
                if "--loop" in words:
                    assert any("Publishing" in line for line in latest.stdout)
        for terminal in list(terminals):
            finish(terminal)

    assert re.search(r"EEG +EEG +67 +250 Hz", outputs["streams"])
    assert "%" not in outputs["demo --duration 1 --no-browser --keep data"]  # it has no blink
    assert (tmp_path / "s01-clean.fif").exists()
    live, offline = (outputs[f"examples/p300_decoder.py {way}"] for way in ("live P300", "offline"))
    assert offline in live
    decoded, held, accuracy = map(float, re.findall(r"\d+\.?\d+", offline)[:3])
    assert 20 < held < 0.3 * decoded  # two faults of 2 s, at five flashes a second
    assert accuracy > 70


PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]


def test_every_command_in_the_manual_has_flags_that_exist():
    texts = (text for page in PAGES for language, text in blocks_of(page) if language == "sh")
    lines = [line for text in texts for line in text.splitlines() if line.startswith("rtclean ")]
    assert len(lines) > 50
    for line in lines:
        if "--config" not in line:
            assert parser().parse_args(shlex.split(line, comments=True)[1:]).execute


def test_the_readmes_links_lead_somewhere():
    """The site's build checks those of the other pages."""
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text("utf-8"))
    assert len(links) > 15
    for path, anchor in links:
        assert (ROOT / path).exists()
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", (ROOT / path).read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


def test_each_expected_failure_is_among_the_readmes_limits():
    limits = (ROOT / "README.md").read_text("utf-8").partition("## Limits")[2].partition("##")[0]
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    reasons = re.findall(r'not_yet\(\s*request,\s*"(.*?)",', sources)
    assert len(reasons) == len(re.findall(r"not_yet\(", sources))
    assert not [text for text in reasons if text.lower() not in " ".join(limits.lower().split())]


def test_a_notebooks_cells(later):
    """Each runs in a task of its own, in a loop that goes on between them."""
    cells = [text for _, text in blocks_of("docs/use-with.md") if "engine" in text]
    amplifier, names = Amplifier("notebook", later.raw.ch_names), {}

    async def run(cell):
        cell = cell.replace('"EEG"', '"notebook"').replace("Monitor()", "Monitor(0)")
        await eval(compile(cell, "cell", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names)

    async def feed():
        await until(lambda: "blocks" in names)
        await amplifier.send(as_sent(later.raw.get_data()))

    with asyncio.Runner() as runner:
        feeding = runner.get_loop().create_task(feed())
        for cell in cells:
            runner.run(run(cell))
        feeding.cancel()
    assert sum(map(len, names["blocks"])) > 500
    assert names["engine"].status()["state"] == "stopped"
