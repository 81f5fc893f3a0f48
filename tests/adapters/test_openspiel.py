"""OpenSpiel's games, policies and bots, against OpenSpiel's own answers."""

import dataclasses
import itertools
import pickle
import random
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import coplayer as cp
from coplayer.contracts.game import identity
from coplayer.contracts.inspection.evidence import as_state
from coplayer.contracts.inspection.rollouts import random_returns
from coplayer.planner.planner import engine_of

pyspiel = pytest.importorskip("pyspiel")
from open_spiel.python import policy  # noqa: E402
from open_spiel.python.algorithms import evaluate_bots, expected_game_score  # noqa: E402
from open_spiel.python.bots.policy import PolicyBot  # noqa: E402
from open_spiel.python.bots.uniform_random import UniformRandomBot  # noqa: E402

KUHN = pyspiel.load_game("kuhn_poker")
PASS, BET = 0, 1
JACK, QUEEN, KING = range(3)
QUICK = {"simulations": 200, "particles": 100, "preparation": 0, "meta_policy": "uniform", "seed": 0}
SMALL_HANABI = "hanabi(players=2,colors=2,ranks=3,hand_size=2)"


def after(spiel, *actions):
    state = spiel.new_initial_state()
    for action in actions:
        state.apply_action(action)
    return state


def honest():
    """Bets a king, a queen half of the time, and never a jack."""
    table = policy.TabularPolicy(KUHN)
    for key in table.state_lookup:
        table.policy_for_key(key)[:] = [1 - int(key[0]) / 2, int(key[0]) / 2]
    return table


def planner_beside(types, agent=0, spiel=KUHN, **settings):
    game = cp.from_openspiel(spiel)
    return cp.Planner(game, cp.Population(game, types), agent, **QUICK | settings)


class Numbers:
    """Stands for a generator."""

    def __init__(self, *numbers):
        self.left = list(numbers)

    def random(self):
        return self.left.pop(0)


@pytest.mark.parametrize(
    "name",
    ["leduc_poker(players=3)", "goofspiel(num_cards=4)", SMALL_HANABI, "cliff_walking", "blackjack", "matrix_pd"],
)
def test_an_episode_is_openspiels_own_with_the_same_moves(name):
    game, spiel, rng = cp.from_openspiel(name), pyspiel.load_game(name), np.random.default_rng(0)
    cp.check_game(pickle.loads(pickle.dumps(game)), episodes=2)
    players = range(spiel.num_players())
    kind = "information_state_string" if spiel.get_type().provides_information_state_string else "observation_string"
    for _ in range(5):
        (state, observations), real = game.initial(rng), spiel.new_initial_state()
        returns, done = np.zeros(len(players)), [False]
        while True:
            while real.is_chance_node():
                real.apply_action(state.spiel_state.history()[len(real.history())])
            assert list(observations) == [getattr(real, kind)(player) for player in players]
            assert game.draw(state) == str(real)
            if done[0]:
                break
            actors = [player for player in players if real.legal_actions(player)]
            assert game.agents_to_act(state) == actors
            assert all(list(game.legal_actions(state, player)) == real.legal_actions(player) for player in actors)
            actions = [rng.choice(game.legal_actions(state, player)) for player in players]
            real.apply_actions(actions) if real.is_simultaneous_node() else real.apply_action(actions[actors[0]])
            state, observations, rewards, done = game.step(state, actions, rng)
            returns += rewards
        assert real.is_terminal()
        assert returns == pytest.approx(real.returns())


def test_one_random_number_makes_a_small_deal_and_its_interval_is_told():
    game = cp.from_openspiel("kuhn_poker")
    grid = [Numbers((place + 0.5) / 6) for place in range(6)]
    deals = [game.initial(numbers)[0].spiel_state.history() for numbers in grid]
    assert deals == [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]]
    assert not any(numbers.left for numbers in grid)
    assert game.initial(Numbers(0.4))[0].interval == pytest.approx((2 / 6, 3 / 6))


