"""Another name for `verification.strategies`."""

import sys
from typing import TYPE_CHECKING

from sdeverify._loading import load

if TYPE_CHECKING:
    from verification.strategies import *  # noqa: F403

sys.modules[__name__] = load("verification.strategies")
