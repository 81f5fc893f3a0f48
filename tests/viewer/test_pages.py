"""The replay and the report, in headless Chromium."""

import csv
import os
import re
import shutil
from types import SimpleNamespace

import pytest
from hazards import NAME, write_study
from playwright.sync_api import expect, sync_playwright
from toys import Fixed, Guessing

import coplayer as cp

pytestmark = pytest.mark.slow
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=QUIET) as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """Opens a file. Afterwards, the page must have raised no error and asked for nothing else."""
    page, problems, requests = browser.new_page(), [], []
    page.on("console", lambda message: message.type in ("error", "warning") and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error.message))
    page.on("request", lambda request: request.url.startswith(("data:", "about:")) or requests.append(request.url))
    page.clock.install()

    def open_file(path):
        page.goto(path.as_uri())
        return page

    yield open_file
    page.close()
    assert problems == [] and len(requests) == 1


def test_a_kitchens_replay_draws_the_cooks_and_a_pot_that_counts_down(visit, tmp_path):
    game = cp.make("overcooked-cramped-room", max_steps=30)
    replay = cp.replay(game, simulations=50, search_policy="best-response")
    replay.save(tmp_path / "replay.html")
    page = visit(tmp_path / "replay.html")
    step = next(at for at, frame in enumerate(replay._frames) if [2, 0, 3, 3] in frame["kitchen"]["pots"])
    page.locator("#slider").fill(str(step))
    assert page.locator("#world .own").count() == page.locator("#world .other").count() == 1
    assert "17" in page.locator("#world text").all_text_contents()


def test_a_replay_of_foraging_shows_the_levels(visit, tmp_path):
    game = cp.make("foraging", map="+.o.+", food_count=1, max_food_level=7, cooperative=True, max_steps=2)
    cp.replay(game, simulations=20, meta_policy="uniform", preparation=0).save(tmp_path / "replay.html")
    page = visit(tmp_path / "replay.html")
    assert sorted(page.locator("#world text").all_text_contents()) == ["0", "1", "7"]
    assert "Agent 1 has level" in page.locator("#world").inner_text()


def test_a_replay_shows_the_episode_and_answers_its_controls(visit, tmp_path):
    game, run = cp.make("pursuit-evasion"), {"agent": 1, "seed": 4, "simulations": 300}
    replay = cp.replay(game, episode=1, **run)
    replay.save(tmp_path / "replay.html")
    page, last = visit(tmp_path / "replay.html"), len(replay._frames) - 1
    status = page.locator("#status")
    expect(status).to_have_text(f"Step 0 of {last}, return 0")
    assert page.locator("#world .heat").count() == 1  # The pursuer is told where the evader starts.
    assert (
        page.locator("#types tr").all_inner_texts()[0].endswith("25%") and page.locator("#chart polyline").count() == 4
    )
    visits = page.locator("#actions td:nth-child(3)").all_inner_texts()
    assert len(visits) == 4 and sum(map(int, visits)) == 300

    page.locator("#tree > details > summary").first.click()
    expect(page.locator("#tree details details details > summary").first).to_be_visible()
    for key, step in [("ArrowRight", 1), ("ArrowRight", 2), ("ArrowLeft", 1), ("End", last), ("ArrowRight", last)]:
        page.keyboard.press(key)
        expect(status).to_contain_text(f"Step {step} of")
    expected = cp.evaluate(game, episodes=2, **run).returns[1]
    assert float(status.inner_text().split()[-1]) == pytest.approx(expected, abs=1e-3)

    page.locator("#slider").fill("0")
    assert page.locator("#world .other").count() == 2 and "(true)" in page.locator("#types").inner_text()
    page.locator("#truth").uncheck()
    assert page.locator("#world .other").count() == 0 and page.locator("#world .own").count() == 1
    assert not re.search(r"\(true\)|agent 0:", page.locator("main").inner_text())

    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 60)
    page.locator("#play").click()
    page.clock.run_for(1000)
    page.get_by_text("Pause", exact=True).click()
    page.clock.run_for(5000)
    expect(status).to_contain_text("Step 2 of")


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_game_without_a_drawing_shows_text_and_names_stay_text(visit, tmp_path, in_notebook):
    game = Guessing(max_steps=3)
    population = cp.Population(game, {NAME: Fixed(1, 0), "</script><!--/*DATA*/": Fixed(0, 1)})
    replay = cp.replay(game, population, simulations=50, payoff_episodes=5)
    (tmp_path / "page.html").write_text(replay._repr_html_() if in_notebook else replay.html, "utf-8")
    page = visit(tmp_path / "page.html")
    view = page.frame_locator("iframe") if in_notebook else page
    for name in population.policies:
        expect(view.locator("#types")).to_contain_text(name)
    assert view.locator("#types b, #chart b").count() == 0
    expect(view.locator("#observation")).to_have_text("start")
    view.locator("#tree > details > summary").first.click()
    expect(view.locator("#tree")).to_contain_text("sees (1,)")
    view.locator("#slider").fill("2")
    expect(view.locator("#world")).to_have_text("2")
    view.locator("#truth").uncheck()
    expect(view.locator("#world")).to_have_text("The true state is hidden.")


