"""Loaded by schemathesis. It would wait for ever on a stream, and an hour on a long poll."""

import schemathesis


@schemathesis.hook
def before_call(context, case, kwargs):
    def shorten(values, name):
        with_default = values.get(name, 1)
        try:
            if float(with_default) > 0:
                values[name] = 0
        except (TypeError, ValueError, OverflowError):
            pass  # It is meant to be refused.

    definition = case.operation.definition.raw
    if definition["operationId"].startswith("stream_"):
        case.query = dict(case.query or {})
        shorten(case.query, "timeout")
    elif "'wait'" in repr(definition.get("requestBody")) and isinstance(case.body, dict):
        shorten(case.body, "wait")
