"""The rules that the partners follow (Walton-Rivers et al. 2017, as ported by Canaan et al. 2020).

A rule returns its *options*: up to ten equally likely actions, packed into an int. That is 0 if it does not apply, so
rules are chained with `or`. They go through the others in the order of play, and through cards from slot 0.
"""

from coplayer.worlds.hanabi.actions import ACTION_BITS, MOST_TOKENS, hint_action, play_action, seat_after
from coplayer.worlds.hanabi.cards import (
    ANY_COLOUR,
    ANY_RANK,
    BOTH_TOLD,
    COLOUR_TOLD,
    EVERY_CARD,
    FULL_DECK,
    RANK_TOLD,
    among,
    candidates,
    card_at,
    clue_at,
    colour_hint,
    lost_cards,
    one,
    pile_of,
    playable_cards,
    rank_hint,
    size,
    slot_count,
    touching_hints,
)
from coplayer.worlds.hanabi.view import View

_NO_SLOT = -1


def only(action: int) -> int:
    return action + 1


def plus(options: int, action: int) -> int:
    return options << ACTION_BITS | only(action)


def last_of(options: int) -> int:
    return (options & (1 << ACTION_BITS) - 1) - 1


def play_certain(view: View) -> int:
    """Play a playable card whose colour and rank are told."""
    return _play(view, _first_within(view, playable_cards(view.packed_stacks), BOTH_TOLD))


def play_safe(view: View) -> int:
    """Play a card all of whose candidates are playable."""
    return _play(view, _first_within(view, playable_cards(view.packed_stacks), 0))


def play_likely(view: View, least: float) -> int:
    """Play the card that is likeliest to be playable, if that chance is at least `least`."""
    return _play(view, _likeliest_within(view, playable_cards(view.packed_stacks), least))


def play_likely_if_lives(view: View, least: float) -> int:
    return play_likely(view, least) if view.lives > 1 else 0


def play_last_try(view: View) -> int:
    return play_likely_if_lives(view, 0.0) if view.deck_size == 0 else 0


def tell_playable(view: View) -> int:
    """Tell the rank, or else the colour, of the first playable card of which one is untold."""
    return _tell_first_within(view, playable_cards(view.packed_stacks), rank_first=True) if view.tokens else 0


def tell_playable_blindly(view: View) -> int:
    """Tell the rank or the colour of the first playable card, told or not."""
    playable = playable_cards(view.packed_stacks)
    for offset in range(1, view.players if view.tokens else 1):
        hand, clues = _held(view, offset)
        for slot in range(slot_count(clues)):
            if one(card_at(hand, slot)) & playable:
                return _plus_either_hint(view, 0, offset, card_at(hand, slot))
    return 0


def tell_unknown(view: View) -> int:
    return _tell_first_within(view, EVERY_CARD) if view.tokens else 0


def tell_useless(view: View) -> int:
    return _tell_first_within(view, _useless_cards(view)) if view.tokens > 1 else 0


def tell_dispensable(view: View) -> int:
    """With one or two tokens, give a hint that shows a card to be on the stacks already."""
    for offset in range(1, view.players if 1 <= view.tokens <= 2 else 1):
        hand, clues = _held(view, offset)
        for slot in range(slot_count(clues)):
            card, told = card_at(hand, slot), clue_at(clues, slot) & BOTH_TOLD
            if not one(card) & view.packed_stacks:
                continue
            if not told & COLOUR_TOLD and (told or _are_played(view, touching_hints(card) | ANY_RANK)):
                return _tell(view, offset, colour_hint(card))
            if not told & RANK_TOLD and (told or _are_played(view, touching_hints(card) | ANY_COLOUR)):
                return _tell(view, offset, rank_hint(card))
    return 0


def tell_random(view: View) -> int:
    """Tell the rank or the colour of any card of the next player."""
    hand, clues = _held(view, 1)
    options = 0
    for slot in range(slot_count(clues) if view.tokens else 0):
        options = _plus_either_hint(view, options, 1, card_at(hand, slot))
    return options


