"""Refused calls and links, for the log, the metrics and the audit log."""

import asyncio
import logging

from rowmesh_peer.owner.state.folder import Request, StateFolder

log = logging.getLogger("rowmesh")

# A refused neighbour dials again every second, so a reason is logged only this often.
_REPEAT_SECONDS = 60.0
_REMEMBERED = 64


class Refusals:
    """Counts and records refusals. Links refused for one reason share an audit line a minute."""

    def __init__(self, folder: StateFolder | None) -> None:
        self.count, self._folder = 0, folder
        # For each recent reason, the links refused for it that the audit log still lacks.
        self._recent: dict[str, tuple[Request, int]] = {}

    def add(self, request: Request, reason: str, *, link: bool = False) -> None:
        self.count += 1
        if reason not in self._recent:
            log.warning("refused a call: %s", reason)
            if len(self._recent) < _REMEMBERED:
                self._recent[reason] = request, 0
                asyncio.get_running_loop().call_later(_REPEAT_SECONDS, self._forget, reason)
        elif link:
            self._recent[reason] = request, self._recent[reason][1] + 1
            return
        if self._folder:
            self._folder.refused(request, reason, 1)

    def close(self) -> None:
        for reason in list(self._recent):
            self._forget(reason)

    def _forget(self, reason: str) -> None:
        request, times = self._recent.pop(reason, (Request(), 0))
        if times and self._folder:
            self._folder.refused(request, reason, times)
