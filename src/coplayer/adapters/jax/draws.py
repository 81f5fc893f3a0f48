"""Running a JAX function with its random bits given as words, so that one draw can be changed without the others.

A key decides all of a function's draws at once. Here its jaxpr is run again, and each draw gets words of its own.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

_CALLS = "jit", "pjit", "closed_call"


def draws_anything(jaxpr: Any) -> bool:
    """Whether the jaxpr, or one inside it, makes random bits."""
    is_here = any(equation.primitive.name in ("random_bits", "random_gamma") for equation in jaxpr.eqns)
    return is_here or any(map(draws_anything, core.subjaxprs(jaxpr)))


def draw_sizes(closed: Any) -> list[int]:
    """The words of each draw, in the order in which `run_with_words` takes them.

    Draws inside a `while_loop` are not among them. They still follow the key.
    """
    sizes = []
    for equation in closed.jaxpr.eqns:
        if _is_draw(equation):
            sizes.append(math.prod(equation.outvars[0].aval.shape))
        for inner in _inner(equation):
            sizes += draw_sizes(inner) * equation.params.get("length", 1)
    return sizes


def run_with_words(closed: Any, arguments: Sequence[Any], words: Any) -> list[Any]:
    """While tracing: the outputs of a closed jaxpr, if its draws give these uint32 words."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        inner_count = sum(sum(draw_sizes(inner)) for inner in _inner(equation)) * equation.params.get("length", 1)
        if _is_draw(equation):
            form = equation.outvars[0].aval
            results = [words[: form.size].astype(form.dtype).reshape(form.shape)]
            words = words[form.size :]
        elif inner_count:
            results = _run_inner(equation, read(equation.invars), words[:inner_count])
            words = words[inner_count:]
        else:
            inputs = list(dict.fromkeys(atom for atom in equation.invars if not isinstance(atom, core.Literal)))
            alone = core.Jaxpr((), inputs, equation.outvars, [equation], debug_info=_unnamed(jaxpr))
            results = core.jaxpr_as_fun(core.ClosedJaxpr(alone, ()))(*read(inputs))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _unnamed(jaxpr: Any) -> Any:
    return jaxpr.debug_info._replace(arg_names=None, result_paths=None)


def _is_draw(equation: Any) -> bool:
    return bool(equation.primitive.name == "random_bits" and equation.params["bit_width"] <= 32)


def _inner(equation: Any) -> Sequence[Any]:
    """The closed jaxprs of a call, a scan or a choice of branches."""
    name, parameters = equation.primitive.name, equation.params
    if name == "cond":
        return parameters["branches"]  # type: ignore[no-any-return]
    if name in _CALLS or (name == "scan" and "num_carry" in parameters):
        return [parameters.get("jaxpr") or parameters["call_jaxpr"]]
    return ()


def _run_inner(equation: Any, arguments: list[Any], words: Any) -> list[Any]:
    inner, parameters = _inner(equation), equation.params
    if equation.primitive.name == "cond":
        starts = itertools.accumulate((sum(draw_sizes(branch)) for branch in inner), initial=0)
        branches = [
            functools.partial(run_with_words, branch, words=words[start:])
            for branch, start in zip(inner, starts, strict=False)
        ]
        return jax.lax.switch(arguments[0], branches, arguments[1:])  # type: ignore[no-any-return]
    if equation.primitive.name != "scan":
        return run_with_words(inner[0], arguments, words)
    first, carried, length = parameters["num_consts"], parameters["num_carry"], parameters["length"]

    def body(carry: list[Any], given: tuple[list[Any], Any]) -> tuple[list[Any], list[Any]]:
        results = run_with_words(inner[0], [*arguments[:first], *carry, *given[0]], given[1])
        return results[:carried], results[carried:]

    scanned = arguments[first + carried :], jnp.reshape(words, (length, -1))
    carry, stacked = jax.lax.scan(body, arguments[first : first + carried], scanned, reverse=parameters["reverse"])
    return [*carry, *stacked]
