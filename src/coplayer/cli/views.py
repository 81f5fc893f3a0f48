"""How results look in the terminal."""

import re
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from coplayer.belief.belief import Belief, is_robust, model_mismatch_of
from coplayer.belief.opponents.out_of_model import ModelMismatch
from coplayer.cli.terminal import output, printable
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import action_name
from coplayer.contracts.settings import DEFAULT_SECONDS
from coplayer.evaluation.episode import Marginal, Step
from coplayer.evaluation.exact.solver import Solution
from coplayer.evaluation.pace import Pace
from coplayer.evaluation.summary import Evaluation
from coplayer.native.compiler import Array
from coplayer.population.payoffs import Payoffs
from coplayer.population.types import TypeKey, label
from coplayer.worlds.grid import GridGame
from coplayer.worlds.hanabi.drawing import table_text
from coplayer.worlds.hanabi.rules import Hanabi, view_of
from coplayer.worlds.overcooked.drawing import COUNTER_TOP
from coplayer.worlds.overcooked.rules import Kitchen

_LEAST_SHOWN_SECONDS = 0.001  # Less would show as 0.
_BAR_WIDTH = 12  # Characters. This and the next three fit a terminal of 80 by 24.
_MOST_ROWS = 8
_TYPE_COLUMNS = 60
_SIDE_COLUMNS = 40
_KITCHEN_STYLES = {
    COUNTER_TOP: "dim",
    r"onions?|\(o[o ]*\)": "yellow",
    "dish(es)?": "cyan",
    "soup|ready|serve": "magenta",
}
_CARD_STYLES = {"R": "red", "Y": "yellow", "G": "green", "W": "bold", "B": "bright_blue"}
_DEPARTURES = "that none fits", "random actions", "changed type", "learned type"


def _board(game: Game, state: Any, agent: int) -> Text:
    if isinstance(game, Hanabi):
        return _coloured_cards(game.draw(state))
    text = Text(printable(game.draw(state)))
    if isinstance(game, GridGame):
        text.highlight_regex(r"[#.]", "dim")
    for pattern, style in _KITCHEN_STYLES.items() if isinstance(game, Kitchen) else ():
        text.highlight_regex(pattern, style)
    if isinstance(game, GridGame | Kitchen):
        for piece in re.finditer(r"[<>^v](\d)[<>^v]" if isinstance(game, Kitchen) else r"[^\d\s#.](\d)", text.plain):
            text.stylize("bold green" if piece[1] == str(agent) else "bold red", *piece.span())
    return text


def _coloured_cards(table: str) -> Text:
    text = Text(table)
    for colour, style in _CARD_STYLES.items():
        text.highlight_regex(rf"{colour}\d*(?![a-z])", style)
    return text


def with_lines(view: RenderableType, headline: str, *notes: str) -> RenderableType:
    return Group(*(Text(note, "dim") for note in notes), Text(headline, "bold"), view)


def step_view(game: Game, agent: int, number: int, step: Step, total_reward: float) -> RenderableType:
    """The board, and beside it what the agent believed and decided there."""
    side: list[RenderableType] = [Text(f"Step {number}: agent {agent}, return so far {total_reward:.2f}", "bold")]
    if step.belief is not None:
        side += [
            Text(),
            Text("Who is it facing?", "bold"),
            _belief(step.belief, step.unknown, step.model_mismatch, step.true_type, step.marginals),
        ]
        if step.surprises:
            side.append(Text(f"Observations that fit no type: {step.surprises}", "yellow"))
    side += [Text(), Text(printable(f"Action: {action_name(game, agent, step.actions[agent])}"), "bold")]
    if decision := step.decision:
        actions = Table.grid(padding=(0, 1))
        tried = decision.candidates or range(len(decision.visits))
        for place in sorted(sorted(range(len(tried)), key=lambda place: -decision.visits[place])[:_MOST_ROWS]):
            visits = decision.visits[place]
            name = Text(printable(action_name(game, agent, tried[place])))
            value = f"value {decision.values[place]:5.2f}" if visits else "untried"
            style = "green" if tried[place] == decision.action else ""
            actions.add_row(name, _bar(visits / (sum(decision.visits) or 1)), value, style=style)
        side += [actions, Text(f"{decision.simulations:,} simulations, depth {decision.depth}", "dim")]
    return _beside(_board(game, step.state, agent), side)


