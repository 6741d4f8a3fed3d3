"""The connection to a Dask cluster, which is an optional extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayes_bm.errors import SpecError


@contextmanager
def connect(client: Any) -> Iterator[Any]:
    """Yield the given ``distributed.Client``, or a temporary one for a scheduler's address."""
    try:
        from distributed import Client
    except ImportError:
        raise SpecError(
            "Running on a cluster needs Dask. Install the project with its extra: "
            "pip install '.[dask]'"
        ) from None
    if isinstance(client, Client):
        yield client
        return
    if not isinstance(client, str):
        raise SpecError(f"client must be a Dask client or a scheduler's address, not {client!r}.")
    try:
        own = Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(f"Cannot reach a Dask scheduler at {client}: {error}") from None
    with own:
        yield own
