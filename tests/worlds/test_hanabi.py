"""Hanabi, against OpenSpiel and the recorded games of its partners."""

import gzip
import json
import re
from collections import Counter

import numpy as np
import paper
import pytest

import coplayer as cp
from coplayer.belief.rejuvenation.rejuvenator import Rejuvenator, Renewed
from coplayer.worlds.hanabi import cards, rules

RECORDED = paper.FOLDER.parent / "hanabi/games.jsonl.gz"
NUMBERS = {f"{colour}{rank + 1}": 5 * place + rank for place, colour in enumerate("RYGWB") for rank in range(5)}
PARTNERS = ["iggi", "internal", "outer", "van-den-bergh", "piers", "flawed"]


def dealt(players, names):
    """The first state with these cards, and the rest of them."""
    count = 5 if players <= 3 else 4
    numbers = [NUMBERS[name] for name in names]
    hands = [sum(numbers[count * seat + slot] << 5 * slot for slot in range(count)) for seat in range(players)]
    return rules.first_state(tuple(hands)), numbers[count * players :]


def as_openspiel_writes(view):
    """The observation string, from the readable properties alone. The discards are sorted."""

    def line(slot):
        told = (slot.colours if slot.colour_told else "X") + (str(slot.ranks[0]) if slot.rank_told else "X")
        return f"{slot.card or 'XX'} || {told}|{slot.colours}{''.join(map(str, slot.ranks))}\n"

    hands = "-----\n".join("".join(map(line, slots)) for slots in [view.hand, *view.others.values()])
    stacks = "".join(f"{colour}{height} " for colour, height in view.stacks.items())
    head = f"Life tokens: {view.lives}\nInfo tokens: {view.tokens}\nFireworks: {stacks}\nHands:\n"
    return f"{head}{hands}Deck size: {view.deck_size}\n", sorted(map(str, view.discards))


@pytest.mark.parametrize("players", [2, 3, 4, 5])
def test_it_agrees_with_openspiel_step_for_step(players):
    pyspiel = pytest.importorskip("pyspiel")
    from coplayer.adapters.openspiel.hanabi import view_in

    game, spiel = cp.make("hanabi", players=players), pyspiel.load_game("hanabi", {"players": players})
    assert game.action_counts == (spiel.num_distinct_actions(),) * players
    rng, endings = np.random.default_rng(players), Counter()
    for episode in range(9):
        (state, views), theirs = game.initial(rng), spiel.new_initial_state()
        for seat in range(players):
            for slot in views[seat - 1].others[seat]:
                theirs.apply_action(NUMBERS[str(slot.card)])
        for _ in range(game.max_steps):
            (seat,) = game.agents_to_act(state)
            legal = list(game.legal_actions(state, seat))
            assert (seat, legal) == (theirs.current_player(), theirs.legal_actions())
            assert legal == views[seat].legal_actions
            # Random play soon loses its lives, so two games in three peek, and reach the end of the deck.
            hand = views[seat - 1].others[seat]
            plays = {views[seat].play(place): views[seat].is_playable(slot.card) for place, slot in enumerate(hand)}
            wanted = [action for action in legal if plays.get(action, episode % 3 == 1 or not any(plays.values()))]
            action = int(rng.choice(wanted if episode % 3 and wanted else legal))
            before = theirs.returns()[0]
            state, views, rewards, done = game.step(state, [action * (each == seat) for each in range(players)], rng)
            theirs.apply_action(action)
            if theirs.is_chance_node():
                theirs.apply_action(NUMBERS[str(views[seat - 1].others[seat][-1].card)])
            assert list(rewards) == [theirs.returns()[0] - before] * players
            assert list(done) == [theirs.is_terminal()] * players
            for each, view in enumerate(views):
                table, discards = theirs.observation_string(each).replace("Cur player\n", "").split("Discards:")
                assert as_openspiel_writes(view) == (table, sorted(discards.split()))
            assert view_in(theirs, state.turn) == views[state.turn]
            if done[0]:
                break
        assert theirs.is_terminal()
        endings["lives" if state.lives == 0 else "deck"] += 1
    assert endings["lives"] and endings["deck"]


@pytest.mark.skipif(not RECORDED.exists(), reason="The recorded games are not in ../shared/hanabi.")
def test_every_recorded_move_is_one_that_its_partner_may_make():
    partners = cp.load_population("hanabi").policies
    assert list(partners) == PARTNERS
    with gzip.open(RECORDED) as file:
        games = list(map(json.loads, file))
    surprise = expected = variance = 0.0
    for recorded in games:
        state, deck = dealt(2, recorded["cards"].split())
        for action in recorded["moves"]:
            assert not rules.is_over(state)
            seat, partner = state.turn, partners[recorded["players"][state.turn]]
            chances = np.array(partner.probabilities(partner.start(rules.view_of(state, seat))))
            assert chances[action] > 0, (recorded, state)
            if chances[action] < 1:
                logs = np.log(possible := chances[chances > 0])
                surprise -= np.log(chances[action])
                expected -= possible @ logs
                variance += possible @ logs**2 - (possible @ logs) ** 2
            state = rules.after_move(state, action)
            if action < 10 and state.deck and not rules.is_over(state):
                state = rules.after_draw(state, seat, deck.pop(0))
        assert rules.is_over(state) and rules.score(state) == recorded["score"]
    assert len(games) == 540
    assert abs(surprise - expected) < 4 * variance**0.5  # The random moves also have the right probabilities.


