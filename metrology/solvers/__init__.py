"""Physics on plain arrays: no files and no database."""