def test_rewards_come_when_they_are_earned():
    game, rng = cp.from_openspiel("cliff_walking"), np.random.default_rng(0)
    up = 1
    state, _, rewards, done = game.step(game.initial(rng)[0], [up], rng)
    assert (list(rewards), list(done)) == ([-1], [False])
    given = as_state(game, state.spiel_state)
    assert list(game.step(given, [up], rng)[2]) == [-1]


def test_observations_that_are_read_late_are_still_those_of_their_step():
    game, rng = cp.from_openspiel("kuhn_poker"), np.random.default_rng(0)
    state, first = game.initial(Numbers(0.3))
    second = game.step(state, [PASS, 0], rng)[1]
    game.step(state, [0, BET], rng)
    assert (list(first), list(second)) == (["0", "2"], ["0p", "2p"])


def test_an_illegal_action_never_reaches_openspiel():
    game, rng = cp.from_openspiel("leduc_poker"), np.random.default_rng(0)
    with pytest.raises(cp.InputError, match="Action 0 is not legal for player 0"):
        game.step(game.initial(rng)[0], [0, 0], rng)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("leduk_poker", "Did you mean 'leduc_poker'"),
        ("kuhn_poker(cards=4)", "Unknown parameter 'cards'. Available parameters are: players"),
        ("kuhn_poker(players=50)", "cannot make kuhn_poker"),
        ("kuhn_poker(", "Missing closing bracket"),
        ("mfg_crowd_modelling", "mean-field"),
        ("negotiation", "samples chance"),
        (KUHN.new_initial_state(), "Expected a pyspiel game"),
    ],
)
def test_a_game_is_refused_with_its_reason_and_without_noise(given, message, capfd):
    with pytest.raises(cp.InputError, match=message):
        cp.from_openspiel(given)
    assert capfd.readouterr() == ("", "")


def test_settings_reach_the_game():
    game = cp.from_openspiel("leduc_poker", players=3, max_steps=4, discount=0.5)
    assert identity(game) == "openspiel:leduc_poker(players=3)"
    assert (game.action_counts, game.max_steps, game.discount) == ((3, 3, 3), 4, 0.5)
    with pytest.raises(cp.InputError, match="discount"):
        cp.from_openspiel(KUHN, discount=2)
    with pytest.raises(cp.InputError, match="already loaded"):
        cp.from_openspiel(KUHN, players=3)


def test_the_adapter_can_be_imported_without_openspiel():
    program = "import sys; sys.modules['pyspiel'] = None; import coplayer.adapters.openspiel.game"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_belief_follows_bayes_rule_and_merges_equal_states():
    planner = planner_beside({"honest": honest(), "random": policy.UniformRandomPolicy(KUHN)}, particles=4000)
    planner.reset(after(KUHN, JACK, KING).information_state_string(0))
    planner.update(PASS, after(KUHN, JACK, KING, PASS, BET).information_state_string(0))
    # A bet has the chances 1/2 and 1 from the honest queen and king, and 1/2 from each random one. With at least
    # 2,000 draws that fit, the standard error is below 0.012.
    assert planner.belief.type_probabilities()["honest"] == pytest.approx(0.6, abs=0.04)
    states = {tuple(state.spiel_state.history()): chance for chance, state in planner.belief.state_probabilities()}
    assert states == pytest.approx({(JACK, KING, PASS, BET): 0.6, (JACK, QUEEN, PASS, BET): 0.4}, abs=0.04)


def test_a_given_state_is_cloned_and_checked():
    planner, real = planner_beside({"honest": honest()}), after(KUHN, QUEEN, JACK)
    planner.reset("1", state=real)
    planner.plan()
    assert real.history() == [QUEEN, JACK]
    real.apply_action(BET)
    assert [state.spiel_state.history() for _, state in planner.belief.state_probabilities()] == [[QUEEN, JACK]]
    three = after(pyspiel.load_game("kuhn_poker(players=3)"), 0, 1, 2)
    for state, message in [("1", "must be a pyspiel state"), (after(KUHN, QUEEN), "chance node"), (three, "not of")]:
        with pytest.raises(cp.InputError, match=message):
            planner.reset("1", state=state)


