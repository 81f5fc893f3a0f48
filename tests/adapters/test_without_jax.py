"""Where JAX is missing, its names still exist, and using one says what to install."""

import sys

import pytest

import coplayer as cp


@pytest.mark.parametrize(
    "use", [lambda: cp.from_jax(object()), lambda: cp.JaxPolicy(print, None), lambda: cp.make("pgx:tic_tac_toe")]
)
def test_the_error_names_the_extra(use, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(cp.CoplayerError, match=r"coplayer\[jax\]"):
        use()
