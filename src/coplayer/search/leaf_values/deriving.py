"""Choosing what to derive for a problem, and whether it is better than what the search policies already give."""

import hashlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.compiled_game import game_layout
from coplayer.contracts.game import Game
from coplayer.contracts.inspection import game_traits as traits
from coplayer.contracts.inspection.chance import gains_by_chance, reads_many_factors
from coplayer.contracts.inspection.policy_traits import gains_from_batches, has_value
from coplayer.model.description import TYPE, Describer
from coplayer.model.histories import BOT
from coplayer.model.networks.vocabulary import Vocabulary
from coplayer.native.compiler import Array
from coplayer.objects.values import parts
from coplayer.search.leaf_values import problem as problems
from coplayer.search.leaf_values.alpha_vectors import AlphaVectors, blind_vectors, room_for_vectors, solve
from coplayer.search.leaf_values.fitting import digits_for
from coplayer.search.leaf_values.learning import Learner
from coplayer.search.leaf_values.listing import Listing, list_states
from coplayer.search.leaf_values.observation_classes import with_classes
from coplayer.search.leaf_values.outcomes import list_outcomes
from coplayer.search.leaf_values.potential import ALPHA_VECTORS, NETWORK, NO_POTENTIAL, OPTIMISM, TABLE
from coplayer.search.leaf_values.probing import OWN_CHOICE, Prober
from coplayer.search.leaf_values.problem import Problem
from coplayer.search.leaf_values.trying import Baselines, Score, Task, Walkers, score
from coplayer.search.leaf_values.value_network import NO_NETWORK, ValueNetwork

_LEAST_SAMPLES_FOR_VECTORS = 32  # Of each choice. With fewer, alpha vectors would fit the sampling error.
_FELT_LIMIT = 0.2  # If the discount at the step limit is above this, values depend on the steps that are left.
_FELT_LIMIT_WITH_CLASSES = 0.5  # Their vectors are dearer, and each step would need its own.
_SMALL_PRODUCT = 5000  # Of states and steps. Then they always do.
_UNSETTLED_TRUST = 0.25  # Alpha vectors that were still gaining count for this share of their samples.
_MOST_STATE_PARTS = 256  # Describing a larger state costs more than a rollout.
_MOST_DIGITS = 512  # And so does a value network with more inputs.
_MOST_UNSEEN = 0.2  # Of the probability, judged by the outcomes that were seen once (Good 1953).
_LEAST_LEAD = 0.9  # Standard errors by which a learnt value must beat random play. Its episodes are few.
_SIGNATURE_WALKERS, _SIGNATURE_STEPS = 8, 64  # Of the random play by which the cache knows a problem.
_SIGNATURE_SHARE = 0.15  # Of the most seconds.
_VOCABULARY_WALKERS, _VOCABULARY_STEPS = 32, 32  # Of the random play from which a state's words are collected.
_GOOD_POLICIES = "The search policies come halfway from the blind-policy bound to the MDP bound."
_LEARNT = "The hidden states are too many to list, and a learnt value beats the search policies."


class Derived(NamedTuple):
    """All that is needed to make a `Potential` for any simulator of the same problem."""

    kind: int = NO_POTENTIAL
    is_timed: bool = False
    trust: float = 0.0  # How many simulations of an action the vectors' value of it is worth.
    words: Array = np.zeros((0, 0), np.int32)  # [state, word]
    values: Array = np.zeros((0, 0))  # [state, 1], for a TABLE.
    seen: Array = np.zeros(0, np.int32)  # [branch]
    classes: Array = np.zeros((0, 0, 0), np.float32)  # [state, action that led there, class]: its probability.
    problem: Problem | None = None
    vectors: AlphaVectors | None = None
    network: ValueNetwork = NO_NETWORK
    vocabulary: Vocabulary | None = None
    reason: str = ""  # Why it is of this kind.


def _is_good(search_policy: Score | None, mdp: float, blind: Score) -> bool:
    """Whether the search policy earns at least halfway from the blind-policy bound to the MDP bound.

    If so, its rollouts are used at the leaves.
    """
    return search_policy is not None and search_policy.mean >= (mdp + blind.mean) / 2