def guest_view(game: Game, seat: int, state: Any, belief: Belief | None) -> RenderableType:
    """The board for a person in `seat`, and the planner's belief about them."""
    side: list[RenderableType] = [Text(f"You are agent {seat}", "bold")]
    if belief is not None:
        unknown = belief.unknown_probability if is_robust(belief) else None
        side += [Text(), Text("Who does the planner take you for?", "bold")]
        side += [_belief(belief.type_probabilities(seat), unknown, model_mismatch_of(belief), None)]
        side += [Text(f"Observations that fit no type: {belief.surprises}", "yellow")] if belief.surprises else []
    if isinstance(game, Hanabi):  # Its drawing would show the person's own cards.
        return _beside(_coloured_cards(table_text(view_of(state, seat))), side)
    return _beside(_board(game, state, seat), side)


def ending_view(
    game: Game, agent: int, steps: int, last: Step, total_reward: float, true_type: TypeKey | None
) -> RenderableType:
    side: list[RenderableType] = [Text(f"Return {total_reward:.2f} after {steps} steps", "bold")]
    if true_type is not None:
        side.append(Text.assemble("The true type: ", _name(true_type)))
    if last.belief is not None:
        side += [
            Text(),
            Text("The belief at the last step", "bold"),
            _belief(last.belief, last.unknown, last.model_mismatch, true_type, last.marginals),
        ]
    return _beside(_board(game, last.next_state, agent), side)


def _beside(board: Text, side: list[RenderableType]) -> RenderableType:
    """Put `side` beside the board, or below it if the terminal is too narrow."""
    layout = Table.grid(padding=(0, 3))
    if max(map(len, board.plain.split("\n"))) + _SIDE_COLUMNS > output.width:
        return Group(board, *(part for part in side if part != Text()))
    layout.add_row(board, Group(*side))
    return layout


def _belief(
    probabilities: dict[TypeKey, float],
    unknown: float | None,
    model_mismatch: ModelMismatch | None,
    true_type: TypeKey | None,
    marginals: Sequence[Marginal] = (),
) -> Table:
    table = _agent_rows(marginals, true_type is not None) if marginals else _type_rows(probabilities, true_type)
    if unknown is not None and model_mismatch is not None:
        for name, share in zip(_DEPARTURES, (unknown, *model_mismatch), strict=True):
            table.add_row(Text(name, "italic"), _bar(share), f"{share:4.0%}")
    return table


def _type_rows(probabilities: dict[TypeKey, float], true_type: TypeKey | None) -> Table:
    shown = sorted(probabilities, key=lambda key: (key != true_type, -probabilities[key]))[:_MOST_ROWS]
    table = Table.grid(padding=(0, 1))
    for key, probability in probabilities.items():
        if key in shown:
            table.add_row(_name(key), _bar(probability), f"{probability:4.0%}", "true" if key == true_type else "")
    if hidden := [probability for key, probability in probabilities.items() if key not in shown]:
        table.add_row(f"{len(hidden)} more", _bar(sum(hidden)), f"{sum(hidden):4.0%}")
    return table


def _agent_rows(marginals: Sequence[Marginal], shows_truth: bool) -> Table:
    """The likeliest type of each of the first few agents."""
    table = Table.grid(padding=(0, 1))
    for agent, true_name, belief in marginals[:_MOST_ROWS]:
        likeliest, probability = max(belief.items(), key=lambda item: item[1])
        verdict = "true" if likeliest == true_name else f"really {true_name}"
        name = Text.assemble(f"{agent}: ", _name(likeliest))
        table.add_row(name, _bar(probability), f"{probability:4.0%}", _name(verdict if shows_truth else ""))
    if hidden := marginals[_MOST_ROWS:]:
        table.add_row(f"{len(hidden)} more")
    return table


