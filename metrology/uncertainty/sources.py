"""The two things that an uncertainty is made of: sources of error, and rows of a budget."""

import math
from dataclasses import dataclass, field
from typing import Literal
from uuid import uuid4

EvaluationType = Literal["A", "B"]


@dataclass(frozen=True)
class Source:
    """A block of random variables of unit variance, independent of every other source.

    The key is stored with each result, so two results that rest on one source are still
    correlated when they meet again, however far down the chain. Sources whose variances were
    estimated from the same readings share a `group`, and count once in Welch–Satterthwaite.
    """

    key: str = field(default_factory=lambda: uuid4().hex)
    dof: float = math.inf
    group: str = ""

    def __hash__(self) -> int:
        return hash(self.key)


@dataclass(frozen=True)
class Component:
    """One row of a budget: the name under which some sources entered this session.

    `u` and `unit` describe the input itself, where it is one number.
    """

    name: str
    type: EvaluationType = "B"
    distribution: str = "normal"
    u: float | None = None
    unit: str = ""
    certificate: str | None = None
    role: str | None = None


# Not an error: this column follows the sensitivity coefficient of each component.
SENSITIVITY = Source(key="sensitivity")
