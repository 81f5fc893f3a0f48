"""Describing each kind of policy to compiled code, as one row of `Histories.policies`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from coplayer.contracts import compiled_policy as compiled
from coplayer.contracts import continuous_policy as continuous
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.policy_traits import (
    exploration_of,
    gains_from_batches,
    has_value,
    is_sampled,
    reads_actions,
    runs_compiled,
    runs_jitted,
)
from coplayer.contracts.jit.mark import is_jitted
from coplayer.contracts.jit.policies import jitted_policy, parameters_of
from coplayer.contracts.wrappers.bot import Bot
from coplayer.contracts.wrappers.family import members_of
from coplayer.contracts.wrappers.function import ContinuousFunction, FunctionPolicy, draw_watch_of
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.model import learned
from coplayer.model.acting import POOL
from coplayer.model.histories import BOT, EXACT, FUNCTION, Histories
from coplayer.model.members import AgentCodes, MemberTable
from coplayer.model.networks import input_feed
from coplayer.model.networks.products import LINE
from coplayer.model.networks.quantisation import rounded
from coplayer.model.networks.traced_network import TracedNetwork
from coplayer.model.python_policies import PythonPolicies, SimulatedPolicy
from coplayer.model.world import World
from coplayer.native.calls import ROUTINE_FIELDS, compiled_routine, routine_at
from coplayer.native.compiler import Array
from coplayer.objects.tags import remembering, tag_of

_Fields = dict[str, Any]
_ROUTINE_NAMES = [name for name, _ in ROUTINE_FIELDS]


class PolicyTable:
    """Fills `Histories.policies`.

    After the given policies comes one that is never stepped: its nodes only hold first observations.
    """

    def __init__(
        self,
        game: Game,
        policies: Sequence[SimulatedPolicy],
        world: World,
        python: PythonPolicies,
        members: MemberTable,
        *,
        rounds: bool,
    ) -> None:
        self._rounds = rounds
        self._game = game
        self._policies = policies
        self._world = world
        self.python = python
        self._pointed_to: list[object] = []
        self._members = members
        self._jitted = {
            index: jitted_policy(each.policy, game, (each.action_count, *each.fewer_actions))
            for index, each in enumerate(policies)
            if runs_jitted(game, each.policy)
        }
        self._families = {n: family for n in self._jitted if (family := members_of(policies[n].policy))}
        python.bots.snapshots = AgentCodes(list(self._families.values()), members)
        self.count = len(policies) + 1
        self.has_followers = any(isinstance(each.policy, learned.Learned) and each.policy.bot for each in policies)
        self.calls_python = self.has_followers or not all(runs_compiled(game, each.policy) for each in policies)
        self.calls_python |= any(_needs_feed(each.policy) for each in policies)
        self.output_count = 1 + max([0, *(each.action_count for each in policies)])
        memory_cells, work_cells = zip((1, 0), *map(self._cells, range(len(policies))), strict=True)
        self.memory_cells = -(-max(memory_cells) // LINE) * LINE
        self.work_cells = max(work_cells)

    def fill(self, histories: Histories) -> None:
        for counts in {each.policy.counts for each in self._policies if isinstance(each.policy, learned.Learned)}:
            self._link_reader(counts)
        owners: dict[tuple[int, int], int] = {}
        for index, simulated in enumerate(self._policies):
            policy = simulated.policy
            if not runs_compiled(self._game, policy):
                fields = self._python_fields(simulated)
            elif index in self._jitted:
                fields = self._jitted_fields(index)
            elif isinstance(policy, compiled.CompiledPolicy):
                fields = self._compiled_fields(policy, histories)
            else:
                fields = self._continuous_fields(policy)
            fields = {"action_count": simulated.action_count, "uses_actions": reads_actions(policy)} | fields
            fields["batch_owner"] = owners.setdefault((fields.get("batch_code", 0), fields.get("data", 0)), index)
            fields["exploration"] = 0.0 if simulated.greedy else exploration_of(policy)
            fields["is_greedy"] = simulated.greedy or fields["exploration"] > 0
            fields["has_value"] = has_value(policy)
            fields["is_batch_only"] = self._world.may_wait and gains_from_batches(policy)
            fields["is_costly"] = fields.get("is_costly") and not self._world.is_weighed  # Its histories never repeat.
            for name, value in fields.items():
                histories.policies[name][index] = bool(value) if name.startswith("is_") else value

    def _cells(self, index: int) -> tuple[int, int]:
        """How many float32 cells a policy needs in a slot, and in a batch's working space for each row."""
        policy: Any = self._policies[index].policy
        if index in self._jitted:
            return self._jitted[index].memory_size, 0
        if not runs_compiled(self._game, policy):
            return 0, 0
        if not isinstance(policy, compiled.CompiledPolicy):
            return 2 * continuous.policy_layout(policy).memory_size, 0
        layout = compiled.policy_layout(policy)
        if layout.batch_kernel is None:
            return layout.memory_size, 0
        return layout.batch_kernel[1] if self._world.may_wait else layout.memory_size, layout.memory_size

    def _compiled_fields(self, policy: compiled.CompiledPolicy, histories: Histories) -> _Fields:
        layout = compiled.policy_layout(policy)
        batch_kernel = layout.batch_kernel[0] if layout.batch_kernel else None
        constants, rounding = rounded(policy) if self._rounds else (layout.constants, 0.0)
        fields = _kernel_fields(type(policy).advance_kernel, batch_kernel, constants, histories)
        if _needs_feed(policy):
            feed = input_feed.InputFeed(policy, self.python.decode, self._world.observations.shape[2], fields)
            fields = _kernel_fields(input_feed.advance, input_feed.advance_batch, feed.constants, histories)
            self._pointed_to.append(feed)
        if isinstance(policy, learned.Learned):
            fields |= self._learned_fields(policy)
        fields |= {"action_count": layout.action_count, "uses_actions": layout.uses_actions, "rounding": rounding}
        fields["memory_size"] = 0 if layout.batch_kernel else layout.memory_size
        self._pointed_to.append(constants)
        fields["is_cheap"] = not (layout.is_costly or layout.batch_kernel)
        return fields | {"is_costly": layout.is_costly, "is_stationary": isinstance(policy, Stationary)}

    def _jitted_fields(self, index: int) -> _Fields:
        policy, kernels = self._policies[index].policy, self._jitted[index]
        fields: _Fields = {"is_jitted": True, "is_cheap": not kernels.act, "memory_size": kernels.memory_size}
        table = MemberTable()
        if index in self._families:
            table = self._members
            fields |= {"kind": BOT, "first_member": POOL * list(self._families).index(index)}
        elif isinstance(policy, FunctionPolicy | ContinuousFunction):
            table.write(0, parameters_of(policy))
            fields["is_reactive"] = True
        self._pointed_to.append(table)
        fields |= zip(_ROUTINE_NAMES, routine_at(kernels.advance.address, table.constants), strict=True)
        return fields | {"act_code": kernels.act.address if kernels.act else 0}

    def _learned_fields(self, policy: learned.Learned) -> _Fields:
        ask = policy.bot and partial(self.python.ask_follower, policy.bot, policy.counts.action_count)
        self._pointed_to.append(ask)
        return {"follower_code": id(ask) if ask else 0}

    def _link_reader(self, counts: learned.Counts) -> None:
        """Tell the counts, which several policies may share, what to take of an observation."""
        decode = self.python.decode
        tag = remembering(tag_of)

        def read(code: int) -> None:
            high, low = tag(decode([code]))
            counts.constants[learned.TAG] = high << 31 | low

        reader = learned.FIELDS if self._game.observation_sizes or is_jitted(self._game) else id(read)
        counts.constants[learned.READER] = learned.NOTHING if self._world.is_weighed else reader
        self._pointed_to.append(read)

    def _continuous_fields(self, policy: Any) -> _Fields:
        floats = np.zeros(1)
        constants = continuous.policy_layout(policy).constants
        advance = compiled_routine(type(policy).advance_kernel, constants, floats, floats, floats)
        act = compiled_routine(type(policy).act_kernel, constants, floats, self._world.stream, floats)
        self._pointed_to.append(constants)
        return dict(zip(_ROUTINE_NAMES, advance, strict=True)) | {"act_code": act[0]}

    def _python_fields(self, simulated: SimulatedPolicy) -> _Fields:
        policy = simulated.policy
        python = self.python
        callbacks: dict[str, Callable[..., None]] = {"code": partial(python.step, simulated, has_value(policy))}
        if gains_from_batches(policy):
            callbacks["batch_code"] = partial(python.step_batch, simulated, has_value(policy))
        if isinstance(policy, continuous.ContinuousPolicy):
            callbacks["act_code"] = partial(python.act, policy, f"The action of {type(policy).__name__}")
        if isinstance(policy, Bot):
            callbacks["freeze_code"] = python.freeze
        kind = BOT if isinstance(policy, Bot) else FUNCTION if is_sampled(policy) else EXACT
        varies = kind == BOT or "act_code" in callbacks
        if kind == FUNCTION and not varies:
            draws = draw_watch_of(policy)
            callbacks["watch_code"] = partial(python.watch, draws)
            varies = draws.may_draw_unwatched
        self._pointed_to.append(callbacks)
        traits = {"kind": kind, "is_reactive": kind == FUNCTION, "varies": varies, "is_python": True, "is_costly": True}
        return traits | {name: id(callback) for name, callback in callbacks.items()}


def _needs_feed(policy: Any) -> TypeGuard[TracedNetwork]:
    return isinstance(policy, TracedNetwork) and not policy.reads_fields


def _kernel_fields(
    kernel: Callable[..., None], batch_kernel: Callable[..., None] | None, constants: Array, histories: Histories
) -> _Fields:
    floats, integers = np.zeros(1, np.float32), np.zeros(1, np.int32)
    advance = compiled_routine(kernel, constants, floats, 0, integers, floats, floats)
    fields: _Fields = dict(zip(_ROUTINE_NAMES, advance, strict=True))
    if batch_kernel:
        arrays = histories.steps, histories.observations, histories.memories, histories.outputs, histories.work
        fields["batch_code"] = compiled_routine(batch_kernel, constants, *arrays)[0]
    return fields