def test_each_copy_is_as_likely_to_be_drawn():
    pile, rng = cards.FULL_DECK - 2 * cards.one(0) - cards.one(4) - cards.one(11), np.random.default_rng(0)
    counts = np.bincount([cards.drawn(pile, rng) for _ in range(10_000)])
    expected = np.bincount(cards.cards_in(pile)) / 46 * 10_000
    assert counts[4] == 0
    assert (np.square(counts - expected) / expected.clip(min=1)).sum() < 50  # Chi-squared of 23 degrees, at 0.001.


def test_each_compiled_partner_has_its_known_score_beside_itself():
    payoffs = cp.load_population("hanabi").payoffs(episodes=500, workers=1)
    known = [15.80, 10.09, 13.83, 15.99, 16.99, 0.0]  # Of an independent program, with 40,000 games each.
    assert (abs(np.diag(payoffs.mean_returns) - known) < 2 * np.diag(payoffs.ci95) + 0.02).all()  # 4 standard errors.


def test_a_robust_belief_keeps_its_hand_beside_a_partner_that_it_does_not_know():
    built_in, rng = cp.load_population("hanabi"), np.random.default_rng(0)
    game, players = built_in.game, [built_in.policies[name] for name in ("piers", "internal")]
    known = cp.Population(game, {name: built_in.policies[name] for name in ("iggi", "piers")})
    tracker = cp.Tracker(game, known, robust=True, simulations=300, seed=0)
    state, views = game.initial(rng)
    tracker.reset(views[0])
    for _ in range(12):
        actions = []
        for seat, policy in enumerate(players):
            actions.append(int(rng.choice(20, p=policy.probabilities(policy.start(views[seat])))))
            state, views, _, _ = game.step(state, [actions[seat]] * 2, rng)
        tracker.update(actions[0], views[0])
        assert {rules.view_of(each, 0) for _, each in tracker.belief.state_probabilities()} == {views[0]}
    assert tracker.belief.unknown_probability > 0.99


@pytest.mark.parametrize("players", [2, 3, 5])
def test_a_start_given_a_first_observation_leads_to_that_observation(players):
    game, rng = cp.make("hanabi", players=players), np.random.default_rng(0)
    for _ in range(30):
        first, views = game.initial(rng)
        state = first
        agent = int(rng.integers(min(players, 3)))
        while state.turn != agent:
            state, views, _, _ = game.step(state, [rng.choice(game.legal_actions(state, state.turn))] * players, rng)
        start, _ = game.initial_given(agent, views[agent], rng)
        assert rules.view_of(start, agent) == rules.view_of(first, agent)
        own = rules.view_of(start, (agent + 1) % players).others[agent]
        assert all(slot.card in told.candidates for slot, told in zip(own, views[agent].hand, strict=True))


def test_the_readable_observation_names_the_moves_and_the_actions():
    game, rng = cp.make("hanabi", players=3), np.random.default_rng(0)
    state, _ = dealt(3, ["R1", "R2", "R3", "R4", "R5", "Y1", "B1", "Y3", "Y4", "Y5", "G1", "G2", "G3", "G4", "G5"])
    view = rules.view_of(state, 0)
    assert (view.discard(1), view.play(1), view.hint("Y"), view.hint("G", to=2), view.hint(1, to=2)) == (
        1,
        6,
        11,
        17,
        25,
    )
    state, views, _, _ = game.step(state, (view.hint(1), 0, 0), rng)
    assert [(slot.card, slot.ranks, slot.rank_told) for slot in views[1].hand[1:3]] == [
        (None, (1,), True),
        (None, (2, 3, 4, 5), False),
    ]
    state, views, rewards, _ = game.step(state, (0, views[1].play(1), 0), rng)
    assert views[2].moves == [(0, 20, "hint", None, None, 1, 1), (1, 6, "play", 1, ("B", 1), None, None)]
    assert list(rewards) == [1, 1, 1] and views[2].stacks == {"R": 0, "Y": 0, "G": 0, "W": 0, "B": 1}
    for wrong, message in [((6,), "rank must be"), (("red",), "colour"), (("R", 0), "itself")]:
        with pytest.raises(cp.InputError, match=message):
            view.hint(*wrong)


