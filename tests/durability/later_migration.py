"""For tests only: a migration that rebuilds tables which others refer to, and rewrites rows."""

import sqlalchemy as sa
from alembic import op

revision = "9000"
down_revision = "PREVIOUS"


def upgrade():
    recreate = "always" if op.get_bind().dialect.name == "sqlite" else "auto"
    for table in ("asset", "session", "result"):
        with op.batch_alter_table(table, recreate=recreate) as batch:
            batch.add_column(sa.Column("remark", sa.String()))
        op.execute(f"UPDATE {table} SET remark = 'migrated'")