def honest_in_cpp():
    return policy.python_policy_to_pyspiel_policy(honest())


RANDOM, MEEK = policy.UniformRandomPolicy(KUHN), policy.FirstActionPolicy(KUHN)
SHARED_TABLE = honest()
AGENTS = {
    "table": (honest, honest()),
    "C++ table": (honest_in_cpp, honest()),
    "policy": (lambda: MEEK, MEEK),
    "C++ policy": (lambda: pyspiel.PreferredActionPolicy([PASS, BET]), MEEK),
    "bot": (lambda: cp.Bot(lambda player: PolicyBot(player, np.random.default_rng(0), SHARED_TABLE)), honest()),
    "C++ bot": (lambda: cp.Bot(lambda player: pyspiel.make_uniform_random_bot(player, 0)), RANDOM),
    "stateful C++ bot": (lambda: cp.Bot(lambda player: pyspiel.make_stateful_random_bot(KUHN, player, 0)), RANDOM),
}


@pytest.mark.parametrize("kind", AGENTS)
def test_an_agent_earns_what_openspiel_expects_of_it(kind):
    make, like = AGENTS[kind]
    bold = policy.tabular_policy_from_callable(KUHN, lambda state: {BET: 1.0})
    game = cp.from_openspiel(KUHN)
    population = cp.Population(game, {"tested": make(), "bold": bold}, {"tested": 1}, agents={"bold": [0]})
    payoffs = population.payoffs(0, episodes=500)
    for row, own in enumerate([like, bold]):
        expected = expected_game_score.policy_value(KUHN.new_initial_state(), [own, like])[0]
        assert abs(payoffs.mean_returns[row, 0] - expected) <= 2 * payoffs.ci95[row, 0]  # Four standard errors.
    cp.check_policy(game, make(), episodes=3)


@pytest.mark.parametrize("kind", AGENTS)
def test_an_agent_guides_the_search_from_plain_strings(kind):
    planner = planner_beside({"tested": AGENTS[kind][0]()}, agent=1)
    for card, best in [(KING, BET), (JACK, PASS)]:  # After a bet, calling wins 2 or loses 2, and folding loses 1.
        planner.reset(f"{card}p" if AGENTS[kind][1] is MEEK else f"{card}b")
        decision = planner.plan()
        if AGENTS[kind][1] is MEEK:  # It folds to every bet.
            assert decision.values[BET] == pytest.approx(1)
        else:
            assert decision.action == best


def test_a_bot_that_is_made_for_one_player_plays_only_that_one():
    bots = {"python": lambda: UniformRandomBot(1, np.random), "c++": lambda: pyspiel.make_uniform_random_bot(1, 0)}
    population = cp.Population(cp.from_openspiel(KUHN), {name: cp.Bot(make) for name, make in bots.items()})
    assert [list(each.agents) for each in population.policies.values()] == [[1], [1]]


class Mirror(pyspiel.Bot):
    """Bets only if it was told of a bet."""

    def __init__(self):
        super().__init__()
        self.told = []

    def inform_action(self, state, player, action):
        self.told.append((len(state.history()), player, action))

    def step(self, state):
        assert [moves for moves, _, _ in self.told] == [0, 1, 2]
        return self.told[-1][2]


def test_each_copy_of_a_bot_is_told_its_own_simulations_moves():
    planner = planner_beside({"mirror": cp.Bot(Mirror, agents=[1])})
    planner.reset(str(KING))
    assert planner.plan().values == pytest.approx((1, 2))


