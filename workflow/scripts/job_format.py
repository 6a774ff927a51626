"""A job's description as one command-line argument."""

import base64
import json
import sys
import zlib
from typing import Any

# Linux limits one argument to 128 kB, which a table of a large sweep would exceed.
_LONGEST_PLAIN = 4000


def pack(job: dict[str, Any]) -> str:
    """JSON, compressed if it is long."""
    text = json.dumps(job)
    return (
        text
        if len(text) <= _LONGEST_PLAIN
        else base64.b64encode(zlib.compress(text.encode(), 9)).decode()
    )


def read_job() -> dict[str, Any]:
    """The job that this script was started with."""
    text = sys.argv[1]
    return dict(
        json.loads(text if text.startswith("{") else zlib.decompress(base64.b64decode(text)))
    )
