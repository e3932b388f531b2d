"""What must cost the same in a lab of any size reads only by key."""

import re

import pytest
from sqlalchemy import event

from tests.assurance.bench import days_ago


def test_trace_drift_and_solving_scan_no_table(clean):
    engine = clean.lab._store.engine
    if engine.dialect.name != "sqlite":
        pytest.skip("PostgreSQL scans tables this small by choice")
    clean.history("X", [days_ago(n) for n in (900, 500, 100)], [1, 2, 3], U=0.2)
    session = clean.budget("NEW", "r + s", {"r": "X", "s": "A"})
    queries = {}

    @event.listens_for(engine, "before_cursor_execute")
    def note(connection, cursor, statement, parameters, context, many):
        if statement.startswith("SELECT"):
            queries[statement] = parameters

    clean.lab.trace(clean.d)
    clean.lab.drift("X")
    clean.lab.drift("D")
    clean.lab.solve(session)
    with engine.connect() as connection:
        plans = [
            connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {q}", p) for q, p in queries.items()
        ]
        steps = [step.detail for plan in plans for step in plan]
    assert len(steps) > 10
    assert [step for step in steps if re.search(r"^SCAN [a-z]|\(state=", step)] == []
