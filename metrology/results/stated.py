"""The `Result` of a certificate that someone else issued, from the values that it states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from metrology.results.quantity import Curve, Quantity
from metrology.results.result import Result
from metrology.uncertainty import Component, Source, Uncertain
from metrology.uncertainty.decisions import Decision, Limits, Rule, Verdict, decide


@dataclass(frozen=True)
class StatedValue:
    """With no `U` it is history, which cannot serve as a standard. A stated `verdict` stands."""

    quantity: str
    value: float
    unit: str = ""
    U: float | None = None
    k: float | None = None
    point: float | None = None
    point_unit: str = ""
    lower: float | None = None
    upper: float | None = None
    verdict: str | None = None
    rule: str | None = None

    @property
    def u(self) -> float:
        return self.U / self.k if self.U is not None and self.k else 0.0

    def decision(self) -> Decision | None:
        if self.lower is None and self.upper is None:
            return None
        limits = Limits(self.lower, self.upper, cast(Rule, self.rule or "simple"))
        decision = decide(limits, value=self.value, u=self.u, expanded=self.U or 0)
        return replace(decision, verdict=cast(Verdict, self.verdict or decision.verdict))


def stated_result(number: str, values: Sequence[StatedValue]) -> Result:
    """A certificate seldom says how its points are correlated.

    They are taken as fully correlated within a quantity, so that no average or band integral
    comes out better known than the certificate itself.
    """
    by_point: dict[str, list[StatedValue]] = {}
    quantities = {}
    for stated in values:
        if stated.point is None:
            quantities[stated.quantity] = _quantity(number, stated)
        else:
            by_point.setdefault(stated.quantity, []).append(stated)
    curves = {name: _curve(number, points) for name, points in by_point.items()}
    return Result("external", quantities=quantities, curves=curves)


def _uncertain(number: str, values: Sequence[StatedValue]) -> Uncertain:
    first = values[0]
    row = Component(f"Certificate {number}", unit=first.unit)
    source = Source(f"certificate/{number}/{first.quantity}")
    column = np.array([[stated.u] for stated in values])
    return Uncertain.of([stated.value for stated in values], row, source, column)


def _quantity(number: str, stated: StatedValue) -> Quantity:
    known = stated.U is not None
    return Quantity(
        value=stated.value,
        u=stated.u if known else None,
        U=stated.U,
        k=stated.k if known else None,
        unit=stated.unit,
        label=stated.quantity,
        decision=stated.decision(),
        uncertain=_uncertain(number, [stated])[0] if known else None,
    )


def _curve(number: str, values: Sequence[StatedValue]) -> Curve:
    values = sorted(values, key=lambda stated: stated.point or 0)
    decisions = tuple(stated.decision() for stated in values)
    return Curve(
        points=np.array([stated.point for stated in values], dtype=float),
        uncertain=_uncertain(number, values),
        U=np.array([stated.U for stated in values], dtype=float),
        k=np.array([stated.k for stated in values], dtype=float),
        coverage=np.full(len(values), math.nan),
        unit=values[0].unit,
        label=values[0].quantity,
        axis_unit=values[0].point_unit,
        decisions=decisions if any(decisions) else (),
    )
