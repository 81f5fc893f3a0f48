"""The figures that the README repeats."""

from collections.abc import Mapping

from benchmarks.tables.manual import Table, markdown

Measured = Mapping[str, list[Table]]


def elsewhere(measured: Measured) -> str:
    foraging = measured["libraries"][0].row("lbforaging")
    leduc = measured["poker"][0].row("leduc_poker", "0")
    rocks = measured["unguided"][0].row("RockSample(15, 15)")
    bots = measured["roshambo"][0].row("all-but-one")
    hanabi = measured["hanabi"][0]
    verdicts = [row["Gain over the best"].split()[-1] for row in measured["kitchens"][0].rows()]
    scores = [float(row["coplayer"].split()[0]) for row in measured["kitchens"][0].rows()]
    kitchens = ", ".join(f"{word} in {verdicts.count(word)}" for word in ("better", "tie", "worse") if word in verdicts)
    return markdown(
        ("Problem", "coplayer", "Beside"),
        (
            "[Hanabi](docs/hanabi.md#results), beside six rule-based partners",
            hanabi.rows()[0]["Mean"],
            f"{hanabi.row('The best Rainbow')['Mean']} for the best published agent for each partner",
        ),
        (
            "Level-based foraging, in its own library",
            foraging["Return"],
            f"{foraging['Best fixed policy']} for the best fixed policy",
        ),
        (
            "Leduc poker against five types: regret in the first seat",
            leduc["coplayer"],
            f"{leduc['ISMCTS']} for ISMCTS, which knows no types",
        ),
        (
            "RockSample(15, 15), with no guide",
            rocks["Return"],
            f"{rocks['DESPOT, not run here']} for DESPOT, not run here",
        ),
        (
            "[RoShamBo](docs/strangers.md#results), against each of 43 bots as a stranger, with `robust` at 0.01 s",
            bots["Mean return"],
            "288, the best published",
        ),
        (
            "[Overcooked](docs/overcooked.md#results), beside imitations of real players, with `robust` at 0.02 s",
            f"{min(scores):.0f} to {max(scores):.0f}",
            f"Its best fixed policy, by kitchen: {kitchens}",
        ),
    )


def papers_tasks(measured: Measured) -> str:
    columns = "Task", "Return", "The paper, published", "Verdict"
    rows = (tuple(row[column] for column in columns) for row in measured["returns"][0].rows())
    return markdown(("Task", "coplayer at 0.1 s a step", "The paper at 20 s, published", "Verdict"), *rows)


HEADLINES = {"headline-elsewhere": elsewhere, "headline-paper": papers_tasks}
