"""The note by which an output says that it was processed. Each writer has its own place for it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from xml.sax.saxutils import escape

_note: ContextVar[str] = ContextVar("note", default="")
_EMPTY_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"></rdf:RDF></x:xmpmeta>'
)
_EMPTY_HISTORY = (
    b'<rdf:Description rdf:about="" xmlns:xmpMM="http://ns.adobe.com/xap/1.0/mm/">'
    b"<xmpMM:History><rdf:Seq></rdf:Seq></xmpMM:History></rdf:Description>"
)
_EVENT = (
    '<rdf:li rdf:parseType="Resource" xmlns:stEvt="http://ns.adobe.com/xap/1.0/sType/ResourceEvent#">'
    "<stEvt:action>filtered</stEvt:action><stEvt:parameters>{}</stEvt:parameters></rdf:li>"
)
_END_OF_HISTORY = re.compile(rb"(?=</rdf:Seq>\s*</xmpMM:History>)")


@contextmanager
def noting(text: str) -> Iterator[None]:
    """Record one line of ASCII text in every image file that is written within the block."""
    token = _note.set(text)
    try:
        yield
    finally:
        _note.reset(token)


def note() -> str:
    """Return the text for the file that is being written; it is empty if there is none."""
    return _note.get()


def noted_xmp(xmp: bytes) -> bytes:
    """Add the note to the history in an XMP packet, which may be empty."""
    if not note():
        return xmp
    xmp = xmp or _EMPTY_XMP
    if not _END_OF_HISTORY.search(xmp):
        xmp = xmp.replace(b"</rdf:RDF>", _EMPTY_HISTORY + b"</rdf:RDF>", 1)
    event = _EVENT.format(escape(note())).encode()
    return _END_OF_HISTORY.sub(lambda _: event, xmp, 1)
