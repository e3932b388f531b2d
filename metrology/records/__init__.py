"""The tables, the lab folder, the file store and the journal."""
