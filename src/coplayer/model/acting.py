"""One seat of one lane: asking its policy, choosing its action, and moving its history on."""

from typing import Any

import numpy as np

from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.model import histories as trie
from coplayer.model.histories import BOT, EXACT, FUNCTION, LIVE, NONE, Histories, evaluate, fill_node, find_or_add
from coplayer.model.world import World, has_turn, is_fleeting, keep_observation, latest_action, refresh_legal
from coplayer.native.calls import call_other_kernel, call_python
from coplayer.native.compiler import Array, as_int, helper, rarely, shared_helper
from coplayer.native.fast_generator import reseed
from coplayer.native.random import below, uniform
from coplayer.native.table import FIRST_KEY, copy, differences, with_values

# A function that has drawn nothing may still call code that cannot be watched. So it is asked this many times about
# an observation, and then once in each period.
_FIRST_ASKS = 32
ASK_PERIOD = 16
POOL = 2048  # The members of a jitted family that stand for its prior. An agent draws one of them.
_NEAR_TIE = 8  # Times the typical rounding error.


@shared_helper
def ask_again(histories: Histories, seat: int, index: int) -> int:
    """A node with a new answer for this lasting one. Each seat gets its own, so that their draws are independent.

    The lasting node of a function keeps the mean of its answers.
    """
    node = histories.nodes[index]
    policy = histories.policies[node.policy]
    scratch_node = as_int(2 * seat)
    observation = histories.observations[index]
    fill_node(histories, scratch_node, as_int(node.policy), as_int(NONE), as_int(node.action), observation)
    # The second ask shows that a node is in use again, so its answer may soon stand for later ones.
    is_watched = policy.watch_code != 0 and not policy.varies and node.best_action != NONE and node.answers == 1
    if is_watched:
        call_python(policy.watch_code, (node.policy, 0))
    evaluate(histories, scratch_node)
    if is_watched:
        call_python(policy.watch_code, (node.policy, 1))
    if policy.kind == FUNCTION:
        latest = histories.outputs[scratch_node, : policy.action_count]
        mean = histories.outputs[index]
        if node.best_action == NONE:
            node.answers = 0
            node.best_action = histories.nodes[scratch_node].best_action
            copy(latest, mean)
        node.answers += 1
        policy.varies |= differences(latest, mean) > 0
        for action in range(len(latest)):
            mean[action] += (latest[action] - mean[action]) / node.answers
    return scratch_node


@shared_helper
def _draw_member(world: World, histories: Histories, lane: int, agent: int) -> int:
    """A node in which a member of a jitted family, drawn from its pool, has the seat's first observation."""
    index = as_int(world.seats[lane, agent])
    policy = as_int(histories.nodes[index].policy)
    member = histories.policies[policy].first_member + below(world.stream, as_int(POOL))
    scratch_node = as_int(2 * (lane * world.seats.shape[1] + agent))
    fill_node(histories, scratch_node, policy, as_int(NONE), member, histories.observations[index])
    return scratch_node


@helper
def is_due(node: Any) -> bool:
    """Count a use of a function's node. Returns whether to ask again, even if it has always given one answer."""
    node.uses += 1
    return bool(node.uses <= _FIRST_ASKS or node.uses % ASK_PERIOD == 0)


@helper
def consult(world: World, histories: Histories, lane: int, agent: int) -> int:
    """The node whose outputs say what the agent's policy would do now."""
    node = as_int(world.seats[lane, agent])
    if rarely(world.samples) and histories.policies[histories.nodes[node].policy].kind != EXACT:
        reseed(world.generator, world.stream)
        record = histories.nodes[node]
        policy = histories.policies[record.policy]
        if policy.is_jitted:
            node = _draw_member(world, histories, lane, agent) if record.action == NO_ACTION else node
        elif node >= histories.usage[0].scratch and (is_due(record) or policy.varies):
            node = ask_again(histories, lane * world.seats.shape[1] + agent, node)
        world.seats[lane, agent] = node
    evaluate(histories, node)
    return node


@helper
def legal_count(legal: Array) -> int:
    count = 0
    for action in range(len(legal)):
        count += legal[action]
    return count


@helper
def _draw_any(legal: Array, stream: Array) -> int:
    skipped = below(stream, legal_count(legal))
    for action in range(len(legal)):
        skipped -= legal[action]
        if skipped < 0:
            return action
    return 0


