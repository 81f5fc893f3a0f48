"""A pickle names each class by its module. This finds the classes that release 0.1 had in other modules."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED_MODULES = {
    "coplayer.games.base": "coplayer.games.game",
    "coplayer.games.driving": "coplayer.worlds.driving.rules",
    "coplayer.games.grid": "coplayer.worlds.grid",
    "coplayer.games.intercept": "coplayer.worlds.intercept.rules",
    "coplayer.games.predator_prey": "coplayer.worlds.predator_prey.rules",
    "coplayer.games.pursuit_evasion": "coplayer.worlds.pursuit_evasion.rules",
    "coplayer.games.tabular": "coplayer.adapters.model_files.tabular",
    "coplayer.policies.base": "coplayer.policies.policy",
    "coplayer.policies.function": "coplayer.wrappers.function",
    "coplayer.policies.network": "coplayer.networks.network",
    "coplayer.policies.planning": "coplayer.wrappers.planning",
    "coplayer.policies.scripted.base": "coplayer.worlds.scripted",
    "coplayer.policies.scripted.drivers": "coplayer.worlds.driving.drivers",
    "coplayer.policies.scripted.hunters": "coplayer.worlds.predator_prey.hunters",
    "coplayer.policies.scripted.interceptors": "coplayer.worlds.intercept.interceptors",
    "coplayer.policies.scripted.runners": "coplayer.worlds.pursuit_evasion.runners",
    "coplayer.policies.stationary": "coplayer.wrappers.stationary",
    "coplayer.policies.vocabulary": "coplayer.networks.vocabulary",
    "coplayer.policies.scripted": "coplayer.worlds",
}
_SPLIT_MODULES = {
    "coplayer.policies.foreign": (
        "coplayer.networks.model_policy",
        "coplayer.networks.onnx_policy",
        "coplayer.networks.torch_policy",
    )
}
# Their old modules are still there, and so ask for them through `finder_of_moved_classes`.
_MOVED_CLASSES = {
    ("coplayer.adapters.pettingzoo_import", "_no_picture"): "coplayer.support.snapshots",
    ("coplayer.adapters.pettingzoo_import", "_restore"): "coplayer.support.snapshots",
    ("coplayer.policies.continuous", "ContinuousFunction"): "coplayer.wrappers.function",
    ("coplayer.policies.continuous", "Uniform"): "coplayer.wrappers.uniform",
}


def resolve_moved_modules() -> None:
    """From now on an old module can be imported. Nothing is loaded until then."""
    sys.meta_path.append(_Importer())


def finder_of_moved_classes(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module that some classes have left."""

    def find(name: str) -> Any:
        if (module, name) not in _MOVED_CLASSES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(_MOVED_CLASSES[module, name]), name)

    return find


class _Importer:
    """Makes an old module, with the contents of the new ones."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _MOVED_MODULES and name not in _SPLIT_MODULES:
            return None
        is_package = any(other.startswith(f"{name}.") for other in _MOVED_MODULES)
        # importlib.abc.Loader is slow to import, and a loader need not inherit from it.
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty one."""

    def exec_module(self, module: ModuleType) -> None:
        for home in _SPLIT_MODULES.get(module.__name__) or [_MOVED_MODULES[module.__name__]]:
            contents = vars(import_module(home))
            vars(module).update({name: value for name, value in contents.items() if not name.startswith("__")})
