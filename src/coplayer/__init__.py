"""Plan beside agents that you have never met and can only partly see.

The names in `__all__`, here and in `coplayer.compiled`, are the public interface. All other modules are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from coplayer.errors import (
    CoplayerError,
    EpisodeError,
    FileError,
    InputError,
    SurpriseError,
    SurpriseWarning,
    TrainingError,
)
from coplayer.support.old_paths import resolve_moved_modules as _resolve_moved_modules
from coplayer.version import VERSION as _VERSION

if TYPE_CHECKING:
    from coplayer.adapters.catalogue import make, to_pettingzoo
    from coplayer.adapters.foraging import ForagingAgent
    from coplayer.adapters.gymnasium import from_gymnasium
    from coplayer.adapters.jax.game import from_jax
    from coplayer.adapters.jax.policy import JaxPolicy
    from coplayer.adapters.openspiel.bot import openspiel_bot
    from coplayer.adapters.openspiel.game import from_openspiel
    from coplayer.adapters.overcooked import overcooked_agent
    from coplayer.adapters.paper import import_paper
    from coplayer.adapters.pettingzoo_import import from_pettingzoo
    from coplayer.belief.opponents.acquaintance import Acquaintance
    from coplayer.belief.reports import MISSING
    from coplayer.belief.tracker import Tracker
    from coplayer.contracts.continuous_game import ContinuousGame
    from coplayer.contracts.continuous_policy import ContinuousPolicy
    from coplayer.contracts.game import Game
    from coplayer.contracts.jit.api import jit
    from coplayer.contracts.policy import Policy
    from coplayer.contracts.strategy import Strategy
    from coplayer.contracts.wrappers.bot import Bot
    from coplayer.contracts.wrappers.family import Family
    from coplayer.evaluation.conformance import check_game, check_policy
    from coplayer.evaluation.exact.belief import ExactBelief
    from coplayer.evaluation.exact.solver import Solution, solve
    from coplayer.evaluation.studies.frames import load_results
    from coplayer.evaluation.studies.report import write_report
    from coplayer.evaluation.studies.running import Experiment, run_experiment
    from coplayer.evaluation.summary import Evaluation, evaluate
    from coplayer.evaluation.viewer.page import Replay, replay
    from coplayer.model.networks.network import Network
    from coplayer.model.networks.onnx_policy import OnnxPolicy
    from coplayer.model.networks.torch_policy import TorchPolicy
    from coplayer.planner.planner import Planner
    from coplayer.population.loading import load_population
    from coplayer.population.payoffs import Payoffs
    from coplayer.population.population import Population
    from coplayer.search.decision import Decision
    from coplayer.training.api import imitate, train
    from coplayer.training.job import Training

__version__ = _VERSION

_resolve_moved_modules()

__all__ = [
    "MISSING",
    "Acquaintance",
    "Bot",
    "ContinuousGame",
    "ContinuousPolicy",
    "CoplayerError",
    "Decision",
    "EpisodeError",
    "Evaluation",
    "ExactBelief",
    "Experiment",
    "Family",
    "FileError",
    "ForagingAgent",
    "Game",
    "InputError",
    "JaxPolicy",
    "Network",
    "OnnxPolicy",
    "Payoffs",
    "Planner",
    "Policy",
    "Population",
    "Replay",
    "Solution",
    "Strategy",
    "SurpriseError",
    "SurpriseWarning",
    "TorchPolicy",
    "Tracker",
    "Training",
    "TrainingError",
    "check_game",
    "check_policy",
    "evaluate",
    "from_gymnasium",
    "from_jax",
    "from_openspiel",
    "from_pettingzoo",
    "imitate",
    "import_paper",
    "jit",
    "load_population",
    "load_results",
    "make",
    "openspiel_bot",
    "overcooked_agent",
    "replay",
    "run_experiment",
    "solve",
    "to_pettingzoo",
    "train",
    "write_report",
]

# Imported on first use, so that `coplayer --help` does not wait for Numba.
_MODULES = {
    "Acquaintance": "belief.opponents.acquaintance",
    "Bot": "contracts.wrappers.bot",
    "Family": "contracts.wrappers.family",
    "ContinuousGame": "contracts.continuous_game",
    "ContinuousPolicy": "contracts.continuous_policy",
    "Decision": "search.decision",
    "Evaluation": "evaluation.summary",
    "ExactBelief": "evaluation.exact.belief",
    "Experiment": "evaluation.studies.running",
    "ForagingAgent": "adapters.foraging",
    "Game": "contracts.game",
    "JaxPolicy": "adapters.jax.policy",
    "MISSING": "belief.reports",
    "Network": "model.networks.network",
    "OnnxPolicy": "model.networks.onnx_policy",
    "Payoffs": "population.payoffs",
    "Planner": "planner.planner",
    "Policy": "contracts.policy",
    "Population": "population.population",
    "Replay": "evaluation.viewer.page",
    "Solution": "evaluation.exact.solver",
    "Strategy": "contracts.strategy",
    "TorchPolicy": "model.networks.torch_policy",
    "Tracker": "belief.tracker",
    "Training": "training.job",
    "check_game": "evaluation.conformance",
    "check_policy": "evaluation.conformance",
    "evaluate": "evaluation.summary",
    "from_gymnasium": "adapters.gymnasium",
    "from_jax": "adapters.jax.game",
    "from_openspiel": "adapters.openspiel.game",
    "from_pettingzoo": "adapters.pettingzoo_import",
    "imitate": "training.api",
    "import_paper": "adapters.paper",
    "jit": "contracts.jit.api",
    "load_population": "population.loading",
    "load_results": "evaluation.studies.frames",
    "make": "adapters.catalogue",
    "openspiel_bot": "adapters.openspiel.bot",
    "overcooked_agent": "adapters.overcooked",
    "replay": "evaluation.viewer.page",
    "run_experiment": "evaluation.studies.running",
    "solve": "evaluation.exact.solver",
    "to_pettingzoo": "adapters.catalogue",
    "train": "training.api",
    "write_report": "evaluation.studies.report",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'coplayer' has no attribute {name!r}")
    return getattr(_import_module(f"coplayer.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
