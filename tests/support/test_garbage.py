"""No step waits for a collection of all of Python's objects."""

import gc

import coplayer as cp


class Hoarding(cp.Game):
    """Keeps so many new objects in a step that Python would look through all that it has."""

    action_counts, max_steps, hoard = (1,), 3, None

    def initial(self, rng):
        return 0, [0]

    def step(self, state, actions, rng):
        if self.hoard == []:
            self.hoard += ([] for _ in range(len(gc.get_objects())))
        return 0, [int(rng.random() < 0.5)], [0.0], [False]


def test_a_full_collection_is_put_off_until_after_the_step():
    game, thresholds, generations = Hoarding(), gc.get_threshold(), []
    tracker = cp.Tracker(game, simulations=10, seed=0)
    tracker.reset(0)

    def note(phase, info):
        generations.append(info["generation"])

    game.hoard = []
    gc.callbacks.append(note)
    try:
        tracker.update(0, 1)
    finally:
        gc.callbacks.remove(note)
    assert game.hoard and generations and max(generations) < 2
    assert gc.get_threshold() == thresholds
