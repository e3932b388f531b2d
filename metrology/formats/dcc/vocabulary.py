"""Names that the reader and the writer share."""

DCC = "https://ptb.de/dcc"
SI = "https://ptb.de/si"
NAMESPACES = {"dcc": DCC, "si": SI}

# Our verdicts in the schema's words.
CONFORMITY = {
    "pass": "pass",
    "conditional-pass": "conditionalPass",
    "conditional-fail": "conditionalFail",
    "fail": "fail",
}
QUANTITY_TYPES = {"error": "basic_measurementError", "correction": "basic_measurementCorrection"}

# Our own refTypes. D-SI spells a unit one way, so the spelling that we print goes along too.
AXIS = "metrology_axis"
PRINTED_UNIT = "metrology_printedUnit"
