"""The JSON API. Its keys are those of the command line's `--json`."""

from metrology.web.api import assurance, calibrations, records, schema

ROUTERS = [module.router for module in (schema, records, calibrations, assurance)]