class Deriver:
    """Derives the leaf evaluator that suits a problem best, or one of the `wanted` kind."""

    def __init__(
        self, game: Game, prober: Prober, task: Task, own_count: int, wanted: int | None, *, insists: bool
    ) -> None:
        """`own_count` search policies come first in the model. If it `insists`, it learns beside value heads too."""
        self._game = game
        self._prober = prober
        self._task = task
        self._wanted = wanted
        self._own = [each.policy for each in prober.simulator.policies[:own_count]]
        self._insists = insists
        self._has_critic = bool(self._own) and all(map(has_value, self._own)) and not insists
        self._feels_limit = task.max_steps is not None and task.discount**task.max_steps > _FELT_LIMIT
        self._describers: list[Describer] = []
        plain = self._describer(is_whole=False, is_timed=False)
        self._plain_form = plain.form._replace(code=0)  # Scores need no description.
        self._baselines = Baselines(prober, self._plain_form, task)

    def signature(self) -> str | None:
        """A hash of some random play beside the types. None if that takes too long."""
        effort, count, digest = self._prober.effort, _SIGNATURE_WALKERS, hashlib.sha256()
        form = self._describer(is_whole=self._can_list(), is_timed=False).form
        walkers = Walkers(self._prober, form, self._task, count, np.random.default_rng(3), self._baselines.random_seat)
        for _ in range(_SIGNATURE_STEPS):
            jobs, _, words = walkers.step(np.full(count, OWN_CHOICE))[0]
            digest.update(jobs["reward"].tobytes() + words.tobytes())
            if effort.elapsed() > _SIGNATURE_SHARE * effort.most_seconds:
                return None
        return digest.hexdigest()

    def derive(self) -> Derived:
        """The result, whose kind is NO_POTENTIAL if nothing is better than the search policies, or can be had."""
        if self._wanted in (TABLE, ALPHA_VECTORS):
            return self._from_listing() or Derived(reason="The hidden states cannot be listed in the time.")
        return (None if self._wanted == NETWORK else self._from_listing()) or self._from_learning()

    def close(self) -> None:
        self._prober.simulator.forget()
        for describer in self._describers:
            describer.close()

    def _describer(self, *, is_whole: bool, is_timed: bool, vocabulary: Vocabulary | None = None) -> Describer:
        simulator, type_count = self._prober.simulator, len(self._prober.prior)
        describer = Describer(simulator, type_count, is_whole=is_whole, is_timed=is_timed, vocabulary=vocabulary)
        self._describers.append(describer)
        return describer

    def _random_states(self, count: int, steps: int) -> list[Any]:
        own, simulator = self._baselines.random_seat, self._prober.simulator
        walkers = Walkers(self._prober, self._plain_form, self._task, count, np.random.default_rng(2), own)
        states: list[Any] = []
        for _ in range(steps):
            states += map(simulator.decode_state, walkers.particles.states.tolist())
            walkers.step(np.full(count, OWN_CHOICE))
        return states

    def has_unreadable_states(self) -> bool:
        """Whether describing a state would cost more than a rollout, as it would for a whole pickled environment."""
        if traits.is_compiled_game(self._game):
            return False
        try:
            first_parts = itertools.islice(parts(self._random_states(1, 1)[0]), _MOST_STATE_PARTS + 1)
            return len(list(first_parts)) > _MOST_STATE_PARTS
        except (RecursionError, TypeError, ValueError):
            return True

    def _can_list(self) -> bool:
        """Whether no type is a network or a bot, whose memory is hardly ever the same twice."""
        simulator = self._prober.simulator
        records = simulator.cache.histories.policies
        return not any(
            record["kind"] == BOT
            or gains_from_batches(each.policy)
            or (record["is_costly"] and not record["is_python"])
            for each, record in list(zip(simulator.policies, records, strict=False))[max(1, len(self._own)) :]
        )

    def _from_listing(self) -> Derived | None:
        task, has_turns = self._task, traits.has_turns(self._game)
        describer = self._describer(is_whole=True, is_timed=has_turns and self._feels_limit)
        if not self._can_list():
            return None
        listing = list_outcomes(self._game, self._prober, describer, task)
        listing = listing or list_states(self._prober, describer.form, task)
        if listing is None:
            return None
        may_sort = traits.has_likelihood(self._game) and not has_turns and self._wants_vectors(listing)
        if may_sort and (derived := self._by_classes(listing)):
            return derived
        is_small = task.max_steps is not None and len(listing.words) * task.max_steps <= _SMALL_PRODUCT
        is_timed = self._feels_limit or (is_small and not has_turns and task.horizon == task.max_steps)
        if is_timed and not has_turns and (listing := problems.with_clock(listing, task.horizon)) is None:
            return None
        wants_vectors = self._wants_vectors(listing) and not traits.has_likelihood(self._game)
        return self._solved(listing, wants_vectors=wants_vectors)._replace(is_timed=is_timed)

    def _wants_vectors(self, listing: Listing) -> bool:
        """Whether they are asked for, or else the listing is exact enough for them."""
        if self._wanted is not None:
            return self._wanted != TABLE
        weights = listing.links["weight"]
        is_seen_once = weights * listing.samples < 1.5
        is_complete = weights[is_seen_once].sum() <= _MOST_UNSEEN * weights.sum()
        return bool(is_complete and listing.samples >= _LEAST_SAMPLES_FOR_VECTORS)

    def _by_classes(self, listing: Listing) -> Derived | None:
        """Alpha vectors for observations that have a likelihood. None if those cannot be had."""
        task = self._task
        if (by_class := with_classes(self._prober, listing)) is None:
            return None
        classed, classes = by_class
        # A last word says which state it was, since they are put in another order.
        numbered: Listing | None = classed._replace(
            words=np.insert(classed.words, len(classed.words.T), range(len(classes)), axis=1)
        )
        is_timed = task.max_steps is not None and task.discount**task.max_steps > _FELT_LIMIT_WITH_CLASSES
        if is_timed and numbered:
            numbered = problems.with_clock(numbered, task.horizon)
        derived = numbered and self._solved(numbered, wants_vectors=True)
        if not derived or derived.kind != ALPHA_VECTORS:
            return None
        words, places = derived.words[:, :-1].copy(), derived.words[:, -1]
        return derived._replace(is_timed=is_timed, words=words, classes=classes[places])

    def _solved(self, listing: Listing, *, wants_vectors: bool) -> Derived:
        task, effort = self._task, self._prober.effort
        problem, words, seen = problems.as_problem(listing, task.discount, task.horizon)
        bounds, mdp_actions = problems.bounds_of(problem, effort)
        mdp, blind = bounds[:, problems.MDP], bounds[:, : problems.MDP].max(axis=1)
        search_policy = self._baselines.search_policy if self._own and self._wanted is None else None
        room = room_for_vectors(problem, task.step_seconds)
        if not (wants_vectors and room):
            if search_policy and _is_good(search_policy, mdp[problem.start] / task.discount, self._baselines.blind[1]):
                return Derived(reason=_GOOD_POLICIES)
            reason = "The hidden states can be listed, but alpha vectors need more samples, more room or more time."
            return Derived(TABLE, words=words, values=(blind + OPTIMISM * (mdp - blind))[:, None], reason=reason)
        vectors, has_settled = solve(problem, blind_vectors(problem, bounds, room), mdp_actions, task.horizon, effort)
        expected = vectors.values[problem.start, : vectors.counts[0]].max() / task.discount
        if not has_settled and search_policy and search_policy.beats(Score(expected, 0.0)):
            return Derived(reason="The search policies earn more than the alpha vectors that there was time for.")
        return Derived(
            ALPHA_VECTORS,
            trust=listing.samples * (1.0 if has_settled else _UNSETTLED_TRUST),
            words=words,
            seen=seen,
            problem=problem,
            vectors=vectors,
            reason=f"The {len(listing.words):,} hidden states can be listed and solved.",
        )

    def _from_learning(self) -> Derived:
        prober, task = self._prober, self._task
        prober.simulator.forget()
        game, agent = self._game, prober.simulator.world.agent
        if not self._insists and reads_many_factors(game, agent) and (self._own or gains_by_chance(game, agent)):
            return Derived(reason="Among many factors, a small network tells less than rollouts that find a reward.")
        blind_action, blind = self._baselines.blind
        if self._has_critic and self._baselines.search_policy.beats(blind, errors=1):
            return Derived(reason="They beat every blind policy, and the hidden states cannot be listed.")
        vocabulary, is_timed = None, self._feels_limit
        if traits.is_compiled_game(self._game):
            sizes = game_layout(self._game).state_sizes
        else:
            vocabulary = Vocabulary.of(self._random_states(_VOCABULARY_WALKERS, _VOCABULARY_STEPS))
            sizes = vocabulary.sizes
        digits = digits_for([len(prober.prior), (task.max_steps or 0) * is_timed + 1, *sizes], TYPE)
        if len(digits) > _MOST_DIGITS:
            return Derived(reason="The states are too large for a value network.")
        describer = self._describer(is_whole=False, is_timed=is_timed, vocabulary=vocabulary)
        search_policy = self._baselines.search_policy if self._own else None  # While there is time.
        learner = Learner(prober, describer.form, task, digits, blind_action)
        if (network := learner.learn()) is None:
            return Derived(reason="Learning met no difference between rewards.")
        learnt = Derived(NETWORK, is_timed, network=network, vocabulary=vocabulary, reason=_LEARNT)
        if self._wanted == NETWORK:
            return learnt
        mdp = score(prober, describer.form, task, learner.trial_episodes, learner.greedy_actions)
        if not mdp.beats(self._baselines.at_random, errors=_LEAST_LEAD):
            return Derived(reason="A learnt value was no better than random play.")
        if _is_good(search_policy, mdp.mean, blind):
            return Derived(reason=_GOOD_POLICIES)
        if search_policy and self._has_unread_memories() and not mdp.beats(search_policy):
            return Derived(reason="A learnt value misses what the others remember, and is not clearly better.")
        return learnt

    def _has_unread_memories(self) -> bool:
        """Whether some type is a bot or a Python policy with a memory, of which a value network reads nothing."""
        simulator = self._prober.simulator
        types = simulator.cache.histories.policies[max(1, len(self._own)) : len(simulator.policies)]
        return bool((types["is_python"] & ~types["is_reactive"]).any())
