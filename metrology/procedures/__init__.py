"""One module or package per procedure; each defines `PROCEDURE`."""
