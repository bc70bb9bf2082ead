"""The history in the outputs' formats, for `export` and `GET /api/readings`."""