@pytest.mark.parametrize(("name", "method"), [("driving", "meta-policy"), ("predator-prey-4", "potmmcp")])
def test_other_games_and_methods_replay_to_their_end(visit, tmp_path, name, method):
    game = cp.make(name, max_steps=4)
    replay = cp.replay(game, method=method, simulations=20, payoff_episodes=3)
    replay.save(tmp_path / "replay.html")
    page = visit(tmp_path / "replay.html")
    page.keyboard.press("End")
    expect(page.locator("#status")).to_contain_text("Step 4 of 4")
    assert page.locator("#world .own").count() >= 1
    if method == "potmmcp":  # There are three others, wherever they are.
        assert [sum(cell[2] for cell in frame["heat"]) for frame in replay._frames[:-1]] == pytest.approx(
            [3] * 4, abs=0.02
        )


def test_a_replay_of_a_users_agent_shows_its_decision_and_says_that_it_has_no_belief(visit, tmp_path):
    decision = cp.Decision(1, (0.0, 1.0, 0.0), (0, 7, 0), simulations=7, depth=1)
    agent = SimpleNamespace(reset=lambda seen: None, plan=lambda: decision, update=lambda action, seen: None)
    cp.replay(cp.make("rock-paper-scissors", max_steps=2), method=agent).save(tmp_path / "replay.html")
    page = visit(tmp_path / "replay.html")
    page.keyboard.press("End")
    expect(page.locator("#effort")).to_contain_text("7 simulations")
    expect(page.locator("#belief")).to_contain_text("shows no belief")


def test_a_continuous_replay_shows_the_candidates_and_the_doubt(visit, tmp_path):
    replay = cp.replay(cp.make("intercept"), simulations=300, robust=True)
    replay.save(tmp_path / "replay.html")
    page, first = visit(tmp_path / "replay.html"), replay._frames[0]
    assert page.locator("#actions tr.chosen td").first.inner_text() == first["moves"][0]
    doubt, *departures = [row.split() for row in page.locator("#types tr").all_inner_texts()[-4:]]
    assert doubt == ["That", "none", "of", "them", "fits", "5%"]
    assert [row[-2:] for row in departures] == [["type", "0%"], ["type", "0%"], ["random", "1%"]]
    assert page.locator("#chart polyline[stroke-dasharray]").count() == 3
    assert page.locator("#states pre").count() == 3 and "R" in page.locator("#world").inner_text()


