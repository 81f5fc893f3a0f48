"""What the page shows of each step, as JSON."""

import heapq
import reprlib
from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from coplayer.belief.particles import spread
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import action_name
from coplayer.evaluation.episode import Referee, Step
from coplayer.evaluation.viewer import crowd, hanabi
from coplayer.model.world import OBJECT
from coplayer.planner.engine import Engine
from coplayer.planner.planner import Planner, engine_of
from coplayer.population.types import TypeKey, label
from coplayer.search import tree as trees
from coplayer.worlds.crowd.rules import Sight
from coplayer.worlds.grid import GridGame, board_of
from coplayer.worlds.hanabi.drawing import moves_text
from coplayer.worlds.hanabi.rules import Hanabi
from coplayer.worlds.hanabi.view import View
from coplayer.worlds.overcooked.rules import Kitchen, cook_steps_of, layout_of

Frame = dict[str, Any]
_MOST_NODES = 120  # Of a step's tree. These limits keep a page small and readable.
_MOST_BRANCHES = 5
_MOST_STATES = 6
_MOST_CANDIDATES = 10
_SAMPLED_STATES = 200  # Of a continuous belief.
_NODES_ON_A_PAGE = 6000  # Over all steps.
_SHORT = reprlib.Repr()
_SHORT.maxtuple = _SHORT.maxlist = _SHORT.maxdict = 40
_SHORT.maxstring = _SHORT.maxother = 300


def has_board(game: Game) -> TypeGuard[GridGame]:
    return isinstance(game, GridGame) and type(game).draw.__module__.startswith("coplayer.")


def is_kitchen(game: Game) -> TypeGuard[Kitchen]:
    return isinstance(game, Kitchen) and type(game).draw is Kitchen.draw


def scenery(game: Game) -> Frame:
    """What the page needs besides the frames."""
    if crowd.is_crowd(game):
        return {"hasBoard": False, "crowd": crowd.SCENERY}
    if not is_kitchen(game):
        return {"hasBoard": has_board(game)}
    return {"hasBoard": False, "kitchen": {"rows": layout_of(game).rows, "cookSteps": cook_steps_of(game)}}


