"""An adapted game plays as its library's own loop does, and a warning's remedy fits its case."""

import gymnasium
import numpy as np
import pettingzoo
import pyspiel
import pytest
from gymnasium import spaces

import coplayer as cp
from coplayer.adapters import gymnasium as gymnasium_adapter
from coplayer.contracts.inspection.game_calls import rebuilt
from coplayer.objects.plain_data import stand_in

QUICK = {"simulations": 60, "particles": 50, "seed": 0, "preparation": 0, "payoff_episodes": 1}


class Errand(gymnasium.Env):
    action_space, observation_space = spaces.Discrete(3), None

    def reset(self, seed=None, options=None):
        self.place = (options or {}).get("place", 0)
        return self._seen(), {}

    def step(self, action):
        self.place += 1
        return self._seen(), float(action), self.place >= 4, False, {}

    def _seen(self):
        return {"place": self.place, "action_mask": np.array([1, 1, self.place % 2])}


@pytest.mark.parametrize(
    ("field", "change", "words"),
    [
        ("observations", lambda seen: [seen[0] | {"place": 9}], "what agent 0 sees"),
        ("legal", lambda legal: [(0,)], "agent 0's mask"),
        ("rewards", lambda rewards: [rewards[0] + 1], "agent 0's reward"),
        ("done", lambda done: [True], "the episode's end"),
    ],
)
def test_the_check_names_what_an_adapter_gets_wrong(monkeypatch, field, change, words):
    def faulty_step(*arguments):
        view = usual(*arguments)
        return view._replace(**{field: change(getattr(view, field))})

    cp.check_game(cp.from_gymnasium(Errand()), episodes=2)
    usual = gymnasium_adapter._Gymnasium.step
    monkeypatch.setattr(gymnasium_adapter._Gymnasium, "step", faulty_step)
    with pytest.raises(cp.InputError, match=f"differs from its library's own loop in {words}"):
        cp.check_game(cp.from_gymnasium(Errand()), episodes=2)


def test_a_step_limit_that_the_environment_does_not_keep_is_found():
    class Repeating(gymnasium.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:3], False, {}

    assert cp.from_gymnasium(gymnasium.wrappers.TimeLimit(Errand(), 2)).max_steps == 2
    assert cp.from_gymnasium(Repeating(gymnasium.wrappers.TimeLimit(Errand(), 2))).max_steps is None
    env = Errand()
    env._max_episode_steps = 2
    with pytest.raises(cp.InputError, match="the episode's end.*max_steps="):
        cp.check_game(cp.from_gymnasium(env), episodes=1)
    cp.check_game(cp.from_gymnasium(env, max_steps=2), episodes=1)


def test_a_given_state_has_the_mask_of_its_observation():
    env, planner = Errand(), cp.Planner(cp.from_gymnasium(Errand()), **QUICK)
    for place, best in ((2, 1), (3, 2)):
        planner.reset(env.reset(options={"place": place})[0], state=env)
        assert planner.plan().action == best


def test_a_lone_agent_is_told_to_pass_the_state_and_never_to_add_a_type():
    env, planner = Errand(), cp.Planner(cp.from_gymnasium(Errand()), **QUICK)
    elsewhere = env.reset(options={"place": 2})[0]
    with pytest.warns(cp.SurpriseWarning, match="state=") as caught:
        planner.reset(elsewhere)
        planner.plan()
        planner.reset(env.reset()[0])
        planner.update(0, elsewhere)
        planner.plan()
    assert len(caught) == 2 and not any(word in str(each.message) for each in caught for word in ("type", "popul"))


@pytest.mark.parametrize(
    ("space", "mask", "allowed"),
    [
        (spaces.MultiDiscrete([2, 2]), np.array([1, 1, 1, 0], bool), [[0, 0], [1, 0]]),
        (spaces.MultiBinary(2), np.array([0, 1, 1, 1], bool), [[1, 0], [1, 1]]),
        (spaces.MultiBinary(3), np.array([2, 0, 1], np.int8), [[0, 0, 1], [1, 0, 1]]),
        (spaces.MultiDiscrete([[2], [3]]), ((np.array([0, 1]),), (np.array([0, 0, 1]),)), [[[1], [2]]]),
    ],
)
def test_a_mask_of_parts_means_what_its_library_says(space, mask, allowed):
    class Masked(gymnasium.Env):
        action_space, observation_space = space, spaces.Discrete(1)
        reset = lambda self, seed=None, options=None: (0, {})  # noqa: E731
        step = lambda self, action: (0, 0.0, True, False, {})  # noqa: E731
        action_masks = lambda self: mask  # noqa: E731

    game = cp.from_gymnasium(Masked())
    legal = game.legal_actions(game.initial(np.random.default_rng(0))[0], 0)
    assert [game.env_action(action).tolist() for action in legal] == allowed


