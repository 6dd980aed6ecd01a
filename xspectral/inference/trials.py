"""Keep quiet about the models that a fit only tries. The one that it finds gives its warnings."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

from xspectral.errors import AccuracyWarning

# Warning filters are global, and threads that restored them out of turn would leave them changed.
_FILTERS = threading.RLock()


@contextlib.contextmanager
def holding_warnings() -> Iterator[None]:
    with _FILTERS, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        yield
