"""The figures that the README and the games' pages repeat."""

import functools
from collections.abc import Mapping

from benchmarks.tables.manual import Table, markdown

Measured = Mapping[str, list[Table]]
_SCORED_METHODS = "default", "meta-policy", "best-response"
_SCORED_TASKS = {
    "driving": ("driving",),
    "pursuit-evasion": ("evader", "pursuer"),
    "predator-prey": ("predator_prey_2", "predator_prey_4"),
    "foraging": ("foraging",),
    "rock-paper-scissors": ("rock-paper-scissors",),
    "intercept": ("intercept",),
}


def elsewhere(measured: Measured) -> str:
    foraging = measured["libraries"][0].row("lbforaging")
    leduc = measured["poker"][0].row("leduc_poker", "0")
    rocks = measured["unguided"][0].row("RockSample(15, 15)")
    bots = measured["roshambo"][0].row("all-but-one")
    hanabi = measured["hanabi"][0]
    kitchens = measured["kitchens"][0].row("All")
    return markdown(
        ("Problem", "coplayer", "For comparison"),
        (
            "[Hanabi](docs/hanabi.md#results), beside six rule-based partners",
            hanabi.rows()[0]["Mean"],
            f"{hanabi.row('The best Rainbow')['Mean']} for the best published agent for each partner",
        ),
        (
            "[Level-based foraging](docs/benchmarks.md#in-other-libraries), in its own library",
            foraging["Return"],
            f"{foraging['Best fixed policy']} for the best fixed policy",
        ),
        (
            "[Leduc poker](docs/benchmarks.md#poker) against five types: regret, so lower is better",
            leduc["coplayer"],
            f"{leduc['ISMCTS']} for ISMCTS, which knows no types",
        ),
        (
            "[RockSample(15, 15)](docs/benchmarks.md#rocksample), with no heuristic",
            rocks["Return"],
            rocks["Others, not run here"],
        ),
        (
            "[RoShamBo](docs/strangers.md#results), against 43 bots that it does not know, with `robust` at 0.01 s",
            bots["Mean return"],
            "288, the best published",
        ),
        (
            "[Overcooked](docs/overcooked.md#results), beside imitations of real players, with `robust` at 0.02 s",
            kitchens["coplayer"],
            f"{kitchens['Best fixed policy']} for its best fixed policy. The gain is {kitchens['Gain over the best']}",
        ),
    )


def papers_tasks(measured: Measured) -> str:
    columns = "Task", "Return", "The paper, published", "Verdict"
    rows = (tuple(row[column] for column in columns) for row in measured["returns"][0].rows())
    return markdown(("Task", "coplayer at 0.1 s a step", "The paper at 20 s, published", "Verdict"), *rows)


def survey(measured: Measured) -> str:
    rows = measured["survey"][0].rows()

    def count(column: str, word: str) -> int:
        return sum(int(row["Count"]) for row in rows if row[column] == word)

    held, lost, refused = (count("Belief", word) for word in ("Held", "Lost", "Refused"))
    better, tie, worse, few = (count("Return", word) for word in ("better", "tie", "worse", "too few episodes"))
    return (
        f"In [a survey](docs/survey.md) of {held + lost + refused} environments of other libraries, the belief held "
        f"through every episode in {held}, and was lost at times in {lost}. The other {refused} are refused. Against "
        f"the best of some simple fixed policies, the planner was better in {better}, tied in {tie} and was worse in "
        f"{worse}. In {few}, episodes are too long to play enough of them.\n"
    )


def score(tasks: tuple[str, ...], measured: Measured) -> str:
    table = measured["built-in"][0]
    rows = ((task, *(table.row(task)[f"`{method}`"] for method in _SCORED_METHODS)) for task in tasks)
    columns = "Task", "The planner", "No search (`meta-policy`)", "Told the type (`best-response`)"
    return f"{table.title} ([method](benchmarks.md#the-built-in-games)):\n\n{markdown(columns, *rows)}"


HEADLINES = {
    "headline-elsewhere": elsewhere,
    "headline-paper": papers_tasks,
    "headline-survey": survey,
    **{f"score-{game}": functools.partial(score, tasks) for game, tasks in _SCORED_TASKS.items()},
}