@helper
def _draw_action(histories: Histories, node: int, legal: Array, stream: Array) -> int:
    """The policy's action among the legal ones. A sure choice leaves the stream untouched."""
    policy = histories.policies[histories.nodes[node].policy]
    probabilities = histories.outputs[node]
    best = as_int(histories.nodes[node].best_action)
    if rarely(policy.exploration > 0) and uniform(stream) < policy.exploration:
        return _draw_any(legal, stream)
    if legal[best] and (policy.is_greedy or probabilities[best] >= 1):
        return best
    total = highest = 0.0
    for action in range(policy.action_count):
        if legal[action]:
            total += probabilities[action]
            if probabilities[action] > highest:
                best = action
                highest = probabilities[action]
    if rarely(total == 0):
        return _draw_any(legal, stream)
    if policy.is_greedy:
        return best
    remaining = uniform(stream) * total
    passed = 0
    for action in range(policy.action_count):  # Counting to the end is quicker than a branch that cannot be foreseen.
        remaining -= legal[action] * probabilities[action]
        passed += remaining >= 0
    return passed if passed < policy.action_count else best


@shared_helper
def _draw_softly(probabilities: Array, legal: Array, stream: Array, softness: float) -> int:
    chosen = NONE
    total = 0.0
    for action in range(len(probabilities)):
        weight = legal[action] * float(probabilities[action]) ** (1 / softness)
        total += weight
        if uniform(stream) * total < weight:
            chosen = action
    return _draw_any(legal, stream) if chosen == NONE else chosen


@helper
def _draw_numbers(world: World, histories: Histories, lane: int, agent: int, node: int) -> None:
    policy = histories.policies[histories.nodes[node].policy]
    slot = as_int(histories.nodes[node].slot)
    size = world.action_sizes[agent]
    if policy.is_python:
        reseed(world.generator, world.stream)
        call_python(policy.act_code, (lane, agent, slot, size))
    else:
        arguments = histories.memories[slot].view(np.float64), world.stream, world.numbers[lane, agent][:size]
        call_other_kernel(policy.act_code, policy, arguments)


@helper
def act_continuously(world: World, histories: Histories, lane: int, agent: int, noise: float) -> None:
    """Set the agent's numbers by its policy, or with probability `noise` at random. Without a policy it idles."""
    numbers = world.numbers[lane, agent]
    bounds = world.bounds[agent]
    numbers[:] = 0.0
    if world.seats[lane, agent] != NONE:
        node = consult(world, histories, lane, agent)
        if noise > 0 and uniform(world.stream) < noise:
            for part in range(len(numbers)):
                numbers[part] = bounds[part, 0] + (bounds[part, 1] - bounds[part, 0]) * uniform(world.stream)
        else:
            _draw_numbers(world, histories, lane, agent, node)
    for part in range(len(numbers)):
        numbers[part] = min(bounds[part, 1], max(bounds[part, 0], numbers[part]))


@helper
def act(world: World, histories: Histories, lane: int, agent: int, noise: float) -> int:
    """The agent's action by its policy, with action noise as `noise` and the lane say."""
    node = consult(world, histories, lane, agent)
    record = world.lanes[lane]
    refresh_legal(world, lane, agent)
    if rarely(record.lasts or record.quantile > 0) and agent != world.agent:
        return _act_as_told(world, histories, lane, agent, node, noise)
    return _draw(world, histories, lane, agent, node, noise)


@shared_helper
def has_acted_surely(world: World, histories: Histories, lane: int, agent: int) -> bool:
    """Whether the agent's policy, which has just acted, could take no other action. A bot always might."""
    index = world.seats[lane, agent]
    node = histories.nodes[index]
    policy = histories.policies[node.policy]
    is_fixed = policy.kind == EXACT or (policy.kind == FUNCTION and index >= histories.usage[0].scratch)
    is_pure = (policy.is_greedy or histories.outputs[index, node.best_action] >= 1) and policy.exploration == 0
    return bool(is_fixed and is_pure and world.legal[lane, agent, node.best_action] and world.lanes[lane].noise == 0)


@helper
def _draw(world: World, histories: Histories, lane: int, agent: int, node: int, noise: float) -> int:
    legal = world.legal[lane, agent]
    record = world.lanes[lane]
    if rarely(noise > 0) and uniform(world.stream) < noise:
        return _draw_any(legal, world.stream)
    if rarely(noise > 0) and record.softness > 0:
        action_count = histories.policies[histories.nodes[node].policy].action_count
        return _draw_softly(histories.outputs[node, :action_count], legal, world.stream, record.softness)
    return _draw_action(histories, node, legal, world.stream)


@helper
def _odds_of_being_best(odds: float, rounding: float) -> float:
    """The odds that an action is the best by the exact weights, from its odds against the best by quantised ones."""
    return float(odds ** (1 / rounding)) if odds > 1 - _NEAR_TIE * rounding else 0.0


@helper
def _has_near_tie(histories: Histories, node: int) -> bool:
    """Whether a greedy policy's best actions nearly tie.

    A belief must allow for both, or rounding could rule out the truth.
    """
    policy = histories.policies[histories.nodes[node].policy]
    outputs = histories.outputs[node]
    close = 0
    for action in range(policy.action_count if policy.rounding and policy.is_greedy else 0):
        close += outputs[action] > (1 - _NEAR_TIE * policy.rounding) * outputs[histories.nodes[node].best_action]
    return close > 1


