"""The one way to report trouble: `Reporter.report`, with a kind from the table in `kinds.py`."""
