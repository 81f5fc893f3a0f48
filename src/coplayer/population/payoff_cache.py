"""The scores of the empirical game: what is known, playing what is not, and the file that keeps them."""

import functools
import json
import os
import time
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.fingerprint import fingerprint
from coplayer.contracts.inspection.game_traits import rule_settings
from coplayer.contracts.inspection.policy_traits import all_compiled, policy_fingerprint
from coplayer.errors import FileError, InputError
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.objects.contents import FEW_OBJECTS, contents, differences
from coplayer.objects.decomposition import defining_parts
from coplayer.objects.identity_key import IdentityKey
from coplayer.objects.parallel import Progress, core_count, run_jobs
from coplayer.population.matches import Arena, Match, Score
from coplayer.support.checks import real_number, whole_number
from coplayer.support.files import read_versioned, write_versioned
from coplayer.support.hashing import short_hash

FILE_NAME = "payoffs.json"
_FORMAT, _VERSION = "coplayer-payoffs", 1
_SECONDS_BETWEEN_SAVES = 10  # The most play that a kill loses.
_SECONDS_WORTH_WORKERS = 5  # Starting them takes about two.


class _Watch:
    """Tells when a user has changed a game or a policy. What its own code changes, such as a cache, does not count."""

    def __init__(self, thing: object) -> None:
        self._thing = thing
        self._parts = contents(thing, FEW_OBJECTS).parts
        self._working_parts: set[str] = set()

    def note_play(self) -> None:
        self._working_parts |= self._changes()

    def has_changed(self) -> bool:
        return bool(self._changes() - self._working_parts)

    def _changes(self) -> set[str]:
        before = self._parts
        self._parts = contents(self._thing, FEW_OBJECTS).parts
        return differences(before, self._parts)


class Pairing(NamedTuple):
    """All that a score depends on, apart from the episode count and the seed."""

    game: Hashable
    lineup: tuple[str, ...]
    fingerprints: tuple[Hashable, ...]
    rotates: bool

    @property
    def is_lasting(self) -> bool:
        """Whether its score can be saved. The code of a Python object may differ by the next run."""
        return all(isinstance(part, str) for part in (self.game, *self.fingerprints))


class Fingerprints(NamedTuple):
    """What stands for a game and for each of some policies in a pairing."""

    game: Hashable
    policies: dict[str, Hashable]


