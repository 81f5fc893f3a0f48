"""The settings of training, and the paper's as presets."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from coplayer.contracts.settings import DEFAULT_PAYOFF_EPISODES, MOST_EPISODES
from coplayer.errors import InputError
from coplayer.support.checks import one_of, real_number, sizes_of, whole_number

SCHEMES = ("k-level", "self-play", "best-response", "expert-iteration")
DEFAULT_COUNT = 5
DEFAULT_EPISODES = 4000  # For which a policy is watched.
EXPERT_STEPS = 100_000  # By default, since each costs a search.

Report = Callable[[int, int, dict[str, dict[str, Any]]], None]
"""Told how many iterations are done, how many there are, and each policy's latest row of the curves."""

_PAPER = {
    "steps": 10_240_000,
    "layers": (64, 32),
    "lstm": 256,
    "reads_actions": False,
    "sequence_length": 20,
    "learning_rate": 0.0003,
    "anneal": False,
    "batch_size": 2048,
    "minibatch_size": 256,
    "epochs": 10,
    "clip": 0.3,
    "kl_penalty": 0.2,
    "kl_target": 0.01,
    "entropy": 0.001,
    "shaping": 0.0,
    "discount": 0.99,
    "gae_lambda": 0.9,
}
_TIMED = {"stop_early": False, "payoff_episodes": 30}  # The defaults with `seconds`.
# Steps are few where each is dear, so each must teach more.
_TIMED_AND_SLOW = {"batch_size": 1024, "minibatch_size": 256, "epochs": 6, "learning_rate": 0.002}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": _PAPER,
    "paper-predator-prey-4": _PAPER | {"discount": 0.999, "gae_lambda": 0.95, "minibatch_size": 512, "epochs": 2},
}


def _setting(default: Any, meaning: str, *, imitates: bool = False, unset: str = "") -> Any:
    return field(default=default, metadata={"help": meaning, "imitates": imitates, "unset": unset})


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """The keyword arguments of `train`, and where marked of `imitate`. The commands take their options from here."""

    steps: int = _setting(2_000_000, "The limit on environment steps for each policy.")
    seconds: float | None = _setting(None, "A time limit for the whole run.", unset="no limit")
    stop_early: bool = _setting(True, "Stop once returns no longer rise. Off with steps, seconds or a batch size.")
    layers: tuple[int, ...] = _setting((64,), "The widths of the tanh layers before the LSTM.", imitates=True)
    lstm: int = _setting(64, "The size of the LSTM.", imitates=True)
    reads_actions: bool = _setting(True, "Give the network its own last action too.", imitates=True)
    sequence_length: int = _setting(20, "How many steps gradients reach back at most.", imitates=True)
    learning_rate: float = _setting(0.006, "The learning rate of Adam.", imitates=True)
    anneal: bool = _setting(True, "Let the learning rate and the entropy bonus fall over the run.", imitates=True)
    weight_decay: float = _setting(0.0, "The weight decay of AdamW. Try 0.5 if a log has few episodes.", imitates=True)
    dropout: float = _setting(0.0, "The share of inputs that imitation hides. Try 0.2 for a short log.", imitates=True)
    batch_size: int = _setting(4096, "Steps played between updates.")
    minibatch_size: int = _setting(1024, "Steps in each minibatch.", imitates=True)
    epochs: int = _setting(2, "Passes over each batch.")
    clip: float = _setting(0.3, "PPO's clipping range.")
    kl_penalty: float = _setting(0.2, "The initial weight of the KL penalty.")
    kl_target: float = _setting(0.03, "The KL divergence that the penalty aims at.")
    entropy: float = _setting(0.02, "The weight of the entropy bonus.")
    shaping: float = _setting(1.0, "The initial weight of the game's shaping reward. It falls to 0 halfway.")
    discount: float | None = _setting(
        None, "The policy's discount. Value heads use the game's own.", unset="the game's"
    )
    gae_lambda: float = _setting(0.9, "The lambda of generalised advantage estimation.")
    greedy: bool = _setting(True, "Let the finished policies take their most probable action.")
    simulations: int = _setting(100, "Simulations for each decision in expert iteration.")
    payoff_episodes: int = _setting(DEFAULT_PAYOFF_EPISODES, "Episodes for each entry of the payoffs.", imitates=True)

    @classmethod
    def checked(
        cls, preset: str, given: dict[str, Any], *, imitates: bool = False, is_slow: bool = False
    ) -> "TrainingSettings":
        for name in given:
            one_of("setting", name, [setting.name for setting in settings_of(imitates=imitates)])
        chosen = PRESETS[one_of("preset", preset, PRESETS)] | given
        if chosen.get("seconds") is not None:
            chosen = _TIMED | (_TIMED_AND_SLOW if is_slow else {}) | chosen
        chosen.setdefault("stop_early", "steps" not in chosen and "batch_size" not in chosen)
        return cls(**chosen)

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)  # As plain numbers, which JSON can hold.

        most = {"steps": 10**12, "lstm": 4096, "batch_size": 10**7, "minibatch_size": 10**6, "epochs": 1000}
        for name, high in (
            most | {"sequence_length": 10**5, "simulations": 10**9, "payoff_episodes": MOST_EPISODES}
        ).items():
            keep(name, whole_number(name, getattr(self, name), 1, high))
        for name in ("learning_rate", "clip", "kl_target"):
            keep(name, real_number(name, getattr(self, name), 0, 1e9, above_low=True))
        for name in ("weight_decay", "kl_penalty", "entropy", "shaping"):
            keep(name, real_number(name, getattr(self, name), 0, 1e9))
        keep("dropout", real_number("dropout", self.dropout, 0, 0.9))
        keep("gae_lambda", real_number("gae_lambda", self.gae_lambda, 0, 1))
        keep("discount", None if self.discount is None else real_number("discount", self.discount, 0, 1))
        if self.seconds is not None:
            keep("seconds", real_number("seconds", self.seconds, 0, 1e9, above_low=True))
        keep("layers", () if self.layers in ((), []) else sizes_of("layers", self.layers, 4096))
        for name in ("stop_early", "reads_actions", "anneal", "greedy"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")


def settings_of(*, imitates: bool) -> list[dataclasses.Field[Any]]:
    return [setting for setting in dataclasses.fields(TrainingSettings) if setting.metadata["imitates"] or not imitates]
