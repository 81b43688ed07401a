"""The logger. structlog takes as long to import as trio, so it waits for the first line logged."""

from typing import Any


class _Lazy:
    def __getattr__(self, level: str) -> Any:
        import structlog

        return getattr(structlog.get_logger(), level)


log = _Lazy()


def log_failure(overlay: str, error: BaseException) -> None:
    log.error("application failed", overlay=overlay, exc_info=error)
