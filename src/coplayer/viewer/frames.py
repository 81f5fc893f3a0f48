"""What the page shows of each step, as JSON."""

import heapq
import reprlib
from typing import Any

import numpy as np

from coplayer.evaluation.episode import Referee, Step
from coplayer.games.base import Game
from coplayer.games.grid import GridGame
from coplayer.planner import Planner
from coplayer.population.types import label
from coplayer.search import tree as trees

Frame = dict[str, Any]
_MOST_NODES, _MOST_BRANCHES, _MOST_STATES = 120, 5, 6
_SHORT = reprlib.Repr()
_SHORT.maxtuple = _SHORT.maxlist = _SHORT.maxdict = 40
_SHORT.maxstring = _SHORT.maxother = 300


def has_board(game: Game) -> bool:
    return isinstance(game, GridGame) and type(game).draw.__module__.startswith("coplayer.")


def step_frame(referee: Referee, step: Step) -> Frame:
    """To be called while the referee yields `step`."""
    game, planner = referee.game, referee.prepare()
    frame = state_frame(game, referee.agent, step.state)
    frame |= {"observation": _text(step.observation), "actions": step.actions, "reward": step.reward}
    if planner is None or step.belief is None or step.decision is None:
        return frame
    frame |= {
        "belief": {label(key): round(share, 4) for key, share in step.belief.items()},
        "surprises": step.surprises,
        "simulations": step.decision.simulations,
        "depth": step.decision.depth,
        "tree": _outline(planner),
    }
    # With threads, the decision pools several trees, of which the outline shows one.
    frame["root"] = [
        {"prior": edge["prior"], "visits": visits, "value": value}
        for edge, visits, value in zip(frame["tree"]["edges"], step.decision.visits, step.decision.values, strict=True)
    ]
    if isinstance(game, GridGame) and has_board(game):
        return frame | {"heat": _heat(game, referee.agent, planner)}
    states = planner.belief.state_probabilities()[:_MOST_STATES]
    return frame | {"states": [[round(share, 4), str(game.draw(state))] for share, state in states]}


def state_frame(game: Game, agent: int, state: Any) -> Frame:
    frame: Frame = {"drawing": str(game.draw(state))}
    if isinstance(game, GridGame) and has_board(game):
        frame["sight"] = [cell for cell in game._cells_in_sight(state, agent) if game._map.is_free(*cell)]
    return frame


def _text(observation: Any) -> str:
    return observation if isinstance(observation, str) else _SHORT.repr(observation)


def _heat(game: GridGame, agent: int, planner: Planner) -> list[tuple[int, int, float]]:
    """(x, y, how many of the others are expected there)."""
    particles, heat = planner.belief._particles, np.zeros((game._map.width, game._map.height))
    states = particles.states
    if planner._simulator.world.is_python:
        states = np.array([planner._simulator.decode_state(row) for row in states.tolist()])
    for field in (game._x_field(other) for other in range(len(game.action_counts)) if other != agent):
        np.add.at(heat, (states[:, field], states[:, field + 1]), particles.weights / particles.weights.sum())
    return [(x, y, round(heat[x, y], 4)) for x, y in np.argwhere(heat > 1e-4).tolist()]


def _outline(planner: Planner) -> Frame:
    """The most visited part of the tree."""
    tree, codes = planner._search.tree, planner._simulator.codes
    nodes = tree.nodes[: trees.node_count(tree)]
    by_parent = np.lexsort((-nodes["visits"], nodes["parent"]))
    parents = nodes["parent"][by_parent]
    top: list[Frame] = []
    waiting = [(0, trees.ROOT, top)]
    for _ in range(_MOST_NODES):
        if not waiting:
            break
        _, index, siblings = heapq.heappop(waiting)
        children = by_parent[slice(*np.searchsorted(parents, [index, index + 1]))]
        edges = []
        for action, (visits, _, value, prior) in enumerate(tree.edges[index].tolist()):
            after = children[nodes["action"][children] == action].tolist()
            shown: list[Frame] = []
            edges.append({"prior": round(prior, 4), "visits": visits, "value": float(f"{value:.5g}")})
            edges[-1] |= {"branches": len(after), "children": shown}
            for child in after[:_MOST_BRANCHES]:
                heapq.heappush(waiting, (-int(nodes["visits"][child]), child, shown))
        # A node keeps only the first field of its observation.
        seen = _text(codes.decode([int(nodes["observation"][index])])) if codes.width == 1 and index else None
        siblings.append({"observation": seen, "visits": int(nodes["visits"][index]), "edges": edges})
    return top[0]
