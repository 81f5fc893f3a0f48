"""Writing an engine's belief and own histories to a file, and reading them back. The tree is not kept."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coplayer.belief.opponents.learning import Lessons, lesson_as_json, lesson_from_json
from coplayer.belief.prior import Prior
from coplayer.belief.records import Record, Standing
from coplayer.contracts.compiled_game import CompiledGame, game_layout
from coplayer.contracts.game import Game
from coplayer.contracts.policy import Policy
from coplayer.errors import FileError, InputError
from coplayer.model.histories import NONE, unborn
from coplayer.model.interface import Particles
from coplayer.model.world import FIELDS, OBJECT
from coplayer.native.compiler import Array
from coplayer.objects.plain_data import Reader, UnfitError
from coplayer.planner.engine import Engine
from coplayer.planner.saving import file, histories
from coplayer.planner.saving.checks import require, require_within
from coplayer.planner.saving.objects import Objects
from coplayer.planner.saving.setting import Parts, difference, doubt, setting_of
from coplayer.support.warning import warn_caller

_DAMAGE = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError


def _keys(track: int) -> dict[str, str]:
    """The file's key for each optional array of a track's record."""
    return {name: f"{name}_{track}" if track else name for name in ("odds", "factor_weights", "masses_when_lost")}


class Archive:
    def __init__(
        self, engine: Engine, game: Game, policies: Mapping[str, Policy], first: Parts, is_robust: bool
    ) -> None:
        self._engine = engine
        self._simulator = simulator = engine.simulator
        self._game = game
        self._objects = Objects(game, [each.policy for each in simulator.policies])
        stated = {"agent": int(simulator.world.agent), "types": engine.posterior.keys, "robust": is_robust}
        if engine.posterior.usual_prior.agents is not None:
            stated["independent"] = True
        self._setting = setting_of(game, policies, first, stated | {"own policies": engine.own_names})

    def save(self, path: Path, steps: int) -> None:
        simulator, standing, writer = self._simulator, self._engine.posterior.standing(), self._objects.writer()
        if simulator.has_followers:
            remedy = "Give them __getstate__ and __setstate__, or write a coplayer.Policy."
            raise InputError(f"The episode cannot be saved, because a Bot's agents cannot be copied. {remedy}")
        held = Particles(*map(np.concatenate, zip(*(each.particles for each in standing.tracks), strict=True)))
        own = np.full((len(self._engine.search.own_seats), held.seats.shape[1]), NONE)
        own[:, simulator.world.agent] = self._engine.search.own_seats
        try:
            trie, contents, seats = histories.export(simulator, np.vstack([held.seats, own]), writer)
            states = []
            if simulator.world.kind == OBJECT:
                codes, held.states[:, 0] = np.unique(held.states[:, 0], return_inverse=True)
                states = [writer.add(simulator.decode_state([code])) for code in codes.tolist()]
            reader = self._objects.reader(writer.things)  # So that no file is written that could not be read.
            for written in itertools.chain(states, *contents):
                reader.get(written)
        except (UnfitError, RecursionError) as error:
            culprit = error if isinstance(error, UnfitError) else "objects that are nested too deeply"
            remedy = "Keep states, observations and memories to data, arrays and the game's own classes."
            raise InputError(f"The episode cannot be saved, because it holds {culprit}. {remedy}") from error
        prior = standing.prior
        header = {
            "setting": self._setting,
            "steps": steps,
            "unknown prior": prior.unknown,
            "gained odds": standing.gained_odds,
            "learned": list(map(lesson_as_json, prior.lessons.read() if prior.lessons else ())),
            "tracks": [[len(each.particles.types), *each[1:4]] for each in standing.tracks],
            "contents": contents._asdict() | {"states": states},
            "things": writer.things,
        }
        if (risk := self._engine.search.risk).left != risk.whole:
            header["risk"] = risk.whole, risk.left
        arrays = {"prior": prior.types, "manners": prior.noise_shares, "changed": standing.changed, **trie._asdict()}
        for track, record in enumerate(standing.tracks):
            arrays |= {key: array for name, key in _keys(track).items() if (array := getattr(record, name)) is not None}
        file.write(path, header, arrays | held._replace(seats=seats)._asdict())

    def read(self, path: Path) -> tuple[int, Callable[[np.random.Generator], None]]:
        """The episode's steps, and the function that puts it in the engine. Until that is called, nothing changes."""
        header, arrays = file.read(path)
        try:
            if cause := difference(header["setting"], self._setting):
                raise FileError(f"The episode in {path} {cause}")
            reader, written = self._objects.reader(header["things"]), dict(header["contents"])
            states, trie = written.pop("states"), histories.Trie(*(arrays[name] for name in histories.Trie._fields))
            contents = histories.checked(self._simulator, trie, histories.Contents(**written), reader)
            held, states = self._checked_particles(arrays, trie, states, reader)
            standing, steps = self._checked_standing(header, arrays, held), header["steps"]
            require(type(steps) is int and 0 <= steps < (self._game.max_steps or math.inf))
            whole, left = map(float, header.get("risk", (1, 1)))
            require(0 <= whole <= 1 and 0 <= left <= 1)
        except FileError:
            raise
        except _DAMAGE as error:
            cause = f"it holds {error}" if isinstance(error, UnfitError) else f"it is damaged ({error})"
            raise FileError(f"The episode in {path} cannot be restored: {cause}. {file.REMEDY}") from error
        if len(trie.anchors) > self._simulator.cache.most_anchors:
            remedy = "Build the planner with one thread, and with as much memory_mb as the one that saved it."
            raise FileError(f"The episode in {path} is too long for this planner. {remedy}")
        if cause := doubt(header["setting"], self._setting):
            warn_caller(
                f"The episode in {path} is restored, but {cause}. Make sure that it is the same, or call reset."
            )
        return steps, functools.partial(self._put, trie, contents, held, states, standing, steps, (whole, left))

    def _checked_particles(
        self, arrays: Mapping[str, Array], trie: histories.Trie, written: list[Any], reader: Reader
    ) -> tuple[Particles, list[Any]]:
        """The saved particles and their states. Their seats are followed by a row for each own policy."""
        world, held = self._simulator.world, Particles(*(arrays[name] for name in Particles._fields))
        count, own_count = len(held.weights), len(self._engine.search.own_seats)
        require(held.types.shape == held.weights.shape == (count,) and (held.weights >= 0).all())
        require(held.states.shape == (count, world.states.shape[1]) and np.isfinite(held.weights).all())
        require(held.seats.shape == (count + own_count, world.seats.shape[1]))
        require_within(held.types, 0, len(world.noise_models))
        require_within(held.seats, unborn(len(self._simulator.policies) - 1), len(trie.nodes))
        require((held.seats[count:, world.agent] != NONE).all())
        if world.kind == FIELDS and isinstance(self._game, CompiledGame):
            require_within(held.states, 0, game_layout(self._game).state_sizes)
        elif world.kind == OBJECT:
            require_within(held.states[:, 0], 0, len(written))
        if world.has_turns:
            require_within(held.states[:, -len(world.action_sizes) :], NONE, world.action_sizes)
        held = Particles(
            held.states.astype(np.int32), held.types.astype(np.int32), held.seats, held.weights.astype(float)
        )
        return held, list(map(reader.get, written))

    def _checked_standing(self, header: Mapping[str, Any], arrays: Mapping[str, Array], held: Particles) -> Standing:
        usual, first = self._engine.posterior.usual_prior, 0
        tracks: list[Record] = []
        for count, log_likelihood, surprises, is_rough in header["tracks"]:
            particles = Particles(*(array[first : first + count] for array in held))
            require(count >= 0 and (count == 0 or (particles.weights.sum() > 0 and math.isfinite(log_likelihood))))
            optional = {name: arrays[key].astype(float) for name, key in _keys(len(tracks)).items() if key in arrays}
            tracks.append(Record(particles, float(log_likelihood), int(surprises), bool(is_rough), **optional))
            first += count
        shapes = {
            "prior": usual.types.shape,
            "manners": usual.noise_shares.shape,
            "changed": self._simulator.world.noise_models.shape[:1],
        }
        for name, shape in shapes.items():
            require(arrays[name].shape == shape and ((arrays[name] >= 0) & (arrays[name] <= 1 + 1e-9)).all())
        is_robust, unknown = self._setting["exact"]["robust"], float(header["unknown prior"])
        require(first == len(held.weights) and len(tracks) == 1 + is_robust and len(tracks[-1].particles.weights))
        require(self._engine.posterior.can_go_on_from(tracks))
        require(0 < unknown <= 1 if is_robust else 0 <= unknown <= 1)
        lessons = Lessons(list(map(lesson_from_json, header["learned"])))
        prior = Prior(arrays["prior"], unknown, arrays["manners"], lessons)
        return Standing(prior, float(header["gained odds"]), arrays["changed"], tracks)

    def _put(
        self,
        trie: histories.Trie,
        contents: histories.Contents,
        held: Particles,
        states: list[Any],
        standing: Standing,
        steps: int,
        risk: tuple[float, float],
        rng: np.random.Generator,
    ) -> None:
        """Put a checked episode in the engine. The tracks' particles are views of `held`."""
        simulator, count = self._simulator, len(held.weights)
        simulator.restart(rng)
        simulator.forget()
        seats = histories.take_in(simulator, trie, contents, held.seats)
        if simulator.world.kind == OBJECT:
            held.states[:, 0] = np.array([simulator.encode_state(state)[0] for state in states])[held.states[:, 0]]
        rows = np.split(seats[:count], np.cumsum([len(each.particles.weights) for each in standing.tracks])[:-1])
        pairs = zip(standing.tracks, rows, strict=True)
        tracks = [each._replace(particles=each.particles._replace(seats=own.copy())) for each, own in pairs]
        self._engine.go_on_from(standing._replace(tracks=tracks), seats[count:, simulator.world.agent], steps, rng)
        self._engine.search.risk.go_on_from(*risk)
        with simulator.running():
            histories.warm_up(
                simulator, np.append(self._engine.posterior.particles.seats, self._engine.search.own_seats)
            )
