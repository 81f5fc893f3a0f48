"""What a player sees in OpenSpiel's own Hanabi, as an observation of the built-in game."""

import re
from typing import Any

from coplayer.errors import InputError
from coplayer.worlds.hanabi import actions, cards
from coplayer.worlds.hanabi.rules import LIVES, replaced
from coplayer.worlds.hanabi.view import View

_SLOT = re.compile(r"(\w\w) \|\| (\w)(\w)\|([A-Z]+)(\d+)")
_CARD = re.compile(r"[A-Z]\d")
_UNKNOWN = "X"


def require_same_rules(spiel: Any, players: int) -> None:
    """Refuse an OpenSpiel game that is not the built-in Hanabi for so many players."""
    if spiel.get_type().short_name != "hanabi":
        raise InputError(f"The planner's game is hanabi, and this is {spiel}. Build it on from_openspiel(game).")
    if spiel.num_players() != players:
        count = spiel.num_players()
        raise InputError(f"This game has {count} players, and the planner's {players}. Make it with players={count}.")
    usual = {
        "players": players,
        "colors": cards.COLOUR_COUNT,
        "ranks": cards.RANK_COUNT,
        "hand_size": actions.hand_size(players),
        "max_information_tokens": actions.MOST_TOKENS,
        "max_life_tokens": LIVES,
        "random_start_player": False,
        "observation_type": "card_knowledge",
    }
    for name, value in spiel.get_parameters().items():
        if value != usual.get(name, value):
            raise InputError(
                f"The built-in hanabi has {name}={usual[name]}, and this game {value}. Build the planner on "
                "from_openspiel(game), which is slower."
            )


def view_in(state: Any, player: int) -> View:
    """Read the player's observation string, and the latest round of moves, which all have seen."""
    players = state.num_players()
    text = state.observation_string(player)
    hands = clues = (0,) * players
    for offset, part in enumerate(text.split("-----")):
        seat = actions.seat_after(players, player, offset)
        slots = list(enumerate(_SLOT.findall(part)))
        clues = replaced(clues, seat, sum(_clue(*told) << cards.CLUE_BITS * slot for slot, (_, *told) in slots))
        if seat != player:
            hands = replaced(hands, seat, sum(_card(name) << cards.CARD_BITS * slot for slot, (name, *_) in slots))
    turn, moves = _turn_and_moves(state, player)
    return View(
        seat=player,
        turn=turn,
        tokens=int(_entry(text, "Info tokens")),
        lives=int(_entry(text, "Life tokens")),
        deck_size=int(_entry(text, "Deck size")),
        packed_stacks=_stacks(text),
        packed_discards=_discards(text),
        packed_hands=hands,
        packed_clues=clues,
        packed_moves=moves,
    )


def _turn_and_moves(state: Any, player: int) -> tuple[int, int]:
    """Go through the game again. The card of a move is the one that the player then sees on the table."""
    players, history = state.num_players(), state.full_history()
    places = [place for place, each in enumerate(history) if each.player >= 0]
    replayed = state.get_game().new_initial_state()
    moves = 0
    for place, each in enumerate(history):
        is_recent = place in places[-players:]
        before = _on_the_table(replayed, player) if is_recent else 0
        replayed.apply_action(each.action)
        if is_recent:
            shown = cards.cards_in(_on_the_table(replayed, player) - before)
            moves = actions.with_move(players, moves, each.action, shown[0] if shown else 0)
    return len(places) % players, moves


def _on_the_table(state: Any, player: int) -> int:
    text = state.observation_string(player)
    return _stacks(text) + _discards(text)


def _entry(text: str, title: str) -> str:
    return text.partition(f"{title}:")[2].partition("\n")[0]


def _stacks(text: str) -> int:
    tops = _CARD.findall(_entry(text, "Fireworks"))
    return sum(cards.one(_card(f"{colour}{rank + 1}")) for colour, top in tops for rank in range(int(top)))


def _discards(text: str) -> int:
    return sum(cards.one(_card(name)) for name in _CARD.findall(_entry(text, "Discards")))


def _card(name: str) -> int:
    return cards.RANK_COUNT * cards.COLOURS.index(name[0]) + int(name[1]) - 1


def _clue(told_colour: str, told_rank: str, colours: str, ranks: str) -> int:
    hints = [*map(cards.COLOURS.index, colours), *(cards.COLOUR_COUNT + int(rank) - 1 for rank in ranks)]
    told = cards.COLOUR_TOLD * (told_colour != _UNKNOWN) + cards.RANK_TOLD * (told_rank != _UNKNOWN)
    return sum(1 << hint for hint in hints) + told
