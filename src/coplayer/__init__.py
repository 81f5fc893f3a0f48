"""Plan beside agents that you have never met and can only partly see.

The names in `__all__` are the public interface. The modules behind them are private and may move.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from coplayer.errors import CoplayerError, EpisodeError, FileError, InputError, SurpriseWarning

if TYPE_CHECKING:
    from coplayer.adapters.paper import import_paper
    from coplayer.evaluation.summary import Evaluation, evaluate
    from coplayer.games.base import Game
    from coplayer.games.registry import make
    from coplayer.planner import Planner
    from coplayer.policies.base import Policy
    from coplayer.policies.network import Network
    from coplayer.population.loading import load_population
    from coplayer.population.payoffs import Payoffs
    from coplayer.population.population import Population
    from coplayer.search.search import Decision

__version__ = "0.1.0"

__all__ = [
    "CoplayerError",
    "Decision",
    "EpisodeError",
    "Evaluation",
    "FileError",
    "Game",
    "InputError",
    "Network",
    "Payoffs",
    "Planner",
    "Policy",
    "Population",
    "SurpriseWarning",
    "evaluate",
    "import_paper",
    "load_population",
    "make",
]

# Imported on first use, so that `coplayer --help` does not wait for Numba.
_MODULES = {
    "Decision": "search.search",
    "Evaluation": "evaluation.summary",
    "Game": "games.base",
    "Network": "policies.network",
    "Payoffs": "population.payoffs",
    "Planner": "planner",
    "Policy": "policies.base",
    "Population": "population.population",
    "evaluate": "evaluation.summary",
    "import_paper": "adapters.paper",
    "load_population": "population.loading",
    "make": "games.registry",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'coplayer' has no attribute {name!r}")
    return getattr(_import_module(f"coplayer.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
