"""Say why a study is slow to start, where much code is taken for the user's."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from simstudy.engine.request import sources
from simstudy.engine.store.folder import log

_PATIENCE_SECONDS = 5.0
_PACKAGES_NAMED = 3


@contextmanager
def explained_if_slow() -> Iterator[None]:
    timer = threading.Timer(_PATIENCE_SECONDS, _explain)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _explain() -> None:
    packages = Counter(name.partition(".")[0] for name in sources.users_modules())
    message = "Still reading the code and data that the study can reach, to tell later edits."
    if packages:
        largest = ", ".join(name for name, _ in packages.most_common(_PACKAGES_NAMED))
        message += (
            f" These count as your own code, since no installer lists their files: {largest}. "
            "If one is a library, install it with pip, and not as editable."
        )
    log.warning(message)
