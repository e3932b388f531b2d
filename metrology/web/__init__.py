"""The lab in a browser: server-rendered pages and a JSON API over `Lab`."""