def test_agents_that_cannot_be_simulated_are_refused(capfd):
    game = cp.from_openspiel("repeated_game(stage_game=matrix_rps(),num_repetitions=5)")
    with pytest.raises(cp.InputError, match="has no restart_at"):
        cp.Population(cp.from_openspiel(KUHN), {"rock": cp.Bot(lambda: pyspiel.make_roshambo_bot(1, "rockbot"))})
    with pytest.raises(cp.InputError, match=r"coplayer.Bot\(make\)"):
        cp.Population(game, {"bare": pyspiel.make_uniform_random_bot(1, 0)})
    with pytest.raises(cp.InputError, match="cannot play"):
        cp.Population(game, {"kuhn": honest()})
    assert not capfd.readouterr().err


def test_a_guide_that_peeks_is_never_shown_the_real_deal():
    """A real episode's observation carries its state, for the real opponent's sake."""
    shown = Counter()

    class Peeking(policy.Policy):
        def action_probabilities(self, state, player_id=None):
            shown[state.history()[1]] += state.history() == [0, state.history()[1]]
            return {action: 1 / len(state.legal_actions()) for action in state.legal_actions()}

    spiel = pyspiel.load_game("leduc_poker")
    game = cp.from_openspiel(spiel)
    population = cp.Population(game, {"peeking": Peeking(spiel, [0, 1])})
    planner, seen = cp.Planner(game, population, **QUICK | {"simulations": 5}), []
    for other_card in (0.1, 0.9):
        shown.clear()
        planner.reset(game.initial(Numbers(0.0, other_card))[1][0], seed=1)
        seen.append((planner.plan(), +shown))
    assert seen[0][1]
    assert seen[0] == seen[1]


class Veiled:
    """A state that shows only what one player may know."""

    def __init__(self, state, player):
        self._answers = {
            "legal": {player: state.legal_actions(player)},
            "seen": {player: state.information_state_string(player)},
        }

    def legal_actions(self, player):
        return self._answers["legal"][player]

    def information_state_string(self, player):
        return self._answers["seen"][player]


def test_the_bot_reads_only_its_string_and_its_legal_actions():
    bot = cp.openspiel_bot(planner_beside({"honest": honest()}))
    bot.force_action(Veiled(after(KUHN, QUEEN, KING), 0), PASS)
    assert bot.step(Veiled(after(KUHN, QUEEN, KING, PASS, BET), 0)) == PASS  # Only a king can have bet.


def test_the_bot_takes_up_an_episode_in_the_middle():
    planner, state = planner_beside({"honest": honest()}), after(KUHN, QUEEN, KING, PASS, BET)
    bot = cp.openspiel_bot(planner)
    bot.restart_at(state)
    assert bot.step(state) == PASS
    assert [each.spiel_state.history() for _, each in planner.belief.state_probabilities()] == [state.history()]


@pytest.mark.parametrize("seat", [0, 1])
def test_the_bot_wins_every_hand_from_a_player_who_always_folds(seat):
    bots = [pyspiel.make_policy_bot(KUHN, 1 - seat, 0, pyspiel.PreferredActionPolicy([PASS, BET]))]
    bots.insert(seat, cp.openspiel_bot(planner_beside({"meek": MEEK}, seat, simulations=50)))
    for seed in range(4):
        assert pyspiel.evaluate_bots(KUHN.new_initial_state(), bots, seed)[seat] == 1
        assert evaluate_bots.evaluate_bots(KUHN.new_initial_state(), bots, np.random.default_rng(seed))[seat] == 1


def test_the_bot_finds_out_its_opponent_in_simultaneous_moves():
    spiel = pyspiel.load_game("repeated_game(stage_game=matrix_rps(),num_repetitions=4)")
    types = {f"always-{throw}": pyspiel.PreferredActionPolicy([throw]) for throw in range(3)}
    bot = cp.openspiel_bot(planner_beside(types, 1, spiel, strict=True))
    for throw in range(3):
        state = spiel.new_initial_state()
        pyspiel.evaluate_bots(
            state, [pyspiel.load_bot("fixed_action_preference", spiel, 0, {"actions": str(throw)}), bot], 0
        )
        assert state.history()[3::2] == [(throw + 1) % 3] * 3


