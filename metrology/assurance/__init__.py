"""Trace, audit, recall and drift."""