class PayoffCache:
    """The known scores, by pairing. Those of a game or a policy that a user has changed are dropped."""

    fingerprints: dict[Hashable, str | None] | None = None
    """If users' own games are known by fingerprint, those taken so far. A worker could not take them again."""

    def __init__(self) -> None:
        self.path: Path | None = None
        self._scores: dict[Pairing, dict[tuple[int, int], Score]] = {}  # Then by episodes and seed.

    @functools.cached_property
    def estimates(self) -> dict[Hashable, Any]:
        """What `estimate` has played within its allowance. It is never saved. An old pickle lacks it."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the watches, since pickling may change an object's contents without changing its behaviour."""
        return {name: value for name, value in vars(self).items() if name != "_watches"}

    @functools.cached_property
    def _watches(self) -> dict[IdentityKey, _Watch]:
        return {}

    def note_play(self, played: Fingerprints) -> None:
        """Note that these have played, so that what their own code has changed is not taken for a change of rules."""
        for thing in _objects_in(played.game, *played.policies.values()):
            if thing in self._watches:
                self._watches[thing].note_play()

    def _watched(self, thing: object) -> IdentityKey:
        """What stands for the object. If it has been changed since it was last seen, its scores are dropped."""
        known_as = IdentityKey(thing)
        if known_as not in self._watches:
            self._watches[known_as] = _Watch(thing)
        elif self._watches[known_as].has_changed():
            for pairing in list(self._scores):
                if known_as in _objects_in(pairing.game, *pairing.fingerprints):
                    del self._scores[pairing]
            self.estimates.clear()
            if self.fingerprints:
                self.fingerprints.clear()
        return known_as

    def fingerprints_of(self, game: Game, models: Mapping[str, SimulatedPolicy]) -> Fingerprints:
        game_print = self._game_print(game)
        prints: dict[str, Hashable] = {}
        for name, (policy, _, greedy, _) in models.items():
            content = policy_fingerprint(policy)
            prints[name] = (self._watched(policy), greedy) if content is None else content + "-greedy" * greedy
        return Fingerprints(game_print, prints)

    def scored(self, episodes: int) -> list[Pairing]:
        """The pairings that have a score of at least so many episodes."""
        return [pairing for pairing in self._scores if self.most_episodes(pairing) >= episodes]

    def find(self, pairing: Pairing, episodes: int, seed: int | None) -> Score | None:
        """The score of exactly this run. Without a seed, that of the longest run with at least these episodes."""
        runs = self._scores.get(pairing, {})
        if seed is not None:
            return runs.get((episodes, seed))
        longest = max(runs, key=lambda run: (run[0], -run[1]), default=(0, 0))
        return runs[longest] if longest[0] >= episodes else None

    def most_episodes(self, pairing: Pairing) -> int:
        return max((episodes for episodes, _ in self._scores.get(pairing, {})), default=0)

    def play(
        self,
        game: Game,
        models: Mapping[str, SimulatedPolicy],
        pairings: Sequence[Pairing],
        episodes: int,
        seed: int,
        workers: int | None,
        progress: Progress | None,
    ) -> None:
        """Play these pairings. What is finished is saved even if the rest is interrupted."""
        if workers is None and not all_compiled(game, (model.policy for model in models.values())):
            workers = 1  # A user's own objects go to other processes only on request.
        matches = [Match(pairing.lineup, pairing.rotates, episodes, seed) for pairing in pairings]
        saved_at = time.monotonic()
        if progress:
            progress(0, len(matches))
        try:
            for index, score in enumerate(_scores(Arena(game, models), matches, workers)):
                self._scores.setdefault(pairings[index], {})[episodes, seed] = score
                if progress:
                    progress(index + 1, len(matches))
                if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                    self._save_if_possible()
                    saved_at = time.monotonic()
        finally:
            self._save_if_possible()

    def attach(self, path: Path) -> None:
        """Keep scores in this file from now on, beginning with those that it already holds."""
        if os.path.exists(path):
            remedy = "Delete it, and the payoffs will be estimated again."
            content = read_versioned(path, _FORMAT, _VERSION, remedy)
            try:
                for entry in content["scores"]:
                    self._add_entry(entry)
            except (LookupError, TypeError, InputError) as error:
                raise FileError(f"{path} is damaged ({type(error).__name__}: {error}). {remedy}") from error
        self.path = path

    def save(self) -> None:
        if self.path is None:
            return
        self.attach(self.path)  # Another process may have added to it.
        entries = [
            {**pairing._asdict(), "episodes": episodes, "seed": seed, **score._asdict()}
            for pairing, runs in self._scores.items()
            if pairing.is_lasting
            for (episodes, seed), score in runs.items()
        ]
        if entries:
            write_versioned(self.path, _FORMAT, _VERSION, {"scores": entries})

    def _game_print(self, game: Game) -> Hashable:
        if (settings := rule_settings(game)) is not None:
            rules = json.dumps([identity(game), settings], sort_keys=True)
            return short_hash(rules.encode())
        known_as = self._watched(game), game.max_steps, game.discount
        if self.fingerprints is None:
            return known_as
        if known_as not in self.fingerprints:
            self.fingerprints[known_as] = fingerprint(game)
        return self.fingerprints[known_as] or known_as

    def _save_if_possible(self) -> None:
        try:
            self.save()
        except FileError as error:
            self.path = None
            warnings.warn(f"The payoffs are not saved, so the next run estimates them again. {error}", stacklevel=2)

    def _add_entry(self, entry: Mapping[str, Any]) -> None:
        lineup, prints = tuple(map(str, entry["lineup"])), tuple(map(str, entry["fingerprints"]))
        run = whole_number("episodes", entry["episodes"], 1), whole_number("seed", entry["seed"], 0)
        keys = [key for key in Score._fields if key != "errors" or entry.get(key) is not None]
        columns = [[real_number(key, number, -1e300) for number in entry[key]] for key in keys]
        score = Score(*columns)
        if any(len(each) != len(lineup) for each in (prints, *columns)):
            raise InputError("a score must have one entry for each policy of its lineup")
        self._scores.setdefault(Pairing(str(entry["game"]), lineup, prints, bool(entry["rotates"])), {})[run] = score


@defining_parts.register
def _defining_parts(cache: PayoffCache) -> dict[str, Any]:
    """Nothing, since its scores follow from the game and the policies."""
    return {}


def _objects_in(*fingerprints: Hashable) -> list[IdentityKey]:
    return [part[0] for part in fingerprints if isinstance(part, tuple)]


def _scores(arena: Arena, matches: Sequence[Match], workers: int | None) -> Iterator[Score]:
    if workers is None:
        # The first match may have to compile, so the second one tells how long the rest will take.
        for match in matches[:2]:
            started = time.monotonic()
            yield arena(match)
        matches = matches[2:]
        is_long = (time.monotonic() - started) * len(matches) > _SECONDS_WORTH_WORKERS
        workers = core_count() if is_long else 1
    yield from run_jobs(arena, matches, workers)