def test_the_bot_is_given_the_state_of_a_game_of_perfect_information():
    spiel, rng = pyspiel.load_game("breakthrough(rows=6,columns=3)"), random.Random(0)
    planner = planner_beside({"random": pyspiel.UniformPolicy()}, 0, spiel, simulations=5, particles=1, strict=True)
    bot, state = cp.openspiel_bot(planner), spiel.new_initial_state()
    for _ in range(2):
        action = bot.step(state)
        assert [each.spiel_state.history() for _, each in planner.belief.state_probabilities()] == [state.history()]
        state.apply_action(action)
        state.apply_action(rng.choice(state.legal_actions()))


def test_a_bot_needs_a_planner_of_an_openspiel_game_and_its_own_seat():
    with pytest.raises(cp.InputError, match="takes a coplayer.Planner"):
        cp.openspiel_bot(KUHN)
    with pytest.raises(cp.InputError, match="player 1, who has no move"):
        cp.openspiel_bot(planner_beside({"meek": MEEK}, 1)).step(after(KUHN, JACK, KING))


def test_remembered_steps_keep_the_chances_of_the_public_card():
    spiel = pyspiel.load_game("leduc_poker")
    game, caller = cp.from_openspiel(spiel), lambda seen: 1
    population = cp.Population(game, {"caller": caller})
    planner = cp.Planner(game, population, method="potmmcp", simulations=20_000, exploration=1e6, seed=0)
    state = spiel.new_initial_state().child(4).child(0)
    planner.reset(state.information_state_string(0))
    planner.plan()
    tree = engine_of(planner).search.runners[0].tree
    nodes = tree.nodes[: tree.totals[0]["nodes"]]
    visits = nodes["visits"][(nodes["parent"] == 0) & (nodes["action"] == 1)]
    # After a call, each of the five other cards is shown equally often. The standard error is below 0.005.
    assert visits / visits.sum() == pytest.approx([0.2] * 5, abs=0.02)


def test_a_small_deal_is_listed_exactly():
    spiel = pyspiel.load_game("leduc_poker")
    tracker = cp.Tracker(cp.from_openspiel(spiel), simulations=1, seed=0)
    tracker.reset(spiel.new_initial_state().child(0).child(2).information_state_string(0))
    assert [share for share, _ in tracker.belief.state_probabilities()] == pytest.approx([0.2] * 5, abs=1e-12)


def test_a_game_that_can_deal_anew_is_followed_to_its_end_without_the_real_hands():
    spiel, rng = pyspiel.load_game("oh_hell(players=3,num_tricks_fixed=4)"), np.random.default_rng(0)
    planner = cp.Planner(cp.from_openspiel(spiel), **QUICK | {"simulations": 2, "particles": 20})
    bot, state, are_real = cp.openspiel_bot(planner), spiel.new_initial_state(), []
    while not state.is_terminal():
        action = rng.choice(state.legal_actions())
        if state.current_player() == 0:
            action = bot.step(state)
            believed = [each.spiel_state for _, each in planner.belief.state_probabilities()]
            assert {each.information_state_string(0) for each in believed} == {state.information_state_string(0)}
            are_real += [each.history() == state.history() for each in believed]
        state.apply_action(action)
    assert planner.belief.surprises == 0 and len(are_real) > 20 and not any(are_real)


def test_the_belief_does_not_learn_from_the_resampler_which_cards_were_dealt():
    """The others hold 14 of 44 unseen cards. So 14 * 14 / 44 of a fair deal's are the real ones, give or take 1.5."""
    spiel, rng = pyspiel.load_game("oh_hell(players=3,num_tricks_fixed=7)"), np.random.default_rng(0)
    cards = rng.permutation(52)[:22].tolist()
    state, theirs = after(spiel, 7, 2, *cards), set(cards[:21]) - set(cards[:21:3])
    planner = cp.Planner(cp.from_openspiel(spiel), **QUICK | {"simulations": 1})
    cp.openspiel_bot(planner).step(state)
    shares, believed = zip(*planner.belief.state_probabilities(), strict=True)
    overlaps = [len(theirs.intersection(each.spiel_state.history()[2:])) for each in believed]
    assert len(believed) > 50 and np.dot(shares, overlaps) == pytest.approx(14 * 14 / 44, abs=0.7)


