"""The rules of the Hanabi Learning Environment (Bard et al. 2020), which OpenSpiel's `hanabi` wraps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.contracts.game import Game
from coplayer.errors import InputError
from coplayer.support.checks import whole_number
from coplayer.worlds.hanabi.actions import (
    MOST_TOKENS,
    Seats,
    action_count,
    hand_size,
    is_hint,
    is_play,
    legal_bits,
    move_at,
    offset_and_hint,
    seat_after,
    slot_of,
    with_move,
)
from coplayer.worlds.hanabi.cards import (
    CARD_BITS,
    CLUE_BITS,
    EVERY_CARD,
    FULL_DECK,
    NO_CLUE,
    RANK_COUNT,
    after_hint,
    among,
    candidates,
    card_at,
    clue_at,
    drawn,
    one,
    pile_of,
    playable_cards,
    possible_hints,
    size,
    slot_count,
    without,
)
from coplayer.worlds.hanabi.drawing import table_text
from coplayer.worlds.hanabi.view import View

LIVES = 3
_MOST_PLAYERS = 5


class State(NamedTuple):
    """The table. The deck is a pile, and has no order: a card is chosen only when it is drawn."""

    turn: int
    last_turns: int  # How many are left once the deck is empty.
    tokens: int
    lives: int
    deck: int
    stacks: int
    discards: int
    hands: Seats
    clues: Seats
    moves: int


class Hanabi(Game):
    """Hanabi for two to five players. A reward is the change of the score, which falls to 0 with the last life."""

    discount = 1.0

    def __init__(self, *, players: int = 2, max_steps: int | None = None) -> None:
        self.players = players = whole_number("players", players, 2, _MOST_PLAYERS)
        self.action_counts = (action_count(players),) * players
        # Each card that leaves a hand gives at most one token for a hint.
        longest = MOST_TOKENS + 2 * (size(FULL_DECK) - players * hand_size(players)) + players
        self.max_steps = longest if max_steps is None else whole_number("max_steps", max_steps, 1)

    def initial(self, rng: np.random.Generator) -> tuple[State, Sequence[View]]:
        deck = FULL_DECK
        hands = (0,) * self.players
        for seat in range(self.players):
            hand = 0
            for slot in range(hand_size(self.players)):
                card = drawn(deck, rng)
                deck -= one(card)
                hand |= card << CARD_BITS * slot
            hands = replaced(hands, seat, hand)
        state = first_state(hands)
        return state, self._views(state)

    def initial_given(self, agent: int, observation: View, rng: np.random.Generator) -> tuple[State, Sequence[View]]:
        """Give the others the hands that they began with, and the agent any that its clues allow."""
        count = hand_size(self.players)
        deck = FULL_DECK
        hands = (0,) * self.players
        for seat in range(self.players):
            if seat != agent:
                hands = replaced(hands, seat, _first_hand(observation, seat))
                deck -= pile_of(hands[seat], count)
        hand = 0
        for slot in range(count):
            card = drawn(among(deck, candidates(clue_at(observation.packed_clues[agent], slot))), rng)
            deck -= one(card)
            hand |= card << CARD_BITS * slot
        state = first_state(replaced(hands, agent, hand))
        return state, self._views(state)

    def agents_to_act(self, state: State) -> Sequence[int]:
        return (state.turn,)

    def legal_actions(self, state: State, agent: int) -> Sequence[int]:
        legal = legal_bits(agent, state.tokens, state.hands, state.clues)
        return [action for action in range(action_count(self.players)) if legal >> action & 1]

    def step(
        self, state: State, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[State, Sequence[View], Sequence[float], Sequence[bool]]:
        action = int(actions[state.turn])
        if not is_legal(state, action):
            raise InputError("That move of Hanabi is not legal here. Choose one of legal_actions(state, agent).")
        after = after_move(state, action)
        if after.deck and not (is_hint(self.players, action) or is_over(after)):
            after = after_draw(after, state.turn, drawn(after.deck, rng))
        reward = float(score(after) - score(state))
        return after, self._views(after), [reward] * self.players, [is_over(after)] * self.players

    def draw(self, state: State) -> str:
        return table_text(view_of(state, state.turn), state.hands[state.turn])

    def _views(self, state: State) -> list[View]:
        return [view_of(state, seat) for seat in range(self.players)]

    def __repr__(self) -> str:
        return f"<hanabi: {self.players} players>"


def replaced(values: Seats, seat: int, value: int) -> Seats:
    return tuple(value if each == seat else values[each] for each in range(len(values)))


def first_state(hands: Seats) -> State:
    """The state in which these hands have just been dealt."""
    players = len(hands)
    deck = FULL_DECK - sum(pile_of(hand, hand_size(players)) for hand in hands)
    clues = sum(NO_CLUE << CLUE_BITS * slot for slot in range(hand_size(players)))
    return State(0, players, MOST_TOKENS, LIVES, deck, 0, 0, hands, (clues,) * players, 0)


def is_legal(state: State, action: int) -> bool:
    players = len(state.hands)
    if not 0 <= action < action_count(players):
        return False
    if is_hint(players, action):
        offset, hint = offset_and_hint(players, action)
        other = seat_after(players, state.turn, offset)
        return state.tokens > 0 and possible_hints(state.hands[other], state.clues[other]) >> hint & 1 == 1
    has_card = slot_of(players, action) < slot_count(state.clues[state.turn])
    return has_card and (is_play(players, action) or state.tokens < MOST_TOKENS)


def after_move(state: State, action: int) -> State:
    """The state after a legal action, before a card is drawn."""
    seat, last_turns, tokens, lives, deck, stacks, discards, hands, clues, moves = state
    players = len(hands)
    card = 0
    if is_hint(players, action):
        offset, hint = offset_and_hint(players, action)
        other = seat_after(players, seat, offset)
        clues = replaced(clues, other, after_hint(clues[other], hands[other], hint))
        tokens -= 1
    else:
        slot = slot_of(players, action)
        card = card_at(hands[seat], slot)
        hands = replaced(hands, seat, without(hands[seat], slot, CARD_BITS))
        clues = replaced(clues, seat, without(clues[seat], slot, CLUE_BITS))
        if not is_play(players, action):
            discards += one(card)
            tokens += 1
        elif one(card) & playable_cards(stacks):
            stacks += one(card)
            tokens += card % RANK_COUNT == RANK_COUNT - 1 and tokens < MOST_TOKENS
        else:
            discards += one(card)
            lives -= 1
    last_turns -= deck == 0
    moves = with_move(players, moves, action, card)
    return State(seat_after(players, seat, 1), last_turns, tokens, lives, deck, stacks, discards, hands, clues, moves)


def after_draw(state: State, seat: int, card: int) -> State:
    turn, last_turns, tokens, lives, deck, stacks, discards, hands, clues, moves = state
    slot = slot_count(clues[seat])
    hands = replaced(hands, seat, hands[seat] | card << CARD_BITS * slot)
    clues = replaced(clues, seat, clues[seat] | NO_CLUE << CLUE_BITS * slot)
    return State(turn, last_turns, tokens, lives, deck - one(card), stacks, discards, hands, clues, moves)


def is_over(state: State) -> bool:
    return state.lives == 0 or state.last_turns == 0 or state.stacks == EVERY_CARD


def score(state: State) -> int:
    return size(state.stacks) if state.lives else 0


def view_of(state: State, seat: int) -> View:
    turn, _, tokens, lives, deck, stacks, discards, hands, clues, moves = state
    return View(seat, turn, tokens, lives, size(deck), stacks, discards, replaced(hands, seat, 0), clues, moves)


def _first_hand(view: View, seat: int) -> int:
    """The hand that another player was dealt, from a view in the first round."""
    hand = view.packed_hands[seat]
    if seat >= view.turn:
        return hand
    action, card = move_at(view.packed_moves, view.turn - 1 - seat)
    if is_hint(view.players, action):
        return hand
    kept = without(hand, hand_size(view.players) - 1, CARD_BITS)
    shift = CARD_BITS * slot_of(view.players, action)
    return kept & (1 << shift) - 1 | card << shift | kept >> shift << shift + CARD_BITS
