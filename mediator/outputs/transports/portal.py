"""Telling a server's 2xx from that of a captive portal, which answers any request with a page."""

import re
from hashlib import blake2s
from typing import NamedTuple

from mediator.notation.endpoint import Endpoint
from mediator.outputs.context import Context
from mediator.trouble import kinds

_PAGE = re.compile(r"<(!doctype\s+html|html|head|body|meta|script|title)\b", re.IGNORECASE)
_NO_CONTENT = 204


class Reply(NamedTuple):
    """What a server has sent after its status."""

    media_type: str
    start: str
    """Its body begins like this."""
    is_whole: bool
    refreshes: bool
    """It has the header that sends a browser on to another page."""

    @property
    def is_page(self) -> bool:
        """Many frameworks call any text HTML, so the type alone does not make a short text a page."""
        is_short_text = self.is_whole and "<" not in self.start and "\ufffd" not in self.start
        if self.refreshes or (self.media_type == "text/html" and not is_short_text):
            return True
        return self.start.lstrip("\ufeff \t\r\n").startswith("<") and bool(_PAGE.search(self.start))

    @property
    def is_bare(self) -> bool:
        """Tell whether it has as little to say as a database, or a proxy in front of one."""
        is_plain = self.media_type != "text/html" or bool(self.start)
        return is_plain and self.is_whole and self.start.strip().lower() in ("", "ok")


def objection(
    status: int, reply: Reply, endpoint: Endpoint, accept_pages: bool | None, context: Context
) -> str | None:
    """Say why a 2xx is no acknowledgement, if it is none.

    A database answers a write with nothing. A webhook may answer with anything, even a page, so
    there a page is doubted only if the same server has answered otherwise before.
    """
    databases, notes = context.document.database_paths, context.gateway.notes
    # The URL may hold a password, which does not belong in the store.
    is_plain = f"answers plainly {blake2s(endpoint.in_full.encode(), digest_size=8).hexdigest()}"
    if accept_pages:
        return None
    if status != _NO_CONTENT and reply.is_page:
        if databases or accept_pages is False or notes.get(is_plain):
            return "a web page"
        context.reporter.report(kinds.PAGE_BELIEVED)
        return None
    if (
        status != _NO_CONTENT
        and endpoint.path.rstrip("/").endswith(databases)
        and not reply.is_bare
    ):
        return "not a database's"
    notes.put(is_plain, "yes")
    return None