def _bar(share: float) -> Text:
    filled = round(share * _BAR_WIDTH)
    return Text.assemble(("█" * filled, "cyan"), ("·" * (_BAR_WIDTH - filled), "dim"))


def _name(key: TypeKey) -> Text:
    return Text(printable(label(key)))


def evaluation_view(title: str, result: Evaluation) -> RenderableType:
    table = Table.grid(padding=(0, 3))
    table.add_row("Mean return", f"{result.mean_return:.3f} ± {result.ci95:.3f} (95%, {result.episodes:,} episodes)")
    table.add_row("Steps an episode", f"{result.steps_per_episode:.1f}")
    if result.simulations_per_second or result.seconds_per_step >= _LEAST_SHOWN_SECONDS:
        table.add_row("Seconds a step", f"{result.seconds_per_step:.3f} (99% within {result.p99_seconds_per_step:.3f})")
    if result.simulations_per_second:
        table.add_row("Simulations a second", f"{result.simulations_per_second:,.0f}")
        table.add_row("Search depth", f"{result.search_depth:.1f}")
        table.add_row("Surprises a step", f"{result.surprises_per_step:.4f}")
    if result.unknown_probability is not None:
        table.add_row("That no type fits, at the end", f"{result.unknown_probability:.0%}")
    for number, (mean, half) in enumerate(zip(result.meeting_returns, result.meeting_ci95, strict=True), 1):
        table.add_row(f"Meeting {number}", f"{mean:.3f} ± {half:.3f}")
    return Group(Text(printable(title), "bold"), table)


def solution_view(solution: Solution, action_names: Sequence[str]) -> RenderableType:
    table = Table.grid(padding=(0, 3))
    for action, (name, value) in enumerate(zip(action_names, solution.values, strict=True)):
        best = "best first action" if action == solution.action else ""
        table.add_row(Text(printable(name)), "not legal" if value is None else f"{value:.6g}", best)
    return Group(Text(f"Optimal value: {solution.value:.8g}", "bold"), table)


def pace_view(pace: Pace) -> str:
    python = "" if pace.python_share is None else f" Your own Python code takes {pace.python_share:.0%} of it all."
    lines = [
        f"\n{printable(pace.strategy)}",
        f"\nA step of {DEFAULT_SECONDS} s gets about {pace.simulations:,} simulations.",
        f"The slowest of ten took {pace.seconds:.2f} s.",
        f"The belief update takes {pace.belief_share:.0%} of the time, and the search the rest.{python}",
        *["The belief met observations that it could not explain."] * (pace.surprises > 0),
        "If it plays badly or slowly, see docs/troubleshooting.md.",
    ]
    return "\n".join(lines)


def payoffs_view(payoffs: Payoffs, meta_policy: Array | None = None, meta_title: str = "") -> RenderableType:
    returns = [
        [f"{mean:.2f} ± {half:.2f}" for mean, half in zip(means, halves, strict=True)]
        for means, halves in zip(payoffs.mean_returns, payoffs.ci95, strict=True)
    ]
    tables = {f"Mean return of agent {payoffs.agent}, with 95% intervals": returns}
    if meta_policy is not None:
        tables[meta_title] = [[f"{share:.0%}" for share in row] for row in meta_policy]
    # Few types a table, so that nothing is cut short in a narrow terminal.
    longest = max(len("-0.00 ± 0.00"), *(len(label(key)) for key in payoffs.types))
    width = max(1, _TYPE_COLUMNS // (2 + longest))
    parts: list[RenderableType] = []
    for title, cells in tables.items():
        parts.append(Text(title, "bold"))
        for first in range(0, len(payoffs.types), width):
            table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
            table.add_column("own \\ others", overflow="fold")
            for key in payoffs.types[first : first + width]:
                table.add_column(_name(key), justify="right", overflow="fold")
            for name, row in zip(payoffs.policies, cells, strict=True):
                table.add_row(_name(name), *row[first : first + width])
            parts.append(table)
    return Group(*parts)
