"""A board in memory on which one thread posts a job, and the machine code that works it off.

Each thread claims a share of the items that are left: the poster from the front, and helpers from
the back, so that each tends to meet the same pixels in every pass. The poster never waits for a
helper that has claimed nothing. A thread that waits gives way to any other.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from string import Template

import numpy as np

from nlmlearn.runtime.native import compiled, processor

_PATIENCE = 2000  # Looks at an empty board before a helper leaves. Each takes about 2 µs,
_PAUSES = 64  # most of it in so many pause instructions.
# The words of a board. A claim takes the items that are ``left`` over the ``divisor``, rounded up.
_WORDS = ("post", "pause", "divisor", "function", "arguments", "left", "back", "done")

# A job's function takes its arguments' address, a range of items, and the thread's number.
_CODE = Template("""
declare void @llvm.x86.sse2.pause()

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
  $rest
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
    # On x86 this instruction leaves the core to its other hardware thread.
    rest = "call void @llvm.x86.sse2.pause()\n" * _PAUSES * ("+sse2" in processor()[1])
    code = _CODE.substitute(places=places, rest=rest, patience=_PATIENCE)
    post, helping = compiled(code, "post", "help")
    if sys.platform == "win32":
        pause = ctypes.windll.kernel32.SwitchToThread
    else:
        pause = ctypes.CDLL(None).sched_yield
    return post, helping, ctypes.cast(pause, ctypes.c_void_p).value or 0


@cache
def function_at(address: int, arguments: int) -> Callable[..., None]:
    """Wrap machine code that takes so many words. A call releases the GIL."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(address)


class Board:
    """The board of one poster and fewer than ``threads`` helpers.

    Its first word holds the address of ``post``, so that kernels can post jobs too.
    """

    def __init__(self, threads: int) -> None:
        self._post, self._help, pause = _routines()
        self._words = np.zeros(len(_WORDS), np.int64)
        self._words[:3] = self._post, pause, 2 * threads
        self.address = self._words.ctypes.data

    def post(self, function: int, arguments: int, count: int) -> None:
        """Run a job of so many items, with any helpers that are present."""
        function_at(self._post, 5)(self.address, function, arguments, 0, count)

    def help(self, thread: int) -> None:
        """Work under a thread's number, until nothing has been posted for a few milliseconds."""
        function_at(self._help, 2)(self.address, thread)
