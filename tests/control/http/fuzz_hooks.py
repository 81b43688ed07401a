"""Loaded by schemathesis. It would wait for ever on a stream, and an hour on a long poll."""

import contextlib

import schemathesis


def shorten(values, key):
    with contextlib.suppress(LookupError, TypeError, ValueError, OverflowError):
        if not isinstance(values[key], bool) and float(values[key]) > 0:
            values[key] = type(values[key])(0)  # What was to be refused for its type still is.


@schemathesis.hook
def before_call(context, case, kwargs):
    operation = case.operation.definition.raw
    if operation["operationId"].startswith("stream_"):
        case.query = {"timeout": 0, **(case.query or {})}
        shorten(case.query, "timeout")
    elif "/methods/" in case.path:
        forms = operation["requestBody"]["content"]["application/json"]["schema"]["oneOf"]
        if "wait" in (names := list(forms[0]["properties"])):
            if isinstance(case.body, dict):
                case.body.setdefault("wait", 0)
            shorten(case.body, names.index("wait") if isinstance(case.body, list) else "wait")
