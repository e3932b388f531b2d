"""A `Result` as the rows of the result, component and correlation tables."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from metrology.records.tables import ComponentRow, CorrelationRow, ResultRow
from metrology.results import Quantity, Result


def result_rows(result: Result, session_id: int) -> list[ResultRow]:
    rows = []
    for position, (name, point, quantity) in enumerate(result.listed()):
        row = _result_row(quantity, session_id, position, name)
        if point is not None:
            row.point, row.point_unit = point, result.curves[name].axis_unit
        rows.append(row)
    return rows


def budget_rows(
    result: Result, session_id: int, certificate_ids: Mapping[str | None, int | None]
) -> tuple[list[ComponentRow], list[CorrelationRow]]:
    components, correlations = [], []
    for result_position, (_, _, quantity) in enumerate(result.listed()):
        owner: dict[str, Any] = {"session_id": session_id, "result_position": result_position}
        for position, row in enumerate(quantity.budget):
            fields = asdict(row)
            fields["certificate_id"] = certificate_ids.get(fields.pop("certificate"))
            components.append(ComponentRow(**owner, position=position, **fields))
        for position, pair in enumerate(quantity.correlations):
            correlations.append(CorrelationRow(**owner, position=position, **asdict(pair)))
    return components, correlations


def _result_row(quantity: Quantity, session_id: int, position: int, name: str) -> ResultRow:
    row = ResultRow(
        session_id=session_id,
        position=position,
        quantity=name,
        value=quantity.value,
        unit=quantity.unit,
        u=quantity.u,
        expanded=quantity.U,
        k=quantity.k,
        dof=quantity.dof,
    )
    if decision := quantity.decision:
        row.lower_limit, row.upper_limit = decision.limits.lower, decision.limits.upper
        row.rule, row.verdict = decision.limits.rule, decision.verdict
        row.conformity = decision.conformity
        row.tur = None if decision.tur is None else float(decision.tur)
    return row
