"""The server's log: one JSON object a line, on standard error."""

import logging
import os
import queue
import re
import threading
import traceback
from contextlib import suppress
from datetime import UTC, datetime

import orjson

log = logging.getLogger("airlane.uss")
"""Pass structured values as `extra={"fields": {...}}`."""

BACKLOG_LINES = 10_000
_TOKEN = re.compile(r"airlane_[0-9a-f]{16,}")


class JsonFormatter(logging.Formatter):
    """No code logs a token, but a caller may paste one into an id, so anything shaped like one is masked."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage().encode(errors="replace").decode(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[1]:
            line["traceback"] = "".join(traceback.format_exception(record.exc_info[1]))
        return _TOKEN.sub("airlane_***", orjson.dumps(line, default=str).decode())


class _WithoutRequestText(logging.Filter):
    """aiohttp's errors about malformed requests quote them, and the quoted line may hold a token."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[0]:
            record.msg, record.args = f"web request failed: {record.exc_info[0].__name__}", ()
            record.exc_info = None
        return True


http_log = logging.getLogger("uss_server.http")
"""For aiohttp's servers."""
http_log.addFilter(_WithoutRequestText())


class BackgroundHandler(logging.Handler):
    """Writes from its own thread, and drops lines rather than let a stalled reader of the log stall the USS."""

    def __init__(self, descriptor: int = 2) -> None:
        super().__init__()
        self.setFormatter(JsonFormatter())
        self._lines: queue.Queue[str | None] = queue.Queue(BACKLOG_LINES)
        self._thread = threading.Thread(target=self._write, args=(descriptor,), name="airlane-log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._lines.put_nowait(self.format(record))
        except queue.Full:
            pass
        except Exception:
            self.handleError(record)

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(1.0)
        super().close()

    def _write(self, descriptor: int) -> None:
        while (line := self._lines.get()) is not None:
            data = f"{line}\n".encode()
            with suppress(OSError):
                while data:
                    data = data[os.write(descriptor, data) :]


def configure_logging(level: str) -> None:
    """Send the whole process's log to standard error. Libraries are heard from warnings up."""
    logging.basicConfig(level=logging.WARNING, handlers=[BackgroundHandler()], force=True)
    log.setLevel(level.upper())