def step_frame(referee: Referee, step: Step) -> Frame:
    """Describe a step. Call it while the referee yields that step."""
    game = referee.game
    planner = referee.prepare()
    frame = state_frame(game, referee.agent, step.state)
    frame |= {"observation": _text(step.observation), "actions": step.actions, "reward": step.reward}
    frame["moves"] = [action_name(game, agent, action) for agent, action in enumerate(step.actions)]
    if step.belief is not None:
        frame["belief"] = _shares(step.belief)
        frame |= {"surprises": step.surprises, "unknown": step.unknown}
    if step.marginals:
        frame["marginals"] = [
            {"agent": agent, "trueType": name, "belief": _shares(belief)} for agent, name, belief in step.marginals
        ]
    if isinstance(step.observation, Sight):
        frame["readings"] = crowd.rounded(step.observation.readings)
    if step.model_mismatch:
        frame["strangeness"] = {name: round(share, 4) for name, share in step.model_mismatch._asdict().items()}
    if (decision := step.decision) is None:
        return frame
    frame |= {"simulations": int(decision.simulations), "depth": int(decision.depth)}
    tried = decision.candidates or range(len(decision.visits))
    frame["root"] = [
        {"name": action_name(game, referee.agent, action), "isChosen": action == step.actions[referee.agent]}
        | {"visits": int(visits), "value": float(value)}
        for action, visits, value in zip(tried, decision.visits, decision.values, strict=True)
    ]
    for row, failure in zip(frame["root"], decision.failure_probabilities, strict=False):
        row["failure"] = round(failure, 4)
    if decision.candidates:
        frame["root"] = sorted(frame["root"], key=lambda row: (not row["isChosen"], -row["visits"]))[:_MOST_CANDIDATES]
    if planner is None:  # Of a user's own agent, no more is known.
        return frame
    engine = engine_of(planner)
    is_weighed = engine.simulator.world.is_weighed
    if not decision.candidates:
        # With threads, the decision pools several trees, of which the outline shows one. A lost belief may grow none.
        if trees.node_count(engine.search.runners[0].tree):
            frame["tree"] = _outline(engine, min(_MOST_NODES, 1 + _NODES_ON_A_PAGE // (game.max_steps or 1)))
            for row, edge in zip(frame["root"], frame["tree"]["edges"], strict=True):
                row["prior"] = edge["prior"]
        if isinstance(game, Hanabi):
            frame["root"] = [frame["root"][action] for action in step.observation.legal_actions]
            states = planner.belief.state_probabilities()
            return frame | {"hand": hanabi.card_probabilities(states, referee.agent, len(step.observation.hand))}
        if crowd.is_crowd(game):
            return frame | {"forecast": crowd.forecast_of(game, planner)}
        if is_kitchen(game):  # Nothing in it is hidden.
            return frame
        if has_board(game):
            return frame | {"heat": _heat(game, referee.agent, engine)}
    return frame | {"states": _likeliest_drawings(game, planner, is_sampled=is_weighed)}


def _shares(belief: Mapping[TypeKey, float]) -> dict[str, float]:
    return {label(key): round(share, 4) for key, share in belief.items()}


def _likeliest_drawings(game: Game, planner: Planner, *, is_sampled: bool) -> list[list[Any]]:
    """List the likeliest states as drawings, with their probabilities.

    Continuous states are each unlikely, so a sample of them is drawn, and those that look alike are added up.
    """
    states = planner.belief.state_probabilities()
    if not is_sampled:
        return [[round(share, 4), str(game.draw(state))] for share, state in states[:_MOST_STATES]]
    picks = spread(np.array([share for share, _ in states]), _SAMPLED_STATES, np.random.default_rng(0))
    drawings = Counter(str(game.draw(states[pick][1])) for pick in picks)
    return [[count / _SAMPLED_STATES, drawing] for drawing, count in drawings.most_common(_MOST_STATES // 2)]


def state_frame(game: Game, agent: int, state: Any) -> Frame:
    frame: Frame = {"drawing": str(game.draw(state))}
    if is_kitchen(game):
        frame["kitchen"] = game.state_to_dict(state)
    if crowd.is_crowd(game):
        frame["crowd"] = crowd.scene_of(game, state)
    if isinstance(game, Hanabi):
        frame["hanabi"] = hanabi.table_of(state)
    if has_board(game):
        frame["sight"] = [
            cell for cell in board_of(game).cells_in_sight(state, agent) if board_of(game).map.is_free(*cell)
        ]
    return frame


def _text(observation: Any) -> str:
    if isinstance(observation, View):  # The table shows the rest.
        return moves_text(observation) or "No move yet."
    if isinstance(observation, Sight):
        return "; ".join(f"{agent}: ({x:z.2f}, {y:z.2f})" for agent, (x, y) in enumerate(observation.readings, 1))
    return observation if isinstance(observation, str) else _SHORT.repr(observation)


def _heat(game: GridGame, agent: int, engine: Engine) -> list[tuple[int, int, float]]:
    """List each (x, y, how many of the others are expected there)."""
    particles = engine.posterior.particles
    heat = np.zeros((board_of(game).map.width, board_of(game).map.height))
    states = particles.states
    if engine.simulator.world.kind == OBJECT:
        states = np.array([engine.simulator.decode_state(row) for row in states.tolist()])
    for field in (board_of(game).x_field(other) for other in range(len(game.action_counts)) if other != agent):
        np.add.at(heat, (states[:, field], states[:, field + 1]), particles.weights / particles.weights.sum())
    return [(x, y, round(heat[x, y], 4)) for x, y in np.argwhere(heat > 1e-4).tolist()]


def _outline(engine: Engine, node_count: int) -> Frame:
    """The most visited part of the tree."""
    tree = engine.search.runners[0].tree
    codes = engine.simulator.codes
    # An observation of many fields would crowd the outline.
    shows_observations = codes.width == 1 or isinstance(engine.simulator.game, Hanabi)
    nodes = tree.nodes[: trees.node_count(tree)]
    by_parent = np.lexsort((-nodes["visits"], nodes["parent"]))
    parents = nodes["parent"][by_parent]
    top: list[Frame] = []
    waiting = [(0, trees.ROOT, top)]
    for _ in range(node_count):
        if not waiting:
            break
        _, index, siblings = heapq.heappop(waiting)
        children = by_parent[slice(*np.searchsorted(parents, [index, index + 1]))]
        edges = []
        own_edges = tree.edges[nodes["first_edge"][index] :][: tree.action_count]
        for action, (visits, value, prior) in enumerate(own_edges[["visits", "mean_return", "prior"]].tolist()):
            after = children[nodes["action"][children] == action].tolist()
            shown: list[Frame] = []
            edges.append({"prior": round(prior, 4), "visits": visits, "value": float(f"{value:.5g}")})
            edges[-1] |= {"branches": len(after), "children": shown}
            for child in after[:_MOST_BRANCHES]:
                heapq.heappush(waiting, (-int(nodes["visits"][child]), child, shown))
        seen = _text(codes.decode(tree.observations[index].tolist())) if shows_observations and index else None
        siblings.append({"observation": seen, "visits": int(nodes["visits"][index]), "edges": edges})
    return top[0]
