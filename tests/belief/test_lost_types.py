"""The type posterior while the belief is lost."""

import numpy as np
import pytest
from toys import Guessing

import coplayer as cp
from coplayer.belief.explainer import Explainer, Result


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::coplayer.SurpriseWarning")
def test_a_guess_with_only_types_that_the_sample_has_lost_keeps_finite_weights(monkeypatch):
    game = Guessing()
    bots = {"heads": cp.Bot(lambda: Always(0)), "tails": cp.Bot(lambda: Always(1))}
    tracker = cp.Tracker(game, cp.Population(game, bots), simulations=1, particles=20, seed=0)
    tracker.reset(game.initial(np.random.default_rng(0))[1][0])
    track = tracker._episode.updater.posterior.leader
    tails = track.stage._replace(held=track.held._make(each[track.held.types == 1] for each in track.held))
    tracker.update(0, game.step(0, (0, 0), np.random.default_rng(0))[1][0])
    assert tracker.belief.type_probabilities() == {"heads": 1, "tails": 0}

    monkeypatch.setattr(Explainer, "explained", lambda *_: Result(tails, is_surprise=True, is_lost=True))
    tracker.update(0, game.step(0, (0, 0), np.random.default_rng(0))[1][0])
    assert tracker.belief.is_lost and tracker.belief.type_probabilities() == {"heads": 1, "tails": 0}
    assert sum(chance for chance, _ in tracker.belief.state_probabilities()) == pytest.approx(1)


class Always:
    def __init__(self, action):
        self.action = action

    def act(self, observation):
        return self.action
