"""Installs coplayer in a fresh environment outside the checkout, and uses it there as a stranger would.

    python tests/install.py          # From a wheel that is built here.
    python tests/install.py --git    # From the last commit, by git+file.

It tests the Python that runs it, and needs nothing installed.
"""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WITH_SPAWN = """
import multiprocessing

import coplayer as cp


def returns(workers):
    game = cp.make("driving", max_steps=3)
    return cp.evaluate(game, episodes=2, simulations=8, payoff_episodes=1, workers=workers).returns


if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    with multiprocessing.Pool(1) as pool:
        assert pool.apply(returns, [2]) == returns(2)
"""


def check(home, from_git):
    def run(*words, code=0):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        done = subprocess.run(words, cwd=home, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == code, f"{words} gave {done.returncode}:\n{done.stdout}{done.stderr}"
        return done

    venv.create(home / "venv", with_pip=True)
    python, coplayer = (home / "venv/bin" / name for name in ("python", "coplayer"))
    source = f"git+{ROOT.as_uri()}"
    if not from_git:
        run(python, "-m", "pip", "wheel", "--no-deps", ROOT)
        (source,) = home.glob("*.whl")
    run(python, "-m", "pip", "install", "--no-compile", source)

    (package,) = home.glob("venv/lib/*/site-packages/coplayer")
    assert (package / "py.typed").exists()
    assert not [name for name in ("torch", "dask", "matplotlib") if (package.parent / name).exists()]
    for path in package.rglob("*"):
        path.chmod(path.stat().st_mode & ~0o222)

    def contents():  # Root may write where it likes, so the folder is compared too.
        return {path: path.read_bytes() for path in package.rglob("*") if path.is_file() and path.suffix != ".pyc"}

    before = contents()
    played = run(coplayer, "play", "driving", "--json")
    assert json.loads(played.stdout)["true_type"].startswith("level-") and "Payoffs" not in played.stderr
    assert 'pip install "coplayer[train]"' in run(coplayer, "train", "driving", "--out", "out", code=1).stderr
    run(python, ROOT / "tests/warm_up.py")
    (home / "with_spawn.py").write_text(WITH_SPAWN)
    run(python, "with_spawn.py")
    assert contents() == before


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        check(Path(folder), "--git" in sys.argv)
    print(f"The install works on Python {sys.version.split()[0]}.")
