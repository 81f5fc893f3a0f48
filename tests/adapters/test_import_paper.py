import os
import pickle
import shutil

import paper
import pytest

import coplayer as cp
from coplayer.population.population import roster_of


def test_every_study_has_its_own_policies_and_types(imported):
    sizes = {}
    for folder in imported.iterdir():
        population = cp.load_population(folder)
        sizes[folder.name] = len(roster_of(population).own_names(0)), len(roster_of(population).types(0))
        assert all(policy.greedy for policy in population.policies.values())
        assert not any("k4" in key or (folder.name.endswith("novel") and "seed0" in key) for key in population.prior)
    expected = {"predator-prey-2": (5, 5), "predator-prey-4": (5, 5)}
    for game in ("driving", "pursuit-evasion"):
        expected |= {game: (5, 4), f"{game}-many": (25, 20), f"{game}-novel": (20, 16)}
    assert sizes == expected


def test_the_layout_of_the_authors_repository_gives_the_same_population(imported, tmp_path):
    home = tmp_path / "potmmcp/posggym-agents/posggym_agents/agents/predatorprey10x10_P2_p3_s2_coop_v0/agents"
    shutil.copytree(paper.path("networks", "predator_prey_2"), home, copy_function=shutil.copyfile)
    home.chmod(0o755)
    (home / "klrbr_k4_seed0.pkl").write_bytes(b"never read")
    for _ in range(2):
        (written,) = cp.import_paper(tmp_path / "potmmcp", tmp_path / "out")
    assert (written / "population.json").read_text() == (imported / "predator-prey-2/population.json").read_text()

    (home / "sp_seed4.pkl").unlink()
    with pytest.raises(cp.FileError, match="already holds a different population"):
        cp.import_paper(tmp_path / "potmmcp", tmp_path / "out")


def import_file(tmp_path, data):
    (tmp_path / "driving").mkdir()
    (tmp_path / "driving/klr_k0_seed0.pkl").write_bytes(data)
    cp.import_paper(tmp_path, tmp_path / "out")


def test_a_pickle_cannot_run_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(cp.FileError, match="mkdir, which is refused"):
        import_file(tmp_path, pickle.dumps(Payload()))
    assert not (tmp_path / "ran").exists()


HUGE_MEMO, HUGE_BYTES = b"\x80\x04Nr\xff\xff\xff\x7f.", b"\x80\x05\x96" + (1 << 40).to_bytes(8, "little")


@pytest.mark.parametrize(
    "data", [b"", b"text", pickle.dumps([1]), pickle.dumps({"state": {"weights": {}}}), HUGE_MEMO, HUGE_BYTES]
)
def test_a_damaged_network_is_named_and_nothing_is_written(tmp_path, data):
    with pytest.raises(cp.FileError, match=r"klr_k0_seed0\.pkl"):
        import_file(tmp_path, data)
    assert not (tmp_path / "out").exists()


def test_a_folder_without_networks_is_refused(tmp_path):
    with pytest.raises(cp.FileError, match="no networks of the paper"):
        cp.import_paper(tmp_path, tmp_path / "out")