def discard_known(view: View) -> int:
    """Discard a card that what was told shows to be useless, or else one all of whose candidates are lost."""
    clues, lost = view.packed_clues[view.seat], lost_cards(view.packed_discards)
    for slot in range(slot_count(clues)):
        clue = clue_at(clues, slot)
        if (
            (clue & COLOUR_TOLD and _are_played(view, clue | ANY_RANK))
            or (clue & RANK_TOLD and _are_played(view, clue | ANY_COLOUR))
            or (clue & BOTH_TOLD == BOTH_TOLD and candidates(clue) & (view.packed_stacks | lost))
        ):
            return _discard(view, slot)
    return _discard(view, _first_within(view, lost, 0))


def discard_likely(view: View, least: float) -> int:
    """Discard the card that is likeliest to be useless, if that chance is at least `least`."""
    return _discard(view, _likeliest_within(view, _useless_cards(view), least))


def discard_oldest(view: View) -> int:
    return _discard(view, 0)


def discard_random(view: View) -> int:
    options = 0
    for slot in range(slot_count(view.packed_clues[view.seat]) if view.tokens < MOST_TOKENS else 0):
        options = plus(options, slot)
    return options


def _play(view: View, slot: int) -> int:
    return 0 if slot == _NO_SLOT else only(play_action(view.players, slot))


def _discard(view: View, slot: int) -> int:
    return 0 if slot == _NO_SLOT or view.tokens == MOST_TOKENS else only(slot)


def _tell(view: View, offset: int, hint: int) -> int:
    return only(hint_action(view.players, offset, hint))


def _plus_either_hint(view: View, options: int, offset: int, card: int) -> int:
    options = plus(options, hint_action(view.players, offset, colour_hint(card)))
    return plus(options, hint_action(view.players, offset, rank_hint(card)))


def _held(view: View, offset: int) -> tuple[int, int]:
    """Another player's hand and clues."""
    seat = seat_after(view.players, view.seat, offset)
    return view.packed_hands[seat], view.packed_clues[seat]


def _useless_cards(view: View) -> int:
    return view.packed_stacks | lost_cards(view.packed_discards)


def _are_played(view: View, clue: int) -> bool:
    """Whether all the candidates of a clue are on the stacks."""
    return candidates(clue) & ~view.packed_stacks == 0


def _first_within(view: View, cards: int, told: int) -> int:
    """The first own slot that has been `told` so much, and all of whose candidates are in a set."""
    clues = view.packed_clues[view.seat]
    for slot in range(slot_count(clues)):
        clue = clue_at(clues, slot)
        if clue & told == told and candidates(clue) & ~cards == 0:
            return slot
    return _NO_SLOT


def _likeliest_within(view: View, cards: int, least: float) -> int:
    """The own slot whose card is likeliest to be in a set, counting the copies that the player cannot see."""
    unseen = FULL_DECK - view.packed_stacks - view.packed_discards
    for offset in range(1, view.players):
        hand, clues = _held(view, offset)
        unseen -= pile_of(hand, slot_count(clues))
    clues = view.packed_clues[view.seat]
    best_slot, best_chance = _NO_SLOT, -1.0
    for slot in range(slot_count(clues)):
        possible = among(unseen, candidates(clue_at(clues, slot)))
        chance = size(among(possible, cards)) / size(possible)
        if chance > best_chance:
            best_slot, best_chance = slot, chance
    return best_slot if best_chance >= least else _NO_SLOT


def _tell_first_within(view: View, cards: int, rank_first: bool = False) -> int:
    """Tell what is untold of the first such card in a set: its colour if both are, unless `rank_first`."""
    for offset in range(1, view.players):
        hand, clues = _held(view, offset)
        for slot in range(slot_count(clues)):
            card, clue = card_at(hand, slot), clue_at(clues, slot)
            if one(card) & cards and clue & BOTH_TOLD != BOTH_TOLD:
                tells_rank = clue & RANK_TOLD == 0 if rank_first else clue & COLOUR_TOLD != 0
                return _tell(view, offset, rank_hint(card) if tells_rank else colour_hint(card))
    return 0
