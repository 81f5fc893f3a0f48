"""Exact action values after any history of agent 0, by plain expectimax. It shares no code with the planner."""

import functools
import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import coplayer as cp

Belief = tuple[tuple[int, float], ...]  # (hidden state, probability)


class Hidden(NamedTuple):
    state: Any
    type: str | None  # Of agent 1, if there is one.
    memory: Any  # Its policy's, or None before its first turn.
    action: int | None  # Its latest.
    clock: int


class Oracle:
    """For one or two agents. `rules` has `initial_outcomes` and `outcomes`, and may be hidden from the planner."""

    def __init__(self, game: cp.Game, rules: Any, types: dict[str, cp.Policy]) -> None:
        self._game, self._rules, self._types = game, rules, types
        self._numbers: dict[Hidden, int] = {}
        self._hidden: list[Hidden] = []
        for name in ("starts", "_transitions", "branches", "values", "random_value"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def starts(self) -> dict[Any, tuple[float, Belief]]:
        """By first observation: its probability, and the belief."""
        found: dict[Any, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for (chance, (state, seen)), name in itertools.product(self._rules.initial_outcomes(), self._types or [None]):
            first = self._shown(Hidden(state, name, None, None, 0), seen)
            for share, _, observation, after in self._until_own_turn(first, seen[0], 0.0):
                found[observation][after] += chance * share / max(1, len(self._types))
        return {observation: _normalised(weights) for observation, weights in found.items()}

    def legal(self, belief: Belief) -> list[int]:
        return list(self._game.legal_actions(self._hidden[belief[0][0]].state, 0))

    def branches(self, belief: Belief, action: int) -> tuple[float, dict[Any, tuple[float, Belief]]]:
        """The expected reward, and where the episode goes on, the same as `starts`."""
        reward, found = 0.0, defaultdict(lambda: defaultdict(float))
        for hidden, weight in belief:
            for chance, gained, observation, after in self._transitions(hidden, action):
                reward += weight * chance * gained
                if after is not None:
                    found[observation][after] += weight * chance
        return reward, {observation: _normalised(weights) for observation, weights in found.items()}

    def values(self, belief: Belief) -> dict[int, float]:
        return {
            action: self._expected(belief, action, lambda after: max(self.values(after).values()))
            for action in self.legal(belief)
        }

    def random_value(self, belief: Belief) -> float:
        legal = self.legal(belief)
        return sum(self._expected(belief, action, self.random_value) for action in legal) / len(legal)

    def _expected(self, belief: Belief, action: int, value_of: Any) -> float:
        reward, branches = self.branches(belief, action)
        return reward + self._game.discount * sum(chance * value_of(after) for chance, after in branches.values())

    def _transitions(self, hidden: int, action: int) -> list[tuple[float, float, Any, int | None]]:
        return self._step(self._hidden[hidden], action, 0.0)

    def _step(self, hidden: Hidden, action: int, gained: float) -> list[tuple[float, float, Any, int | None]]:
        results = []
        for answer, share in self._answers(hidden):
            joint = (action, answer or 0)[: len(self._game.action_counts)]
            for chance, (state, seen, rewards, done) in self._rules.outcomes(hidden.state, joint):
                latest = hidden.action if answer is None else answer
                after = hidden._replace(state=state, action=latest, clock=hidden.clock + 1)
                if done[0] or after.clock == self._game.max_steps:
                    rest = [(1.0, gained + rewards[0], None, None)]
                else:
                    rest = self._until_own_turn(self._shown(after, seen), seen[0], gained + rewards[0])
                results += [(share * chance * later, *others) for later, *others in rest if share * chance > 0]
        return results

    def _until_own_turn(self, hidden: Hidden, observation: Any, gained: float) -> list[Any]:
        if 0 not in self._game.agents_to_act(hidden.state):
            return self._step(hidden, 0, gained)
        if self._numbers.setdefault(hidden, len(self._hidden)) == len(self._hidden):
            self._hidden.append(hidden)
        return [(1.0, gained, observation, self._numbers[hidden])]

    def _answers(self, hidden: Hidden) -> list[tuple[int | None, float]]:
        if 1 not in self._game.agents_to_act(hidden.state):
            return [(None, 1.0)]
        return [pair for pair in enumerate(self._types[hidden.type].probabilities(hidden.memory)) if pair[1] > 0]

    def _shown(self, hidden: Hidden, seen: Any) -> Hidden:
        if 1 not in self._game.agents_to_act(hidden.state):
            return hidden
        policy = self._types[hidden.type]
        is_first = hidden.action is None
        memory = policy.start(seen[1]) if is_first else policy.advance(hidden.memory, hidden.action, seen[1])
        return hidden._replace(memory=memory)


class Optimal(cp.Policy):
    """Takes the oracle's best action. Its memory is the belief, or None after what cannot happen."""

    def __init__(self, oracle: Oracle, action_count: int) -> None:
        self._oracle, self._action_count = oracle, action_count

    def start(self, observation):
        return self._oracle.starts().get(observation, (0, None))[1]

    def advance(self, memory, action, observation):
        return memory and self._oracle.branches(memory, action)[1].get(observation, (0, None))[1]

    def probabilities(self, memory):
        values = self._oracle.values(memory) if memory else {0: 0.0}
        best = max(values, key=values.get)
        return [float(action == best) for action in range(self._action_count)]


def _normalised(weights: dict[int, float]) -> tuple[float, Belief]:
    """Rounded, so that one belief is known again by whatever history it comes."""
    total = math.fsum(weights.values())
    return total, tuple(sorted((hidden, float(f"{weight / total:.10g}")) for hidden, weight in weights.items()))
