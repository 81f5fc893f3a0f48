"""`coplayer cook`, in a real pseudo-terminal."""

import json
import os
import re
import select
import subprocess
import sys

import pytest

from coplayer.cli.keyboard import keys_in

COOK = [sys.executable, "-m", "coplayer", "cook"]


def test_arrows_are_read_from_each_kind_of_terminal_and_other_sequences_are_no_letters():
    assert keys_in("\x1b[A\x1bOB\x1b[1;2C\xe0KW \x1b[15~") == ["up", "down", "right", "left", "w", " ", "\x1b[15~"]


@pytest.mark.slow
def test_a_person_takes_an_onion_from_the_keyboard_and_quits_with_the_terminal_as_it_was(tmp_path):
    termios = pytest.importorskip("termios", reason="Windows has no pseudo-terminals.")
    ours, theirs = os.openpty()
    usual, page = termios.tcgetattr(theirs), tmp_path / "game.html"
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)

    def wait_for(pattern):
        shown = b""
        while not re.search(pattern, shown):
            assert select.select([ours], [], [], 300)[0], shown.decode()
            shown += os.read(ours, 65536)

    with subprocess.Popen([*COOK, "--html", page], env=os.environ | {"TERM": "xterm"}, **streams) as process:
        try:
            wait_for(b"any key")
            os.write(ours, b"x")
            wait_for(b"steps left")
            os.write(ours, b"\x1b[C ")
            wait_for(b"(?s)>1>.*steps left.*steps left")
            os.write(ours, b"q")
            wait_for(b"Wrote")
            assert process.wait(60) == 0 and termios.tcgetattr(theirs) == usual
        finally:
            process.kill()
    frames = json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', page.read_text(), re.DOTALL)[1])["frames"]
    assert frames[-1]["kitchen"]["players"][1] == [3, 1, 2, "onion"] and len(frames) < 400


@pytest.mark.slow
def test_without_a_terminal_it_names_the_other_way_to_play():
    result = subprocess.run(COOK, input="", capture_output=True, text=True)
    assert result.returncode == 1 and "--human 1" in " ".join(result.stderr.split())