class Tipping(pettingzoo.AECEnv):
    """At each of four moves the mover earns 1, and the other the action. It clears `rewards` after adding them up."""

    def __init__(self):
        self.metadata, self.possible_agents, self.max_cycles = {}, ["a", "b"], 2

    def action_space(self, agent):
        return spaces.Discrete(3)

    def observe(self, agent):
        return self.moves

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.moves = ["a", "b"], "a", 0
        self.rewards, self._cumulative_rewards = dict.fromkeys("ab", 0), dict.fromkeys("ab", 0)
        self.terminations, self.truncations = dict.fromkeys("ab", False), dict.fromkeys("ab", False)
        self.infos = {"a": {}, "b": {}}

    def step(self, action):
        mover = self.agent_selection
        if self.terminations[mover]:
            return self._was_dead_step(action)
        self.moves += 1
        self.agent_selection, self._cumulative_rewards[mover] = "ab"[self.moves % 2], 0
        self.rewards = {mover: 1, self.agent_selection: action}
        self.terminations = dict.fromkeys("ab", self.moves == 4)
        self._accumulate_rewards()
        self._clear_rewards()


@pytest.mark.parametrize("matches", [1, 3])
def test_rewards_that_only_last_shows_are_paid_through_every_episode_of_a_match(matches):
    if matches > 1 and not hasattr(pettingzoo.utils.wrappers, "MultiEpisodeEnv"):
        pytest.skip("This PettingZoo has no wrapper for matches.")
    env = Tipping() if matches == 1 else pettingzoo.utils.wrappers.MultiEpisodeEnv(Tipping(), matches)
    game, rng, paid = cp.from_pettingzoo(env), np.random.default_rng(0), []
    state, done = game.initial(rng)[0], [False]
    while not any(done):
        state, _, rewards, done = game.step(state, [2, 0], rng)
        paid.append(rewards)
    assert paid == [[1, 2], [0, 1]] * 2 * matches and game.max_steps == 4 * matches
    cp.check_game(game, episodes=2)


def test_observations_that_are_read_late_and_a_bots_news_skip_no_move_beside_unnumbered_chance():
    told = []

    class Listener(pyspiel.Bot):
        restart = lambda self: None  # noqa: E731
        inform_actions = lambda self, state, actions: told.append(actions)  # noqa: E731
        step = lambda self, state: state.legal_actions(1)[0]  # noqa: E731

    game, rng = cp.from_openspiel("goofspiel(num_cards=6)"), np.random.default_rng(0)
    bot = cp.Population(game, {"bot": cp.Bot(Listener)}).policies["bot"]
    state, seen = game.initial(rng)
    memory, kept, shown = bot.start(seen[1]), [], []
    told.clear()
    for card in range(4):
        state, seen, _, _ = game.step(state, [card, card], rng)
        memory = bot.advance(memory, card, seen[1])
        kept.append(seen)
        shown.append(state.spiel_state.information_state_string(0))
    assert [each[0] for each in kept] == shown and told == [[card, card] for card in range(4)]


def test_a_position_that_was_set_up_and_played_on_is_saved_as_it_is_and_equals_no_other():
    game = cp.from_openspiel("chess")
    state = game.spiel.new_initial_state("7k/8/8/8/8/8/P7/K7 w - - 0 1")
    assert game.position_of(state) != game.position_of(game.spiel.new_initial_state())
    for _ in range(3):
        restored = rebuilt(game, *stand_in(game.position_of(state)))
        assert str(restored.spiel_state) == str(state) and restored == game.position_of(state)
        state.apply_action(state.legal_actions()[0])
