"""Running the programs of a page of the docs."""

import re


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def run_blocks(page):
    """Run them as one program, as a reader who pastes them into a file would."""
    program = "\n".join(blocks_of(page))
    exec(program, {"__name__": "__main__"})