def test_the_report_is_one_page_with_its_figures_and_names_stay_text(visit, tmp_path):
    lines = [
        'population = "coins.py:types"',
        f"title = '{NAME}'",
        "episodes = 6",
        'method = ["default", "meta-policy"]',
        "simulations = [5, 20]",
        "particles = 50",
    ]
    lines += [
        "max_steps = [2, 3]",
        'search_policy = "*"',
        'figures = ["returns", "average", "depth", "beliefs", "payoffs"]',
    ]
    out = tmp_path / "out"
    cp.run_experiment(write_study(tmp_path, *lines), out, workers=1)
    (tmp_path / "p.csv").write_text(
        'task,method,search_policy,simulations,mean_return\n"coins.py:Coins, max_steps 2",default,=$tails$,50,1.25\n'
    )
    alone = shutil.copy(cp.write_report(out, published=tmp_path / "p.csv"), tmp_path / "alone.html")
    page = visit(alone)
    assert page.locator("h1").inner_text() == page.title() == NAME and page.locator("b").count() == 0
    assert page.locator("td").all_text_contents().count(NAME) == 8
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth > 500)") == [True] * 5

    for kind in ("returns", "average", "depth", "beliefs", "payoffs"):
        assert (out / f"figures/study-{kind}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"figures/study-{kind}.pdf").read_bytes().startswith(b"%PDF")
    with (out / "figures/study-payoffs.csv").open() as file:
        assert {row["policy"] for row in csv.DictReader(file)} == {NAME, "'=$tails$"}
    with (out / "figures/study-returns.csv").open() as file:
        *measured, published = csv.DictReader(file)
    means = cp.load_results(out).groupby("condition", sort=False)["return"].mean()
    assert [float(row["mean"]) for row in measured] == pytest.approx(means.tolist())
    assert (published["source"], published["mean"]) == ("published", "1.25")


def test_a_replay_of_hanabi_shows_the_table_and_a_belief_that_fits_the_hints(visit, tmp_path):
    replay = cp.replay(cp.make("hanabi", max_steps=8), simulations=200, search_policy="piers", preparation=0)
    replay.save(tmp_path / "replay.html")
    page = visit(tmp_path / "replay.html")
    page.locator("#slider").fill("3")
    frame = replay._frames[3]
    faces = [f"{colour}{rank}" for hand in frame["hanabi"]["hands"] for (colour, rank), *_ in hand]
    assert page.locator("#world .card").all_text_contents()[5:] == faces
    assert page.locator("#world .heat").count() == 125 and page.locator("#world .truth").count() == 5
    for (_, colours, ranks, *_), shares in zip(frame["hanabi"]["hands"][0], frame["hand"], strict=True):
        allowed = [5 * "RYGWB".index(colour) + rank - 1 for colour in colours for rank in ranks]
        assert sum(shares[card] for card in allowed) == pytest.approx(1, abs=0.02)
    assert "van-den-bergh" in page.locator("#types").inner_text()
    page.locator("#truth").uncheck()
    assert page.locator("#world .card").all_text_contents()[5:] == ["?"] * 5 + faces[5:]
    assert page.locator("#world .truth").count() == 0


def test_a_replay_of_the_crowd_shows_each_goals_belief_and_forecasts_that_follow_it(visit, tmp_path):
    replay = cp.replay(cp.make("crowd", max_steps=9), simulations=100, particles=300, preparation=0)
    replay.save(tmp_path / "replay.html")
    page, frame = visit(tmp_path / "replay.html"), replay._frames[5]
    page.locator("#slider").fill("5")
    assert [page.locator(f"#world .{part}").count() for part in ("own", "other", "goal", "path")] == [1, 8, 32, 96]
    for marginal, path in zip(frame["marginals"], frame["forecast"]["paths"], strict=False):
        assert (path[-1][0] > path[0][0]) == marginal["trueType"].endswith("east")
    assert "True type" in page.locator("#marginals").inner_text() and "Risk" in page.locator("#actions").inner_text()
    page.locator("#truth").uncheck()
    assert page.locator("#world .other").count() == 0 and "True type" not in page.locator("#marginals").inner_text()
