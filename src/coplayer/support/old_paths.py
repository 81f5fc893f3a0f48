"""Finds the classes that earlier releases had in other modules. Pickles and saved episodes name each by its module."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_ROOT = "coplayer."
_MOVED_PACKAGES = {
    "exact": "evaluation.exact",
    "experiments": "evaluation.studies",
    "inspection": "contracts.inspection",
    "networks": "model.networks",
    "viewer": "evaluation.viewer",
    "wrappers": "contracts.wrappers",
}
_MOVED_MODULES = {
    "belief.acquaintance": "belief.opponents.acquaintance",
    "belief.families": "belief.opponents.families",
    "belief.learning": "belief.opponents.learning",
    "belief.strangers": "belief.opponents.noise_models",
    "catalogue": "adapters.catalogue",
    "conformance": "evaluation.conformance",
    "games.base": "contracts.game",
    "games.compiled": "contracts.compiled_game",
    "games.continuous": "contracts.continuous_game",
    "games.driving": "worlds.driving.rules",
    "games.game": "contracts.game",
    "games.grid": "worlds.grid",
    "games.intercept": "worlds.intercept.rules",
    "games.predator_prey": "worlds.predator_prey.rules",
    "games.pursuit_evasion": "worlds.pursuit_evasion.rules",
    "games.tabular": "adapters.model_files.tabular",
    "networks.lightening": "model.networks.quantisation",
    "policies.base": "contracts.policy",
    "policies.compiled": "contracts.compiled_policy",
    "policies.continuous": "contracts.continuous_policy",
    "policies.function": "contracts.wrappers.function",
    "policies.network": "model.networks.network",
    "policies.planning": "contracts.wrappers.planning",
    "policies.policy": "contracts.policy",
    "policies.scripted.base": "worlds.scripted",
    "policies.scripted.drivers": "worlds.driving.drivers",
    "policies.scripted.hunters": "worlds.predator_prey.hunters",
    "policies.scripted.interceptors": "worlds.intercept.interceptors",
    "policies.scripted.runners": "worlds.pursuit_evasion.runners",
    "policies.stationary": "contracts.wrappers.stationary",
    "policies.vocabulary": "model.networks.vocabulary",
    "population.guidance": "population.search_policies",
    "population.ledger": "population.payoff_cache",
    "settings": "contracts.settings",
    "sources": "adapters.sources",
    "support.dealing": "objects.dealing",
    "support.forms": "objects.forms",
    "support.freezing": "objects.freezing",
    "support.generators": "objects.generators",
    "support.overriding": "objects.overriding",
    "support.packed_arrays": "objects.packed_arrays",
    "support.parallel": "objects.parallel",
    "support.plain_data": "objects.plain_data",
    "support.reach": "objects.references",
    "support.shelf": "objects.interning",
    "support.snapshots": "objects.snapshots",
    "support.tags": "objects.tags",
    "support.values": "objects.values",
    "wrappers.conversion": "population.conversion",
}
_SPLIT_MODULES = {
    "games": (),
    "policies": (),
    "policies.scripted": (),
    "policies.foreign": ("model.networks.model_policy", "model.networks.onnx_policy", "model.networks.torch_policy"),
}
# By the old module and name: the present ones.
_MOVED_CLASSES = {
    ("adapters.pettingzoo_import", "_no_picture"): ("objects.snapshots", "_no_picture"),
    ("adapters.pettingzoo_import", "_restore"): ("objects.snapshots", "_restore"),
    ("planner", "Planner"): ("planner.planner", "Planner"),
    ("policies.continuous", "ContinuousFunction"): ("contracts.wrappers.function", "ContinuousFunction"),
    ("policies.continuous", "Uniform"): ("contracts.wrappers.uniform", "Uniform"),
    ("population.ledger", "Ledger"): ("population.payoff_cache", "PayoffCache"),
    ("population.ledger", "_Identity"): ("objects.identity_key", "IdentityKey"),
}


def resolve_moved_modules() -> None:
    """Let the old modules be imported from now on. Nothing is loaded until then."""
    sys.meta_path.append(_Importer())


def present_name(name: str) -> str:
    """The name that a class or a function has now, given its module and qualified name in any release."""
    module, _, rest = name.removeprefix(_ROOT).rpartition(".")
    while name.startswith(_ROOT) and module:
        if homes := _homes(module):
            return f"{_ROOT}{homes[0]}.{rest}"
        module, _, outer = module.rpartition(".")
        rest = f"{outer}.{rest}"
    return name


def finder_of_moved_classes(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module that some classes have left."""

    def find(name: str) -> Any:
        if (found := _MOVED_CLASSES.get((module.removeprefix(_ROOT), name))) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(_ROOT + found[0]), found[1])

    return find


def _homes(module: str) -> tuple[str, ...] | None:
    """The modules that hold what an old one held. None if no release had such a module."""
    package, dot, rest = module.partition(".")
    if module in _MOVED_MODULES:
        return (_MOVED_MODULES[module],)
    if (
        package in _MOVED_PACKAGES
        and "." not in rest
        and find_spec(_ROOT + (home := _MOVED_PACKAGES[package] + dot + rest))
    ):
        return (home,)
    return _SPLIT_MODULES.get(module)


class _Importer:
    """Makes an old module, with the contents of the new ones."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(_ROOT) or _homes(name.removeprefix(_ROOT)) is None:
            return None
        # importlib.abc.Loader is slow to import, and a loader need not inherit from it.
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        for home in _homes(module.__name__.removeprefix(_ROOT)) or ():
            contents = vars(import_module(_ROOT + home))
            vars(module).update({name: value for name, value in contents.items() if not name.startswith("__")})
        vars(module)["__getattr__"] = finder_of_moved_classes(module.__name__)
