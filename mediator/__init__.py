"""A gateway from TinyIPFIX and DTP/DIA meters to IPFIX, JSON and SenML.

The public Python API is ``mediator.__version__`` and ``mediator.cli.main``. All else may change.
"""

__version__ = "1.3.0"
