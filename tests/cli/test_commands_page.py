"""docs/commands.md shows what the commands print."""

import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from bgpsrte.cli.main import main

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/commands.md").read_text()
EXAMPLES = [
    example.partition("\n")[::2]
    for block in re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL)
    for example in block.split("$ bgpsrte ")[1:]
]


def timeless(text):
    """Recording a capture again changes its times and frame numbers."""
    return re.sub(r"(?m)(^ *\d+  )?\d{4}-\d\d-\d\d [\d:.]+", "", text)


@pytest.mark.parametrize(("words", "output"), EXAMPLES, ids=[words for words, _ in EXAMPLES])
def test_an_example_prints_what_the_page_shows(words, output, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert timeless(CliRunner().invoke(main, words.split()).stdout) == timeless(output)


def test_every_command_is_listed():
    assert [name for name in main.list_commands(None) if f"`{name}" not in PAGE] == []


def test_the_shell_completes_a_view():
    asked = {"_BGPSRTE_COMPLETE": "bash_complete", "COMP_WORDS": "bgpsrte show po", "COMP_CWORD": "2"}
    assert CliRunner().invoke(main, prog_name="bgpsrte", env=asked).stdout == "plain,policies\n"