@helper
def fill_chances(histories: Histories, node: int, legal: Array, noise: float, softness: float, chances: Array) -> None:
    """Fill `chances` with the probabilities by which `_draw` chooses."""
    policy = histories.policies[histories.nodes[node].policy]
    is_soft = noise > 0 and softness > 0
    best = 0
    total = 0.0
    count = 0
    chances[:] = 0.0
    for action in range(policy.action_count):
        chances[action] = legal[action] * float(histories.outputs[node, action])
        if rarely(is_soft):
            chances[action] **= 1 / softness
        best = action if chances[action] > chances[best] else best
        total += chances[action]
        count += legal[action]
    if policy.is_greedy and total and not is_soft:
        noise += (1 - noise) * policy.exploration
        highest = chances[best]
        total = 0.0
        for action in range(policy.action_count):
            chances[action] = 1.0 if action == best else _odds_of_being_best(chances[action] / highest, policy.rounding)
            total += chances[action]
    for action in range(policy.action_count):
        share = chances[action] / total
        chances[action] = legal[action] * ((1 - noise) * (share if total else 1 / count) + noise / count)


@shared_helper
def _act_as_told(world: World, histories: Histories, lane: int, agent: int, node: int, noise: float) -> int:
    record = world.lanes[lane]
    chances = world.chances
    action = as_int(0)
    if not record.quantile and _has_near_tie(histories, node):
        record.quantile = 1 - uniform(world.stream)
    if not record.quantile:
        return _draw(world, histories, lane, agent, node, noise)
    fill_chances(histories, node, world.legal[lane, agent], noise, record.softness, chances)
    for candidate in range(len(chances)):
        action = candidate if record.quantile > 0 and chances[candidate] else action
        record.quantile -= chances[candidate]
    record.quantile = 0.0
    return action


@helper
def bot_code(world: World, histories: Histories, lane: int, agent: int) -> int:
    """What stands for a bot's history: a snapshot of its agent, or LIVE while the seat may use up its own copy."""
    node = world.seats[lane, agent]
    # It was kept while it waited for its turn, or is a member of a jitted family, which never changes.
    if node >= histories.usage[0].scratch or histories.policies[histories.nodes[node].policy].is_jitted:
        return as_int(histories.nodes[node].action)
    if not world.lanes[lane].lasts:
        return LIVE
    call_python(histories.policies[histories.nodes[node].policy].freeze_code, (lane * world.seats.shape[1] + agent,))
    return as_int(world.result[0])


@helper
def must_follow(world: World, histories: Histories, lane: int, agent: int) -> bool:
    node = world.seats[lane, agent]
    if has_turn(world, lane, agent):
        return bool(node < 0 or not histories.nodes[node].is_stationary)
    # A sampled policy that has answered, and now waits, lasts as a node without an observation.
    world.observations[lane, agent][:] = NONE
    is_at_risk = world.lanes[lane].lasts and 0 <= node < histories.usage[0].scratch
    return bool(is_at_risk and histories.policies[histories.nodes[node].policy].kind != EXACT)


@helper
def follow_seat(world: World, histories: Histories, lane: int, agent: int) -> None:
    """Move the agent's history on by its latest action and observation. Its node must be evaluated, unless it lasts."""
    earlier = as_int(world.seats[lane, agent])
    seat = lane * world.seats.shape[1] + agent
    index = trie.policy_of(histories, earlier)
    policy = histories.policies[index]
    numbers = world.numbers[lane, agent]
    if earlier < 0 or policy.is_reactive:
        parent, action = as_int(NONE), as_int(NO_ACTION)
    elif policy.kind == BOT:
        parent, action = as_int(NONE), bot_code(world, histories, lane, agent)
    elif rarely(world.is_continuous):  # Only the hash of its numbers is needed to tell histories apart.
        parent, action = earlier, as_int(with_values(FIRST_KEY, numbers.view(np.int32)) >> np.uint64(33))
    else:
        parent, action = earlier, latest_action(world, lane, agent)

    node = as_int(NONE)
    lasts = world.lanes[lane].lasts
    is_worth_caching = policy.is_costly and action != LIVE and not is_fleeting(world, lane, agent)
    if (lasts or is_worth_caching) and not 0 <= parent < histories.usage[0].scratch:
        keep_observation(world, lane, agent)
        node = find_or_add(histories, index, parent, action, world.observations[lane, agent])
    if node == NONE:
        node = 2 * seat + (earlier == 2 * seat)
        fill_node(histories, node, index, parent, action, world.observations[lane, agent])
    copy(numbers, histories.numbers[node])
    world.seats[lane, agent] = node
