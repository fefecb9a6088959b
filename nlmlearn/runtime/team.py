"""Threads that share one call of a kernel, without ever taking the GIL.

Waking a thread and handing it the GIL can take as long as a whole pass over a tile. So the caller
posts its kernel on a *board* in memory, which helpers watch from machine code. A helper that finds
no work for a few milliseconds goes back to the pool, and it gives way to any other thread while
it waits.

Each thread claims a run of the items that are left: the caller from the front, and helpers from the
back. The caller never waits for a helper that has claimed nothing.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from string import Template
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nlmlearn.runtime.native import compiled
from nlmlearn.runtime.threads import pool

#: The first argument of a shared kernel: the board's address or 0, a range of items, and the
#: number of the thread that runs them.
Work: TypeAlias = tuple[int, int, int, int]

_PATIENCE = 8000  # Looks at an empty board before a helper leaves. Each takes about 0.4 µs.
_FEWEST_VALUES = 30_000  # In a pass, for each thread that shares it.
_WORDS = ("left", "back", "done", "function", "arguments", "divisor", "pause", "run")
_DIVISOR, _PAUSE, _RUN = map(_WORDS.index, ("divisor", "pause", "run"))
_WORD = ir.IntType(64)

# A job's function takes its arguments' address, a range of items, and the thread's number.
_CODE = Template("""
; Take a share of the items that are left, and return how many that is.
define internal i64 @claim(i64* %board) {
  $places
  br label %look
look:
  %count = load atomic i64, i64* %left monotonic, align 8
  %empty = icmp eq i64 %count, 0
  br i1 %empty, label %none, label %try
try:
  %parts = load i64, i64* %divisor
  %others = sub i64 %count, 1
  %more = udiv i64 %others, %parts
  %rest = sub i64 %others, %more
  %exchange = cmpxchg i64* %left, i64 %count, i64 %rest acquire monotonic
  %won = extractvalue {i64, i1} %exchange, 1
  br i1 %won, label %some, label %look
some:
  %taken = add i64 %more, 1
  ret i64 %taken
none:
  ret i64 0
}

define internal void @perform(i64* %board, i64 %low, i64 %count, i64 %thread) {
  $places
  %address = load i64, i64* %function
  %job = inttoptr i64 %address to void (i64, i64, i64, i64)*
  %given = load i64, i64* %arguments
  %high = add i64 %low, %count
  call void %job(i64 %given, i64 %low, i64 %high, i64 %thread)
  %before = atomicrmw add i64* %done, i64 %count release
  ret void
}

define internal void @give_way(i64* %board) {
  $places
  %address = load i64, i64* %pause
  %yield = inttoptr i64 %address to i32 ()*
  %ignored = call i32 %yield()
  ret void
}

; Post a job, work on it, and wait until all of it is done.
define void @post(i64* %board, i64 %job, i64 %given, i64 %first, i64 %last) {
start:
  $places
  %total = sub i64 %last, %first
  store i64 %job, i64* %function
  store i64 %given, i64* %arguments
  store atomic i64 %last, i64* %back monotonic, align 8
  store atomic i64 0, i64* %done monotonic, align 8
  store atomic i64 %total, i64* %left release, align 8
  br label %next
next:
  %low = phi i64 [%first, %start], [%high, %work]
  %count = call i64 @claim(i64* %board)
  %empty = icmp eq i64 %count, 0
  br i1 %empty, label %check, label %work
work:
  call void @perform(i64* %board, i64 %low, i64 %count, i64 0)
  %high = add i64 %low, %count
  br label %next
check:
  %finished = load atomic i64, i64* %done acquire, align 8
  %all = icmp eq i64 %finished, %total
  br i1 %all, label %end, label %wait
wait:
  call void @give_way(i64* %board)
  br label %check
end:
  ret void
}

; Work on whatever is posted, until the board has been empty for long.
define void @help(i64* %board, i64 %thread) {
start:
  $places
  br label %next
next:
  %idle = phi i64 [0, %start], [0, %work], [%longer, %wait]
  %count = call i64 @claim(i64* %board)
  %empty = icmp eq i64 %count, 0
  br i1 %empty, label %wait, label %work
work:
  %high = atomicrmw sub i64* %back, i64 %count monotonic
  %low = sub i64 %high, %count
  call void @perform(i64* %board, i64 %low, i64 %count, i64 %thread)
  br label %next
wait:
  call void @give_way(i64* %board)
  %longer = add i64 %idle, 1
  %patient = icmp ult i64 %longer, $patience
  br i1 %patient, label %next, label %end
end:
  ret void
}
""")


@cache
def _routines() -> tuple[int, int, int]:
    """Return the addresses of ``post``, of ``help``, and of the system's way to give way."""
    places = "\n".join(
        f"%{name} = getelementptr i64, i64* %board, i64 {i}" for i, name in enumerate(_WORDS)
    )
    post, helping = compiled(_CODE.substitute(places=places, patience=_PATIENCE), "post", "help")
    if sys.platform == "win32":
        pause = ctypes.windll.kernel32.SwitchToThread
    else:
        pause = ctypes.CDLL(None).sched_yield
    return post, helping, ctypes.cast(pause, ctypes.c_void_p).value or 0


def _callable(address: int, arguments: int) -> Callable[..., None]:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(address)


class _Team:
    """One calling thread's board, and its helpers."""

    def __init__(self, threads: int) -> None:
        post, helping, pause = _routines()
        self._board = np.zeros(len(_WORDS), np.int64)
        self._board[[_DIVISOR, _PAUSE, _RUN]] = 2 * threads, pause, post
        self.address = self._board.ctypes.data
        self.post, self._help = _callable(post, 5), _callable(helping, 2)
        self._helpers: dict[int, Future[None]] = {}

    def _work_as(self, thread: int) -> None:
        self._help(self.address, thread)  # Through ``self``, the board outlives its owner.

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
    return 0 if team is None else team.address, 0, count, 0


def run_shared(function: int, arguments: int, count: int, threads: int, values: int) -> None:
    """Run machine code that takes the address of its ``arguments``, a range, and a thread."""
    if (team := _team(count, threads, values)) is None:
        _alone(function)(arguments, 0, count, 0)
    else:
        team.post(team.address, function, arguments, 0, count)


@cache
def _alone(function: int) -> Callable[..., None]:
    return _callable(function, 4)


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
            words = builder.inttoptr(board, _WORD.as_pointer())
            address = builder.load(builder.gep(words, [_WORD(_RUN)]))
            post = builder.inttoptr(
                address, ir.FunctionType(ir.VoidType(), [_WORD] * 5).as_pointer()
            )
            pointers = [builder.ptrtoint(each, _WORD) for each in (entry, record)]
            builder.call(post, [board, *pointers, low, high])
        return context.make_tuple(
            builder, signature.return_type, [low, builder.select(shared, low, high), thread]
        )

    return types.UniTuple(types.int64, 3)(job), generate