def test_wrong_settings_and_illegal_moves_are_refused():
    for settings, message in [({"players": 6}, "from 2 to 5"), ({"players": 3, "agent_count": 3}, "one of them")]:
        with pytest.raises(cp.InputError, match=message):
            cp.make("hanabi", **settings)
    game = cp.make("hanabi")
    state, _ = dealt(2, ["R1", "R2", "R3", "R4", "R5", "Y1", "Y2", "Y3", "Y4", "Y5"])
    for action in (0, 10, 20, -1):  # A discard with all tokens, and a hint that touches nothing.
        with pytest.raises(cp.InputError, match=re.escape("legal_actions(state")):
            game.step(state, (action, 0), np.random.default_rng(0))


def test_what_the_bridge_reads_does_not_depend_on_the_players_own_cards():
    pyspiel = pytest.importorskip("pyspiel")
    from coplayer.adapters.openspiel.hanabi import view_in

    states = []
    for own, drawn in (("R1 R2 R3 R4 R5", "W1"), ("R1 G2 B3 B4 W4", "G5")):
        states.append(state := pyspiel.load_game("hanabi(players=2)").new_initial_state())
        for action in [*map(NUMBERS.get, f"{own} Y1 Y2 Y3 Y4 Y5".split()), 5, NUMBERS[drawn], 5, NUMBERS["B1"]]:
            state.apply_action(action)
    assert view_in(states[0], 0) == view_in(states[1], 0) and view_in(states[0], 1) != view_in(states[1], 1)
    assert [move.card for move in view_in(states[0], 0).moves] == [("R", 1), ("Y", 1)]


def test_a_planner_takes_a_seat_in_openspiels_game_and_refuses_other_rules():
    pyspiel = pytest.importorskip("pyspiel")
    from coplayer.adapters.openspiel.hanabi import view_in

    game = cp.make("hanabi")
    partner = cp.load_population("hanabi").policies["outer"]
    planner = cp.Planner(game, agent=1, simulations=300, search_policy="piers", preparation=0, seed=0)
    bot, rng = cp.openspiel_bot(planner), np.random.default_rng(0)
    state = pyspiel.load_game("hanabi(players=2)").new_initial_state()
    while not state.is_terminal():
        if state.is_chance_node():
            actions, chances = zip(*state.chance_outcomes(), strict=True)
            state.apply_action(rng.choice(actions, p=chances))
        elif state.current_player() == 0:
            state.apply_action(rng.choice(20, p=partner.probabilities(partner.start(view_in(state, 0)))))
        else:
            state.apply_action(bot.step(state))
    assert state.returns()[1] >= 10 and planner.belief.type_probabilities()["outer"] > 0.9

    for settings, message in [({"players": 3}, "players=3"), ({"players": 2, "colors": 4}, "colors=5")]:
        state = pyspiel.load_game("hanabi", settings).new_initial_state()
        while state.current_player() != 1:
            state.apply_action(state.legal_actions()[-1])
        with pytest.raises(cp.InputError, match=message):
            bot.step(state)


@pytest.mark.parametrize("players", [2, 4])
def test_the_game_and_its_partners_keep_their_contracts(players):
    game = cp.make("hanabi", players=players)
    cp.check_game(game, episodes=3)
    for partner in cp.load_population("hanabi", game).policies.values():
        cp.check_policy(game, partner, episodes=1)


def test_the_population_is_saved_and_fits_any_number_of_players(tmp_path):
    game = cp.make("hanabi", players=3)
    cp.load_population("hanabi", game).save(tmp_path)
    population = cp.load_population(tmp_path)
    assert population.game.players == 3 and population.independent and list(population.policies) == PARTNERS
    iggi = cp.Population(game, {"iggi": cp.load_population("hanabi").policies["iggi"]})
    assert cp.evaluate(game, iggi, method="iggi", episodes=3).mean_return > 10


def test_a_planner_follows_its_policy_while_its_hand_is_one_guess(monkeypatch):
    """Without moves, a hand that a search has found stays the only one."""
    built_in, rng = cp.load_population("hanabi"), np.random.default_rng(0)
    game, partner = built_in.game, built_in.policies["piers"]
    planner = cp.Planner(game, built_in, simulations=40, particles=20, preparation=0, seed=0)
    monkeypatch.setattr(Rejuvenator, "renewed", lambda _, stage, *__: Renewed(stage))
    state, views = game.initial(rng)
    planner.reset(views[0])
    searched, guessed = [], []
    for _ in range(12):
        decision = planner.plan()
        (guessed if len(planner.belief.state_probabilities()) == 1 else searched).append(decision.simulations)
        state, views, _, _ = game.step(state, [decision.action] * 2, rng)
        theirs = int(rng.choice(20, p=partner.probabilities(partner.start(views[1]))))
        state, views, _, _ = game.step(state, [theirs] * 2, rng)
        planner.update(decision.action, views[0])
    assert planner.belief.surprises == 0
    assert set(guessed) == {0} and searched[0] == 40
