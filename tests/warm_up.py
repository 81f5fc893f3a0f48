"""Compiles what most tests need, once. Otherwise every test process would compile it at the same time."""

from pathlib import Path

import coplayer as cp

QUICK = {"episodes": 1, "simulations": 8, "particles": 100}

for name in ("driving", "pursuit-evasion", "predator-prey-2", "intercept"):
    game = cp.make(name, max_steps=2)
    cp.evaluate(game, payoff_episodes=1, **QUICK)
    cp.evaluate(game, cp.load_population(f"{name}-scripted"), method="potmmcp", payoff_episodes=1, **QUICK)
cp.evaluate(cp.make(Path(__file__).with_name("stored") / "lamp.pomdp", max_steps=2), **QUICK)
