"""The program in each library's guide runs."""

from pathlib import Path

import pytest
from pages import run_blocks

FOLDER = Path(__file__).parents[2] / "docs/libraries"
GUIDES = sorted(set(FOLDER.glob("*.md")) - {FOLDER / "jax.md"})  # That one runs in JAX's own environment.


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.name)
def test_the_python_blocks_of_a_guide_run_in_order(guide, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_blocks(guide)
    assert capsys.readouterr().out
