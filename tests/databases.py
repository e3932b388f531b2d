"""Throwaway databases on the PostgreSQL server that METROLOGY_TEST_POSTGRES names, if any."""

import os
from contextlib import contextmanager

SERVER = os.environ.get("METROLOGY_TEST_POSTGRES")


@contextmanager
def scratch_databases(server=SERVER):
    """Yields a function that gives the URL of a new empty database, or None with no server."""
    names = []

    def make():
        if not server:
            return None
        from sqlalchemy import make_url

        names.append(f"metrology_test_{os.urandom(6).hex()}")
        _execute(server, f"CREATE DATABASE {names[-1]}")
        return make_url(server).set(database=names[-1]).render_as_string(hide_password=False)

    try:
        yield make
    finally:
        for name in names:
            _execute(server, f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


def _execute(server, statement):
    import psycopg

    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(statement)