def test_random_rollouts_give_each_legal_action_its_mean_return_over_the_unseen_cards():
    """After a bet, the queen wins 1 if the other folds, and otherwise 2 or -2. After a pass, it may fold to a bet."""
    game = cp.from_openspiel(KUHN)
    states = itertools.repeat(game.position_of(after(KUHN, QUEEN, KING)))
    returns = list(itertools.islice(random_returns(game, states, 0, np.random.default_rng(0)), 8000))
    means = [np.mean([each[action] for each in returns]) for action in (PASS, BET)]
    assert means == pytest.approx([-0.25, 0.5], abs=0.15)  # A thousand deals leave an error of 0.035.


def test_random_rollouts_choose_once_their_leaders_have_held_up(monkeypatch):
    """Square 8 wins at once. A decision gets three simulations, which are too few to try each square."""
    spiel = pyspiel.load_game("tic_tac_toe")
    game, state = cp.from_openspiel(spiel), after(spiel, 6, 3, 7, 4)
    settings = {"search_policy": lambda seen: 0, "seed": 0}
    assert not cp.Planner(game, simulations=9, **settings).strategy.random_rollouts
    strategy = cp.Planner(game, seconds=10, **settings).strategy
    assert strategy.random_rollouts

    monkeypatch.setattr("coplayer.support.pacing.slices", lambda *_, **__: iter([3]))
    for rollouts in 30, 0:
        changed = dataclasses.replace(strategy, random_rollouts=rollouts, least_simulations=0)
        planner, actions = cp.Planner(game, strategy=changed, seconds=10, clock=lambda: 0.0, **settings), []
        for _ in range(30):
            planner.reset(state.information_state_string(0), state=state)
            actions.append(planner.plan().action)
        assert actions[0] == 0 and (actions[-1] == 8) == bool(rollouts)


def test_resampled_states_that_keep_the_real_history_are_not_used():
    assert cp.from_openspiel("hearts").can_redeal and not cp.from_openspiel("gin_rummy").can_redeal


def test_after_a_surprise_the_bot_believes_in_deals_that_fit_what_it_has_seen():
    game = cp.from_openspiel(KUHN)
    planner = cp.Planner(game, cp.Population(game, {"meek": lambda seen: PASS}), 1, simulations=10, seed=0)
    with pytest.warns(cp.SurpriseWarning):
        cp.openspiel_bot(planner).step(KUHN.new_initial_state().child(0).child(2).child(BET))
    histories = sorted(state.spiel_state.history() for _, state in planner.belief.state_probabilities())
    assert histories == [[0, 2, BET], [1, 2, BET]]


def test_roshambo_bots_are_kept_in_step_and_the_one_that_is_faced_is_foretold():
    spiel = pyspiel.load_game("repeated_game(stage_game=matrix_rps(),num_repetitions=60)")
    game, names = cp.from_openspiel(spiel), ("pibot", "textbot", "debruijn81", "randbot")
    types = {name: cp.Bot(lambda name=name: pyspiel.make_roshambo_bot(1, name)) for name in names}
    planner = cp.Planner(game, cp.Population(game, types), robust=True, simulations=100, seed=0)
    for name in names[:2]:
        bots = [cp.openspiel_bot(planner), pyspiel.make_roshambo_bot(1, name)]
        assert pyspiel.evaluate_bots(spiel.new_initial_state(), bots, 0)[0] >= 50
        assert planner.belief.type_probabilities()[name] > 0.99
