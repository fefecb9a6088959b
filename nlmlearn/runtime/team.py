"""Threads that share one call of a kernel, without taking the GIL.

Waking a thread and handing it the GIL can take as long as a whole pass over a tile. So helpers stay
in machine code between the calls, and watch the caller's :mod:`.board`. One that finds no work for
a few milliseconds goes back to the pool.
"""

import os
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nlmlearn.runtime.board import Board, function_at
from nlmlearn.runtime.threads import pool

#: The first argument of a shared kernel: the board's address or 0, a range of items, and the
#: number of the thread that runs them.
Work: TypeAlias = tuple[int, int, int, int]

_FEWEST_VALUES = 30_000  # In a pass, for each thread that shares it.
_WORD = ir.IntType(64)


class _Team:
    """One calling thread's board, and its helpers."""

    def __init__(self, threads: int) -> None:
        self.board, self._helpers = Board(threads), dict[int, Future[None]]()
        self._numbers = [threading.Lock() for _ in range(threads)]

    def _work_as(self, thread: int) -> None:
        with self._numbers[thread]:  # The number selects scratch space, so no two may hold it.
            self.board.help(thread)

    def gather(self, threads: int) -> None:
        """Call back those of the first helpers that have left."""
        for thread in range(1, threads):
            if thread not in self._helpers or self._helpers[thread].done():
                with suppress(RuntimeError):  # Once the main thread has ended, the pool is closed.
                    self._helpers[thread] = pool().submit(self._work_as, thread)


_own = threading.local()


def _team(count: int, threads: int, values: int) -> _Team | None:
    """Return this thread's team, ready to work; None if the job is too small to share."""
    useful = min(threads, count, values // _FEWEST_VALUES)
    if useful <= 1:
        return None
    teams, key = vars(_own), f"{os.getpid()} {threads}"  # A forked child has no helpers.
    team: _Team = teams.get(key) or teams.setdefault(key, _Team(threads))
    team.gather(useful)
    return team


def work(count: int, threads: int, values: int) -> Work:
    """Describe a kernel's job of ``count`` items, which takes as long as a pass over ``values``.

    The threads that run it have numbers below ``threads``. Only the caller may use the result.
    """
    team = _team(count, threads, values)
    return 0 if team is None else team.board.address, 0, count, 0


def run_shared(function: int, arguments: int, count: int, threads: int, values: int) -> None:
    """Run machine code that takes the address of its ``arguments``, a range, and a thread."""
    if (team := _team(count, threads, values)) is None:
        function_at(function, 4)(arguments, 0, count, 0)
    else:
        team.board.post(function, arguments, count)


def _entry(context: Any, kernel: Any, record: Any) -> Any:
    """Generate a job's function: it calls the kernel again with a range, and with no board."""
    entry = ir.Function(
        kernel.module, ir.FunctionType(ir.VoidType(), [_WORD] * 4), f"{kernel.name}.part"
    )
    entry.linkage, builder = "internal", ir.IRBuilder(entry.append_basic_block())
    given = builder.load(builder.inttoptr(entry.args[0], record.as_pointer()))
    others = [builder.extract_value(given, i) for i in range(len(record.elements))]
    hidden = kernel.args[: -len(context.call_conv.get_arguments(kernel))]  # Result and exception.
    unused = [builder.bitcast(builder.alloca(_WORD, 8), each.type) for each in hidden]
    builder.call(kernel, [*unused, _WORD(0), *entry.args[1:], *others], attrs=("noinline",))
    builder.ret_void()
    return entry


@intrinsic
def share(_: Any, job: Any) -> Any:
    """Return the range of items that this call of a kernel must process, and its thread's number.

    It starts a kernel whose first argument is ``job``, a :data:`Work`, and which returns nothing.
    If the job has a board, the team calls the kernel once for each run of items, with the same
    other arguments. The range that is then left for the first call is empty.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        board, low, high, thread = cgutils.unpack_tuple(builder, args[0])
        others = context.call_conv.get_arguments(builder.function)[len(job) :]
        shared = builder.icmp_unsigned("!=", board, _WORD(0))
        with builder.if_then(shared):
            record = cgutils.alloca_once_value(
                builder, cgutils.make_anonymous_struct(builder, others)
            )
            entry = _entry(
                context, builder.function, ir.LiteralStructType([a.type for a in others])
            )
            address = builder.load(builder.inttoptr(board, _WORD.as_pointer()))
            post = builder.inttoptr(
                address, ir.FunctionType(ir.VoidType(), [_WORD] * 5).as_pointer()
            )
            pointers = [builder.ptrtoint(each, _WORD) for each in (entry, record)]
            builder.call(post, [board, *pointers, low, high])
        return context.make_tuple(
            builder, signature.return_type, [low, builder.select(shared, low, high), thread]
        )

    return types.UniTuple(types.int64, 3)(job), generate
